"""Convex sets that a parameter group can be held in.

A constraint sees a group of one tensor in that tensor's shape, and a group of several as one
joined vector. Calling it gives the Euclidean projection.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .errors import check_number

Projection = Callable[[Tensor], Tensor]


class Constraint(ABC):
    """A closed convex set. Users need no subclass: any function that projects will do."""

    @abstractmethod
    def __call__(self, point: Tensor) -> Tensor:
        """The nearest point of the set."""

    @abstractmethod
    def derivative(self, point: Tensor, rows: Tensor) -> Tensor:
        """The projection's Jacobian at ``point`` times each flat direction in ``rows``."""

    @abstractmethod
    def support(self, direction: Tensor) -> Tensor:
        """The largest ``⟨direction, u⟩`` over the set; infinite if unbounded or unknown."""

    def _arguments(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({arguments})"


class Box(Constraint):
    """``low <= z <= high`` entry by entry. Bounds are numbers or tensors; None is no bound."""

    _copies: dict[Any, tuple[Tensor, Tensor]]

    def __init__(
        self, low: float | Tensor | None = None, high: float | Tensor | None = None
    ) -> None:
        self.low, self.high = (
            torch.as_tensor(bound, dtype=torch.float64, device="cpu").detach().clone()
            for bound in (-math.inf if low is None else low, math.inf if high is None else high)
        )
        if not ((self.low <= self.high) & (self.low < math.inf) & (self.high > -math.inf)).all():
            raise ValueError("Box is empty or has a NaN bound: give low <= high in every entry")

    def __setattr__(self, name: str, value: Any) -> None:
        vars(self).update({"_copies": {}, name: value})  # new bounds outdate the copies

    def _bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        try:
            if like.is_cpu:
                return self.low.to(like).expand_as(like), self.high.to(like).expand_as(like)
            kind = like.device, like.dtype, self.low._version, self.high._version
            if kind not in self._copies:  # a copy to a GPU would wait for it at every step
                self._copies = {kind: (self.low.to(like), self.high.to(like))}
            low, high = self._copies[kind]
            return low.expand_as(like), high.expand_as(like)
        except RuntimeError:
            raise ValueError(
                f"Box bounds of shapes {tuple(self.low.shape)} and {tuple(self.high.shape)} do "
                f"not fit a group of shape {tuple(like.shape)}: give bounds that broadcast to it"
            ) from None

    def __call__(self, point: Tensor) -> Tensor:
        return point.clamp(*self._bounds(point))

    def derivative(self, point: Tensor, rows: Tensor) -> Tensor:
        low, high = self._bounds(point)
        return rows * ((low < point) & (point < high)).flatten()

    def support(self, direction: Tensor) -> Tensor:
        low, high = self._bounds(direction)
        corner = torch.where(direction > 0, high, low)
        return torch.where(direction == 0, 0, corner * direction).sum()


class Ball(Constraint):
    """``‖z‖ <= radius`` in the Euclidean norm of the whole group."""

    def __init__(self, radius: float = 1.0) -> None:
        check_number("Ball's radius", radius, positive=True)
        self.radius = float(radius)

    def __call__(self, point: Tensor) -> Tensor:
        shrink: Tensor = (self.radius / torch.linalg.vector_norm(point)).clamp(max=1)
        return point * shrink

    def derivative(self, point: Tensor, rows: Tensor) -> Tensor:
        length = float(torch.linalg.vector_norm(point))
        if length <= self.radius:
            return rows
        outward = point.flatten() / length
        return (rows - (rows @ outward)[..., None] * outward) * (self.radius / length)

    def support(self, direction: Tensor) -> Tensor:
        length: Tensor = torch.linalg.vector_norm(direction)
        return self.radius * length


class Simplex(Constraint):
    """The group's entries are nonnegative and sum to 1."""

    def __call__(self, point: Tensor) -> Tensor:
        # The projection ignores a common shift. Removing it keeps huge inputs accurate.
        point = point - point.max()
        ordered = point.flatten().sort(descending=True).values
        counts = torch.arange(1, len(ordered) + 1, device=point.device)
        threshold = ((ordered.cumsum(0) - 1) / counts).max()
        return (point - threshold).clamp(min=0)

    def derivative(self, point: Tensor, rows: Tensor) -> Tensor:
        free = self(point).flatten() > 0
        return (rows - (rows * free).sum(-1, keepdim=True) / free.sum()) * free

    def support(self, direction: Tensor) -> Tensor:
        return direction.max()


class _Custom(Constraint):
    """A user's projection. It need not be differentiable by autograd, so it is differenced."""

    def __init__(self, projection: Projection) -> None:
        self.projection = projection

    def __call__(self, point: Tensor) -> Tensor:
        result = self.projection(point.clone())
        if not isinstance(result, Tensor) or result.shape != point.shape:
            found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(
                f"the constraint returned {found}: return the projection as a tensor of shape "
                f"{tuple(point.shape)}"
            )
        return result.to(point)

    def derivative(self, point: Tensor, rows: Tensor) -> Tensor:
        projected, info = self(point), torch.finfo(point.dtype)
        reach = math.sqrt(info.eps) * (float(point.abs().max()) or 1.0)

        def along(row: Tensor) -> Tensor:
            largest = float(row.abs().max())
            if largest < info.tiny:
                return torch.zeros_like(row)
            moved = self(point + (row / largest * reach).view_as(point))
            return (moved - projected).flatten() / reach * largest

        return along(rows) if rows.dim() == 1 else torch.stack([along(row) for row in rows])

    def support(self, direction: Tensor) -> Tensor:
        return direction.new_tensor(math.inf)


_SAVED_KINDS: dict[str, type[Constraint]] = {"Box": Box, "Ball": Ball, "Simplex": Simplex}


def as_constraint(constraint: Projection) -> Constraint:
    return constraint if isinstance(constraint, Constraint) else _Custom(constraint)


def to_record(constraint: Projection) -> dict[str, Any]:
    """Plain data for a state dict, so that it loads with ``weights_only=True``."""
    if type(constraint) in _SAVED_KINDS.values():
        return {"kind": type(constraint).__name__, **as_constraint(constraint)._arguments()}
    return {"kind": "custom"}


def from_record(record: dict[str, Any], current: Projection | None) -> Projection:
    """Invert ``to_record``. Code is never saved, so a user's projection is ``current``."""
    arguments = dict(record)
    kind = arguments.pop("kind")
    if kind != "custom":
        return _SAVED_KINDS[kind](**arguments)
    if current is None or type(current) in _SAVED_KINDS.values():
        raise ValueError(
            "the state dict was saved with a custom projection, which it cannot hold: "
            "give the group the same constraint before loading"
        )
    return current
