"""Convex sets that a parameter group can be held in.

A constraint sees a group of one tensor in that tensor's shape, and a group of several as one
joined vector. Calling it gives the Euclidean projection.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.utils._pytree import tree_leaves, tree_map_only

from .errors import check_count, check_number
from .pickling import PublicPickle

Projection = Callable[[Tensor], Tensor]


def has_tangent(tensor: Tensor) -> bool:
    """Whether it carries a derivative of forward mode."""
    return unpack_dual(tensor).tangent is not None


def moved_to(held: Tensor, like: Tensor) -> Tensor:
    """Narrowed first, since Apple's GPUs have no float64."""
    return held.to(like.dtype).to(like.device)


class Constraint(PublicPickle, ABC):
    """A closed convex set. Users need no subclass: any function that projects will do."""

    _detached = False  # it was given a tensor that requires a gradient, and holds only its value

    @abstractmethod
    def __call__(self, point: Tensor) -> Tensor:
        """The nearest point of the set."""

    @abstractmethod
    def derivative(self, point: Tensor, rows: Tensor) -> Tensor:
        """The projection's Jacobian at ``point`` times each flat direction in ``rows``."""

    @abstractmethod
    def support(self, direction: Tensor) -> Tensor:
        """The largest ``⟨direction, u⟩`` over the set; infinite if unbounded or unknown."""

    def pooled(self, values: Tensor, *, mean: bool = False) -> Tensor:
        """For each flat entry, the largest of ``values`` among the entries that the set ties to it.

        Entries that are not tied can be scaled apart, and still have the same projection.
        """
        return (values.mean() if mean else values.max()).expand_as(values)

    def _held(self, value: Any) -> Tensor:
        tensors = [x for x in tree_leaves(value) if isinstance(x, Tensor)]
        self._detached |= any(x.requires_grad or has_tangent(x) for x in tensors)
        with torch.inference_mode(False), torch.no_grad():
            return torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().clone()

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
        self.low = self._held(-math.inf if low is None else low)
        self.high = self._held(math.inf if high is None else high)
        try:
            torch.broadcast_tensors(self.low, self.high)
        except RuntimeError:
            raise ValueError(
                f"Box bounds have shapes {tuple(self.low.shape)} and {tuple(self.high.shape)}: "
                "give bounds that broadcast together"
            ) from None
        if not ((self.low <= self.high) & (self.low < math.inf) & (self.high > -math.inf)).all():
            raise ValueError("Box is empty or has a NaN bound: give low <= high in every entry")

    def __setattr__(self, name: str, value: Any) -> None:
        vars(self).update({"_copies": {}, name: value})  # new bounds outdate the copies

    def bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        try:
            if like.is_cpu:
                return self.low.to(like).expand_as(like), self.high.to(like).expand_as(like)
            kind = like.device, like.dtype, self.low._version, self.high._version
            if kind not in self._copies:  # a copy to a GPU would wait for it at every step
                self._copies = {kind: (moved_to(self.low, like), moved_to(self.high, like))}
            low, high = self._copies[kind]
            return low.expand_as(like), high.expand_as(like)
        except RuntimeError:
            raise ValueError(
                f"Box bounds of shapes {tuple(self.low.shape)} and {tuple(self.high.shape)} do "
                f"not fit a group of shape {tuple(like.shape)}: give bounds that broadcast to it"
            ) from None

    def __call__(self, point: Tensor) -> Tensor:
        return point.clamp(*self.bounds(point))

    def derivative(self, point: Tensor, rows: Tensor) -> Tensor:
        low, high = self.bounds(point)
        return rows * ((low < point) & (point < high)).flatten()

    def support(self, direction: Tensor) -> Tensor:
        low, high = self.bounds(direction)
        corner = torch.where(direction > 0, high, low)
        return torch.where(direction == 0, 0, corner * direction).sum()

    def pooled(self, values: Tensor, *, mean: bool = False) -> Tensor:
        return values


class Ball(Constraint):
    """``‖z‖ <= radius`` in the Euclidean norm of the whole group."""

    def __init__(self, radius: float = 1.0) -> None:
        check_number("Ball's radius", radius, positive=True)
        self.radius = float(self._held(radius))

    def __call__(self, point: Tensor) -> Tensor:
        shrink: Tensor = (self.radius / torch.linalg.vector_norm(point)).clamp(max=1)
        return point * shrink

    def derivative(self, point: Tensor, rows: Tensor) -> Tensor:
        """It has no branch, so that a batch of problems can ``vmap`` it."""
        length = torch.linalg.vector_norm(point)
        wide = length.cpu().double()  # so that the radius is not rounded to the point's dtype
        outward = torch.where((wide > self.radius).to(point.device), point.flatten() / length, 0)
        shrink = torch.div(self.radius, wide).clamp(max=1).to(rows)
        return (rows - (rows @ outward)[..., None] * outward) * shrink

    def support(self, direction: Tensor) -> Tensor:
        length: Tensor = torch.linalg.vector_norm(direction)
        return self.radius * length


