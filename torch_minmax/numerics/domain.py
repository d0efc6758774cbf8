"""The feasible set of a flat vector: a product of constraints on its slices."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..constraints import Constraint
from .taylor_model import norm


class Domain:
    """``parts`` holds a slice, the shape in which its constraint sees it, and the constraint.

    The vector may be a batch of them. A constraint then sees its slice of the whole batch.
    """

    def __init__(self, parts: Sequence[tuple[slice, tuple[int, ...], Constraint]] = ()) -> None:
        self.parts = parts

    @property
    def constrained(self) -> bool:
        return bool(self.parts)

    def project(self, point: Tensor) -> Tensor:
        if not self.parts:
            return point
        result = point.clone()
        for span, shape, constraint in self.parts:
            own = point[..., span]
            result[..., span] = constraint(own.reshape(shape)).reshape(own.shape)
        return result

    def derivative(self, point: Tensor, rows: Tensor) -> Tensor:
        """The projection's Jacobian at ``point`` times each of ``rows``."""
        result = rows.clone()
        for span, shape, constraint in self.parts:
            own = rows[..., span]
            moved = constraint.derivative(
                point[..., span].reshape(shape), own.flatten(-point.dim())
            )
            result[..., span] = moved.reshape(own.shape)
        return result

    def pooled(self, values: Tensor, *, mean: bool = False) -> Tensor:
        """The largest or the mean of ``values`` among entries that a constraint ties together."""
        result = values.clone()
        for span, _, constraint in self.parts:
            own = values[..., span]
            result[..., span] = constraint.pooled(own.flatten(), mean=mean).reshape(own.shape)
        return result

    def natural_map(self, point: Tensor, field: Tensor) -> Tensor:
        """``z − P(z − F)``, which rounding must not turn into zero.

        Where the projection does nothing the entry is ``F``'s, which a huge ``z`` would absorb.
        """
        if not self.parts:
            return field
        outside = point - field
        nearest = self.project(outside)
        return torch.where(outside == nearest, field, point - nearest)

    def residual(self, point: Tensor, field: Tensor) -> float:
        return norm(self.natural_map(point, field))

    def gap(self, point: Tensor, field: Tensor) -> float:
        """The largest ``⟨field, point − u⟩`` over the set; infinite if unbounded or unknown."""
        if sum(math.prod(shape) for _, shape, _ in self.parts) < len(point):
            return math.inf
        supports = (each.support(-field[span].view(shape)) for span, shape, each in self.parts)
        return float(sum(supports, torch.dot(field, point)))
