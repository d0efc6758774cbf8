"""Games with known solutions and constants, for the recipes, benchmarks and tests."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .constraints import Box, Projection
from .groups import Group


@dataclass(frozen=True)
class Saddle:
    """``min_x max_y value(x, y)``, in float64."""

    value: Callable[[Tensor, Tensor], Tensor]
    start: tuple[Tensor, Tensor]
    solution: tuple[Tensor, Tensor]
    constraints: tuple[Projection | None, Projection | None] = (None, None)

    def groups(self) -> tuple[list[Group], Tensor, Tensor]:
        """Parameter groups on fresh copies of the start, and those copies."""
        x, y = (point.clone().requires_grad_() for point in self.start)
        groups = [
            {"params": [point], "player": player, "constraint": self.constraints[player]}
            for player, point in enumerate((x, y))
        ]
        return groups, x, y


def _differences(x: Tensor) -> Tensor:
    """``A x`` for the bidiagonal ``A`` with 1 on the diagonal and −1 above it."""
    return x - torch.nn.functional.pad(x[1:], (0, 1))


def _cubed_norm(x: Tensor) -> Tensor:
    """``‖x‖³``, with the second derivative 0 at the origin where autograd's would be NaN."""
    return (x @ x).clamp(min=1e-200) ** 1.5


class CubicBilinear:
    """``ρ/6 ‖x‖³ + yᵀ(Ax − b)`` with ``ρ = 1 / (20 n)``, bidiagonal ``A``, and ``b`` in [−1, 1].

    The Jacobian's Lipschitz constant is ``ρ``.
    """

    def __init__(self, size: int, seed: int = 0) -> None:
        generator = torch.Generator().manual_seed(seed)
        self.b = 2 * torch.rand(size, dtype=torch.float64, generator=generator) - 1
        self.rho = 1 / (20 * size)
        x = self.b.flip(0).cumsum(0).flip(0)
        y = -self.rho / 2 * x.norm() * x.cumsum(0)
        self.saddle = Saddle(self.value, (torch.zeros_like(x), torch.zeros_like(y)), (x, y))

    def value(self, x: Tensor, y: Tensor) -> Tensor:
        return self.rho / 6 * _cubed_norm(x) + y @ (_differences(x) - self.b)

    def field(self, z: Tensor) -> Tensor:
        """The field of the joined ``(x, y)``, written out by hand."""
        x, y = z.chunk(2)
        transposed = y - torch.nn.functional.pad(y[:-1], (1, 0))
        length = (x @ x).clamp(min=1e-200).sqrt()
        return torch.cat([self.rho / 2 * length * x + transposed, self.b - _differences(x)])

    def gap(self, x: Tensor, y: Tensor) -> float:
        """The duality gap, with ``y`` restricted to a ball twice as wide as the solution."""
        radius = 2 * self.saddle.solution[1].norm()
        upper = self.rho / 6 * _cubed_norm(x) + radius * (_differences(x) - self.b).norm()
        pull = torch.diff(y, prepend=y.new_zeros(1)).norm()
        lower = -2 / 3 * math.sqrt(2 / self.rho) * pull**1.5 - y @ self.b
        return float(upper - lower)


class HardInstance:
    """The lower-bound game of Lin and Jordan (2023), section 4.6, in ``2T`` variables a player.

    ``scale · (Σ (Ax)ᵢᵖ yᵢ / p − Σ_{i>1} yᵢ^(p+1) / (p (p+1)) − (x₁ − 2T + 1/p) y₁)``, over
    decreasing ``x`` with ``0 <= xᵢ <= 2T − i + 1`` and ``y`` in the unit box. The scale is
    ``1 / (2^(p+1) p!)``, which the paper takes for ``L = 1``.
    """

    def __init__(self, horizon: int, power: int) -> None:
        self.power, self.scale = power, 1 / (2 ** (power + 1) * math.factorial(power))
        self.limits = torch.arange(2 * horizon, 0, -1, dtype=torch.float64)
        zeros = torch.zeros_like(self.limits)
        constraints = self.project, Box(0, 1)
        self.saddle = Saddle(self.value, (zeros, zeros), (self.limits, zeros + 1), constraints)

    def value(self, x: Tensor, y: Tensor) -> Tensor:
        p = self.power
        coupling = _differences(x) ** p @ y / p - (x[0] - len(x) + 1 / p) * y[0]
        return self.scale * (coupling - (y[1:] ** (p + 1)).sum() / (p * (p + 1)))

    def project(self, x: Tensor) -> Tensor:
        """Pool adjacent violators. A pool takes its mean, within its tightest bounds."""
        pools: list[tuple[float, int, float]] = []
        for total, limit in zip(x.tolist(), self.limits.tolist(), strict=True):
            count, level = 1, min(max(total, 0.0), limit)
            while pools and pools[-1][2] < level:
                more, others, _ = pools.pop()
                total, count = total + more, count + others
                level = min(max(total / count, 0.0), limit)
            pools.append((total, count, level))
        return x.new_tensor([level for _, count, level in pools for _ in range(count)])

    def gap(self, x: Tensor, y: Tensor) -> float:
        """The primal gap: the maximum over ``y``, less the value of the game."""
        steps, p = _differences(x).clamp(min=0), self.power
        best = steps.clamp(max=1)
        best[0] = float(steps[0] ** p / p > x[0] - len(x) + 1 / p)
        return float(self.value(x, best) - self.value(*self.saddle.solution))


def piecewise(t: Tensor) -> Tensor:
    """The nonconvex function of equation 4.23 in Lai (2020)."""
    middle = torch.where(t <= math.pi / 2, -3 * t.cos(), 2 * t - math.pi - t.cos())
    return torch.where(t <= -math.pi / 2, -3 * (t + math.pi / 2), middle)


def exact_softplus(t: Tensor) -> Tensor:
    """torch's default turns linear at 20, which errs by 2e-9. From 40 the error is rounding."""
    return softplus(t, threshold=40)


def coupled(function: Callable[[Tensor], Tensor], coupling: float) -> Callable[..., Tensor]:
    """``f(x) + c x y − f(y)``, the games of section 4.14 in Lai (2020)."""
    return lambda x, y: (function(x) + coupling * x * y - function(y)).sum()


def dirac(x: Tensor, y: Tensor) -> Tensor:
    """The Dirac-GAN: the generator emits ``x``, the data is 0, and the discriminator is ``y t``."""
    return -exact_softplus(-x * y).sum()


def auc_game(
    features: Tensor, positive: Tensor, ridge: float
) -> Callable[[Tensor, Tensor], Tensor]:
    """Square-loss AUC maximisation as a saddle problem (Ying, Wen and Lyu, 2016).

    The first player holds the weights and then the two classes' mean scores. The second holds one
    multiplier. Unlike the loss over pairs that it equals, this is a mean over single rows.
    """
    share = float(positive.double().mean())
    weights = torch.where(positive, features.new_tensor(1 - share), share) / len(features)
    signed = torch.where(positive, -weights, weights)

    def value(x: Tensor, y: Tensor) -> Tensor:
        scores = features @ x[:-2]
        spread = weights @ (scores - torch.where(positive, x[-2], x[-1])).square()
        margin = 2 * (1 + y[0]) * (signed @ scores) - share * (1 - share) * y[0] ** 2
        return spread + margin + ridge / 2 * x[:-2].square().sum()

    return value