class Simplex(Constraint):
    """The group's entries are nonnegative and sum to ``total``.

    With ``sizes``, it is a product of simplices. The flattened entries are split into runs as by
    ``torch.split``, and each run sums to its own entry of ``total``, or all to the one number.

    >>> Simplex([1, 6], sizes=[1, 3])(torch.zeros(4))
    tensor([1., 2., 2., 2.])
    """

    total: float | Tensor = 1.0
    sizes: int | list[int] | None = None

    def __init__(
        self,
        total: float | Sequence[float] | Tensor = 1.0,
        *,
        sizes: int | Sequence[int] | Tensor | None = None,
    ) -> None:
        totals = self._held(total)
        if not ((totals >= 0) & totals.isfinite()).all():
            raise ValueError("Simplex is empty or its total is not finite: give totals >= 0")
        if totals.numel() != 1 or float(totals) != 1:
            self.total = float(totals) if totals.numel() == 1 else totals.flatten()
        if sizes is not None:
            listed = torch.as_tensor(sizes, device="cpu").tolist()
            for size in listed if isinstance(listed, list) else [listed]:
                check_count("a size in Simplex", size)
            self.sizes = listed

    @property
    def is_standard(self) -> bool:
        """Whether it is the one simplex of probabilities."""
        return self.sizes is None and isinstance(self.total, float) and self.total == 1

    @cached_property
    def _slots(self) -> Tensor:
        """Where runs of unequal sizes lie in a table with a row for each."""
        sizes = torch.tensor(self.sizes, device="cpu")
        filled = torch.arange(int(sizes.max()), device="cpu") < sizes[:, None]
        return filled.flatten().nonzero()[:, 0]

    def _table(self, flat: Tensor, fill: float) -> Tensor:
        """The last dimension as a row for each run, padded with ``fill``."""
        count, sizes = flat.shape[-1], self.sizes or flat.shape[-1]
        runs = len(sizes) if isinstance(sizes, list) else count // sizes
        if count != (sum(sizes) if isinstance(sizes, list) else runs * sizes):
            raise ValueError(f"Simplex's sizes do not add up to the group's {count} entries")
        if isinstance(self.total, Tensor) and len(self.total) != runs:
            raise ValueError(
                f"Simplex has {len(self.total)} totals for {runs} run(s) of entries: "
                "give sizes, and one total for each run"
            )
        if isinstance(sizes, list):
            padded = flat.new_full((*flat.shape[:-1], runs * max(sizes)), fill)
            flat = padded.index_copy_(-1, self._slots.to(flat.device), flat)
        return flat.unflatten(-1, (runs, -1))

    def _flat(self, table: Tensor) -> Tensor:
        flat = table.flatten(-2)
        return flat[..., self._slots.to(flat.device)] if isinstance(self.sizes, list) else flat

    def _totals(self, like: Tensor) -> Tensor | float:
        return moved_to(self.total, like)[:, None] if isinstance(self.total, Tensor) else self.total

    def __call__(self, point: Tensor) -> Tensor:
        table = self._table(point.flatten(), -math.inf)
        # The projection ignores a common shift. Removing it keeps huge inputs accurate.
        table = table - table.amax(1, keepdim=True)
        sums = table.sort(descending=True).values.cumsum(1)
        counts = torch.arange(1, table.shape[1] + 1, device=point.device)
        threshold = ((sums - self._totals(point)) / counts).amax(1, keepdim=True)
        return self._flat((table - threshold).clamp(min=0)).view(point.shape)

    def derivative(self, point: Tensor, rows: Tensor) -> Tensor:
        free = self._table(self(point).flatten(), 0) > 0
        table = self._table(rows, 0) * free
        mean = table.sum(-1, keepdim=True) / free.sum(-1, keepdim=True).clamp(min=1)
        return self._flat((table - mean) * free)

    def support(self, direction: Tensor) -> Tensor:
        best = self._table(direction.flatten(), -math.inf).amax(1, keepdim=True)
        return (self._totals(direction) * best).sum()

    def pooled(self, values: Tensor, *, mean: bool = False) -> Tensor:
        table = self._table(values, math.nan if mean else -math.inf)
        each = table.nanmean(1, keepdim=True) if mean else table.amax(1, keepdim=True)
        return self._flat(each.expand_as(table))

    def sums(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The matrix ``E`` and the totals ``b`` for which the set is ``E z = b``, ``z >= 0``."""
        table = self._table(like.new_zeros(like.numel()), 0)
        runs = torch.arange(len(table), device=like.device)[:, None]
        totals = self._totals(like) + table[:, :1]
        return (self._flat(runs.expand_as(table)) == runs).to(like), totals[:, 0]


class _Custom(Constraint):
    """A user's projection. It need not be differentiable by autograd, so it is differenced."""

    _count = 1  # of independent problems in the point, each differenced on its own scale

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
        table = point.reshape(self._count, -1)
        scale = table.abs().amax(1, keepdim=True).cpu().double()
        reach = (math.sqrt(info.eps) * scale.where(scale != 0, 1)).to(point)

        def along(row: Tensor) -> Tensor:
            largest = row.abs().amax(1, keepdim=True)
            if (largest < info.tiny).all():
                return torch.zeros_like(row)
            moved = self(point + (row / largest.clamp(min=info.tiny) * reach).view_as(point))
            return (moved - projected).reshape(table.shape) / reach * largest

        return torch.stack([along(row) for row in rows.reshape(-1, *table.shape)]).view(rows.shape)

    def support(self, direction: Tensor) -> Tensor:
        return direction.new_tensor(math.inf)


_SAVED_KINDS: dict[str, type[Constraint]] = {"Box": Box, "Ball": Ball, "Simplex": Simplex}


def as_constraint(constraint: Projection) -> Constraint:
    return constraint if isinstance(constraint, Constraint) else _Custom(constraint)


def to_record(constraint: Projection) -> dict[str, Any]:
    """Plain data for a state dict, so that it loads with ``weights_only=True``.

    It holds no tensor, since frameworks move those to a device, which may have no float64.
    """
    if type(constraint) not in _SAVED_KINDS.values():
        return {"kind": "custom"}
    arguments = tree_map_only(Tensor, Tensor.tolist, as_constraint(constraint)._arguments())
    return {"kind": type(constraint).__name__, **arguments}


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
