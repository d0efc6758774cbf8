"""``solve`` as a batched layer, forward and backward, against ``qpth``."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

import torch_minmax as tm

from .timing import interleaved, medians, timed


def quadratic_programs(count: int, size: int, dtype: torch.dtype) -> list[Tensor]:
    """``Q, p, G, h`` for minimising ``zᵀQz / 2 + pᵀz`` with ``size`` rows of ``G z <= h``."""
    draw = partial(
        torch.randn, count, size, dtype=dtype, generator=torch.Generator().manual_seed(0)
    )
    root, G = (torch.stack([draw() for _ in range(size)], 1) / size**0.5 for _ in range(2))
    h = (G @ draw()[..., None])[..., 0] + draw().abs()
    return [x.requires_grad_() for x in (root @ root.mT + torch.eye(size) / 10, draw(), G, h)]


def solve_programs(Q: Tensor, p: Tensor, G: Tensor, h: Tensor) -> tm.Solution[Tensor]:
    def field(z: Tensor) -> Tensor:
        return (z[:, None] @ Q)[:, 0] + p

    return tm.solve(
        field, torch.zeros_like(p), inequalities=(G, h), batch=True, differentiable=True
    )


def entropic_games(payoffs: Tensor, temperature: float) -> tm.Solution[tuple[Tensor, ...]]:
    def value(x: Tensor, y: Tensor) -> Tensor:
        entropies = (x * x.log()).sum(1) - (y * y.log()).sum(1)
        return torch.einsum("gi,gij,gj->g", x, payoffs, y) + temperature * entropies

    starts = tuple(payoffs.new_full((len(payoffs), n), 1 / n) for n in payoffs.shape[1:])
    return tm.solve(value, starts, constraint=[tm.Simplex()] * 2, batch=True, differentiable=True)


def _against_qpth(count: int, size: int, dtype: torch.dtype) -> dict[str, float]:
    """Errors are against the exact solution on the constraints that float64 finds active."""
    from qpth.qp import QPFunction

    programs, none = quadratic_programs(count, size, dtype), torch.empty(0, dtype=dtype)
    layers = {
        "solve": lambda: solve_programs(*programs).point,
        "qpth": lambda: QPFunction(verbose=-1)(*programs, none, none),
    }
    found: dict[str, Tensor] = {}

    def train(name: str) -> None:
        found[name] = layers[name]()
        torch.autograd.grad(found[name].square().sum(), programs)

    seconds = medians(interleaved({name: partial(train, name) for name in layers}, rounds=5))
    Q, p, G, h = (x.detach().double() for x in programs)
    prices: Any = solve_programs(Q, p, G, h).inequality_multipliers
    active = prices > 0
    G, spare = G * active[..., None], torch.diag_embed(~active)
    system = torch.cat([torch.cat([Q, G.mT], 2), torch.cat([G, spare], 2)], 1)
    exact = torch.linalg.solve(system, torch.cat([-p, h * active], 1))[:, :size]
    errors = {
        f"{name}'s error": float((x.detach() - exact).abs().max()) for name, x in found.items()
    }
    return {**seconds, "ratio": seconds["solve"] / seconds["qpth"], **errors}


def _games(temperature: float, dtype: torch.dtype) -> dict[str, Any]:
    generator, found = torch.Generator().manual_seed(0), []
    payoffs = torch.randn(256, 10, 10, dtype=dtype, generator=generator, requires_grad=True)

    def train() -> None:
        found.append(entropic_games(payoffs, temperature))
        found[0].point[0].square().sum().backward()

    return {"seconds": timed(train), "converged": int(found[0].converged.sum())}


def measure() -> dict[str, Any]:
    return {
        str(dtype): {
            **{
                f"{count} programs of {size}": _against_qpth(count, size, dtype)
                for size in (10, 50)
                for count in (32, 128, 512)
            },
            **{f"256 games at temperature {x}": _games(x, dtype) for x in (1, 0.1, 0.01)},
        }
        for dtype in (torch.float32, torch.float64)
    }
