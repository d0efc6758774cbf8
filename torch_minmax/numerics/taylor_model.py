"""What a subproblem solver knows of the field: its value and derivatives at one point."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from ..errors import NonFiniteDerivative

# A linear map, applied to one flat vector or to each row of a matrix.
Operator = Callable[[Tensor], Tensor]


def norm(vector: Tensor) -> float:
    return float(torch.linalg.vector_norm(vector))


def require_finite(derivative_norm: float) -> None:
    if not math.isfinite(derivative_norm):
        raise NonFiniteDerivative


def identity(like: Tensor) -> Tensor:
    return torch.eye(len(like), dtype=like.dtype, device=like.device)


@dataclass(frozen=True)
class TaylorModel:
    """The field ``F`` around ``point``. Derivatives are computed only when called for."""

    point: Tensor
    value: Tensor
    product: Operator  # u ↦ J u
    matrix: Callable[[], Tensor]  # J
    curvature: Callable[[Tensor], Operator]  # d ↦ (u ↦ ∇²F[d, u])
    epsilon: float  # of the coarsest parameter dtype

    def dense(self) -> "TaylorModel":
        """The same model, with products taken from the stored Jacobian."""
        return replace(self, product=lambda rows: rows @ self.matrix().T)

    def pulled(self, strength: float, centre: Tensor) -> "TaylorModel":
        """The model of ``F(z) + strength · (z − centre)``."""
        return replace(
            self,
            value=self.value + strength * (self.point - centre),
            product=lambda rows: self.product(rows) + strength * rows,
            matrix=cache(lambda: self.matrix() + strength * identity(self.value)),
        )

    def scaled(self, scale: Tensor) -> "TaylorModel":
        """The model in the variables ``w = z / scale``, where the field is ``scale · F``."""

        def curvature(direction: Tensor) -> Operator:
            unscaled = self.curvature(scale * direction)
            return lambda rows: scale * unscaled(scale * rows)

        return TaylorModel(
            point=self.point / scale,
            value=scale * self.value,
            product=lambda rows: scale * self.product(scale * rows),
            matrix=cache(lambda: scale[:, None] * self.matrix() * scale),
            curvature=curvature,
            epsilon=self.epsilon,
        )


@dataclass(frozen=True)
class Step:
    """An approximate solution ``point = centre + move`` of a regularised subproblem.

    With ``G`` the Taylor model plus the regulariser, ``G(point) + normal`` would be zero if the
    solution were exact. ``normal`` lies in the set's normal cone at ``point``.
    """

    point: Tensor
    move: Tensor
    shift: float  # σ, where the regulariser is σ · move
    normal: Tensor | float
    error: float  # ‖G(point) + normal‖
    noise: float  # the size of rounding errors in the field near the centre
    value: Tensor | None = None  # G(point), kept when there are constraints

    def meets(self, fraction: float) -> bool:
        """Whether the error is within ``fraction`` of the regulariser, or down to rounding."""
        return self.error <= fraction * self.shift * norm(self.move) + 64 * self.noise
