"""SOAP: Adam in the eigenbasis of each layer's Kronecker factors.

Vyas et al. (2024), *SOAP: Improving and Stabilizing Shampoo using Adam*. ``pytorch_optimizer``
has a full version, which the tests compare this one with. This one is cheaper: it updates the
factors on some steps only, and rotates no momentum when there is none.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor


class SOAP(torch.optim.Optimizer):
    """A kernel has three factors: outputs, positions and inputs. A vector gets plain Adam.

    Args:
        betas: the decays of the momentum and of the second moments.
        factor_decay: the factors' decay, at each of their updates.
        factor_every, basis_every: steps between updates of the factors and of their eigenbases.
        max_side: a longer dimension is not rotated.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        lr: float,
        betas: tuple[float, float] = (0.0, 0.99),
        eps: float = 1e-8,
        factor_decay: float = 0.99,
        factor_every: int = 4,
        basis_every: int = 40,
        max_side: int = 512,
    ) -> None:
        if not all(0 <= beta < 1 for beta in betas):
            raise ValueError(f"betas is {betas}: give two numbers from 0 to below 1")
        schedule = {"factor_every": factor_every, "basis_every": basis_every}
        factors = {"factor_decay": factor_decay, "max_side": max_side, **schedule}
        super().__init__(params, {"lr": lr, "betas": betas, "eps": eps, **factors})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for p in group["params"]:
                if p.grad is not None:
                    self._update(p, group, self.state[p])

    def _update(self, p: Tensor, group: dict[str, Any], state: dict[str, Any]) -> None:
        assert p.grad is not None
        # Inputs come last, so that a channels_last kernel needs no copy.
        arranged, gradient = (x.movedim(1, -1) if p.dim() > 2 else x for x in (p, p.grad))
        gradient = gradient.flatten(1, -2) if p.dim() > 2 else gradient
        if not state:  # the first gradient only sets the bases
            sides = gradient.shape if p.dim() > 1 else ()
            state["step"], state["exp_avg_sq"] = 0, gradient.new_zeros(gradient.shape)
            state["factors"] = {
                dim: p.new_zeros(n, n) for dim, n in enumerate(sides) if 1 < n <= group["max_side"]
            }
            _update_factors(state["factors"], gradient, group["factor_decay"])
            state["bases"] = {dim: _eigenvectors(x) for dim, x in state["factors"].items()}
            return
        state["step"] = step = state["step"] + 1
        (first, second), bases = group["betas"], state["bases"]
        rotated = _rotate(gradient, bases)
        squares = state["exp_avg_sq"].mul_(second).addcmul_(rotated, rotated, value=1 - second)
        if first:
            momentum = state.setdefault("exp_avg", torch.zeros_like(squares))
            rotated = _rotate(momentum.lerp_(gradient, 1 - first), bases)
        update = rotated / squares.sqrt().add_(group["eps"])
        update = _rotate(update, {dim: basis.T for dim, basis in bases.items()})
        rate = group["lr"] * math.sqrt(1 - second**step) / (1 - first**step)
        arranged.sub_(update.view(arranged.shape), alpha=rate)
        if step % group["factor_every"] == 0:
            _update_factors(state["factors"], gradient, group["factor_decay"])
        if step % group["basis_every"] == 0:
            _update_bases(state)


def _rotate(x: Tensor, bases: dict[int, Tensor]) -> Tensor:
    shape = x.shape
    for dim, basis in bases.items():
        if dim == len(shape) - 1:
            x = x.reshape(-1, shape[dim]) @ basis
        else:
            x = basis.T @ x.reshape(*([-1] if dim else []), shape[dim], math.prod(shape[dim + 1 :]))
    return x.reshape(shape)


def _update_factors(factors: dict[int, Tensor], gradient: Tensor, decay: float) -> None:
    for dim, factor in factors.items():
        rows = gradient.movedim(dim, 0).reshape(len(factor), -1)
        factor.addmm_(rows, rows.T, beta=decay, alpha=1 - decay)


def _eigenvectors(factor: Tensor) -> Tensor:
    """By falling eigenvalue. It runs once, so it can afford the CPU's float64."""
    return torch.linalg.eigh(factor.cpu().double().nan_to_num()).eigenvectors.flip(1).to(factor)


def _update_bases(state: dict[str, Any]) -> None:
    """One power iteration. The second moments follow their eigenvectors into the new order."""
    for dim, factor in state["factors"].items():
        product = factor @ state["bases"][dim]
        order = (state["bases"][dim] * product).sum(0).argsort(descending=True)
        state["exp_avg_sq"] = state["exp_avg_sq"].index_select(dim, order)
        state["bases"][dim] = torch.linalg.qr(product[:, order]).Q.contiguous()
