"""The feasible set of a flat vector: a product of constraints on its slices."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..constraints import Constraint
from .taylor_model import norm


class Domain:
    """``parts`` holds a slice, the shape in which its constraint sees it, and the constraint."""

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
            result[span] = constraint(point[span].view(shape)).flatten()
        return result

    def derivative(self, point: Tensor, rows: Tensor) -> Tensor:
        """The projection's Jacobian at ``point`` times each of ``rows``."""
        result = rows.clone()
        for span, shape, constraint in self.parts:
            result[..., span] = constraint.derivative(point[span].view(shape), rows[..., span])
        return result

    def pooled(self, values: Tensor, *, mean: bool = False) -> Tensor:
        """The largest or the mean of ``values`` among entries that a constraint ties together."""
        result = values.clone()
        for span, _, constraint in self.parts:
            result[span] = constraint.pooled(values[span], mean=mean)
        return result

    def residual(self, point: Tensor, field: Tensor) -> float:
        """``‖z − P(z − F)‖``, which rounding must not turn into zero.

        Where the projection does nothing the entry is ``F``'s, which a huge ``z`` would absorb.
        """
        if not self.parts:
            return norm(field)
        outside = point - field
        nearest = self.project(outside)
        return norm(torch.where(outside == nearest, field, point - nearest))

    def gap(self, point: Tensor, field: Tensor) -> float:
        """The largest ``⟨field, point − u⟩`` over the set; infinite if unbounded or unknown."""
        if sum(math.prod(shape) for _, shape, _ in self.parts) < len(point):
            return math.inf
        supports = (each.support(-field[span].view(shape)) for span, shape, each in self.parts)
        return float(sum(supports, torch.dot(field, point)))
