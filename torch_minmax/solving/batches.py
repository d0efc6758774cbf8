"""A batch of independent problems: their sets, and arithmetic that keeps them apart.

Throughout this package a vector has the shape ``(*batch, n)``, where ``batch`` is ``()`` for one
problem and ``(count,)`` for several. A number or a flag for each problem has the shape
``(*batch, 1)``, so that it broadcasts against a vector. Several vectors are stacked in front.
"""

from typing import Any

import torch
from torch import Tensor

from ..constraints import Ball, Box, Projection, Simplex, _Custom, moved_to

COUPLED = (
    "with batch=True, each problem's {0} must depend on its own variables alone, but here they "
    "are mixed: look for a sum, norm or softmax over the first dimension, and for batch norm"
)


def length(vector: Tensor) -> Tensor:
    result: Tensor = torch.linalg.vector_norm(vector, dim=-1, keepdim=True)
    return result


def largest(vector: Tensor) -> Tensor:
    return vector.abs().amax(-1, keepdim=True)


def dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


def every(flags: Tensor) -> Tensor:
    return flags.all(-1, keepdim=True)


def or_one(numbers: Tensor) -> Tensor:
    return numbers.where(numbers != 0, 1)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """The matrix is shared, or there is one for each problem."""
    return (vector[..., None, :] @ matrix.mT)[..., 0, :]


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1)


def replaced(whole: Tensor, index: int, part: Tensor) -> Tensor:
    """A differentiable copy of ``whole``, with ``part`` as one of its problems."""
    return whole.select_scatter(part, 0, index)


def for_each(constraint: Projection | None, start: Tensor) -> Projection | None:
    """The set that holds every problem of ``start`` in ``constraint``."""
    if constraint is None or type(constraint) is Box or not callable(constraint):
        return constraint
    if type(constraint) is Simplex:
        return Simplices(constraint, start)
    if type(constraint) is Ball:
        return Balls(constraint, start)
    each = _Projections(constraint, start)
    far = start.detach() + torch.arange(start.numel()).sin().view(start.shape).to(start) * 1e3
    if not torch.allclose(each(far)[0], each(replaced(2 * far + 1, 0, far[0]))[0]):
        raise ValueError(COUPLED.format("projection"))
    return each


def for_one(constraint: Any, start: Tensor, index: int) -> Projection | None:
    """One problem's part of what ``for_each`` gave."""
    if type(constraint) is Box:
        return Box(*(bound[index] for bound in constraint.bounds(start)))
    return None if constraint is None else constraint.one(start, index)


class Simplices(Simplex):
    def __init__(self, each: Simplex, start: Tensor) -> None:
        count, sizes = len(start), each.sizes or start[0].numel()
        self._unit = Simplex(sizes=each.sizes)
        runs = len(self._unit.sums(start[0])[1])
        totals = torch.as_tensor(each.total, dtype=torch.float64, device="cpu").flatten()
        if len(totals) not in (1, runs, count * runs):
            raise ValueError(
                f"Simplex has {len(totals)} totals for {count} problems of {runs} run(s) each: "
                "give one total, one for each run, or a row of those for each problem"
            )
        self._by_problem = totals.repeat(count * runs // len(totals)).view(count, runs)
        super().__init__(
            self._by_problem if len(totals) > 1 else each.total,
            sizes=sizes * count if isinstance(sizes, list) else sizes,
        )
        self._detached = each._detached

    def sums(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The problems share the matrix."""
        return self._unit.sums(like[0])[0], moved_to(self._by_problem, like)

    def one(self, start: Tensor, index: int) -> Projection:
        return Simplex(self._by_problem[index], sizes=self._unit.sizes)


class _Projections(_Custom):
    """A user's projection, which is given the whole batch as the field is."""

    def __init__(self, given: Projection, start: Tensor) -> None:
        super().__init__(given)
        self._count, self._detached = len(start), getattr(given, "_detached", False)

    def pooled(self, values: Tensor, *, mean: bool = False) -> Tensor:
        table = values.reshape(self._count, -1)
        return (table.mean(1) if mean else table.amax(1)).repeat_interleave(table.shape[1])

    def one(self, start: Tensor, index: int) -> Projection:
        return lambda own: self(replaced(start.detach(), index, own))[index]


class Balls(_Projections):
    projection: Ball

    def __call__(self, point: Tensor) -> Tensor:
        return torch.vmap(self.projection)(point)

    def derivative(self, point: Tensor, rows: Tensor) -> Tensor:
        each = torch.vmap(self.projection.derivative, in_dims=(0, -2), out_dims=-2)
        return each(point, rows.unflatten(-1, (self._count, -1))).flatten(-2)

    def one(self, start: Tensor, index: int) -> Projection:
        return self.projection
