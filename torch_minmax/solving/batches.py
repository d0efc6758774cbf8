"""A batch of independent problems: their sets, and arithmetic that keeps them apart.

Throughout this package a vector has the shape ``(*batch, n)``, where ``batch`` is ``()`` for one
problem and ``(count,)`` for several. A number or a flag for each problem has the shape
``(*batch, 1)``, so that it broadcasts against a vector. Several vectors are stacked in front.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..constraints import Ball, Box, Constraint, Projection, Simplex, as_constraint, moved_to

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
    return _Projections(as_constraint(constraint), start)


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


class _Rows(Constraint):
    """A set that ties together all the entries of a problem."""

    def __init__(self, given: Constraint, start: Tensor) -> None:
        self._given, self._count, self._detached = given, len(start), given._detached

    def _table(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(self._count, -1)

    def pooled(self, values: Tensor, *, mean: bool = False) -> Tensor:
        table = self._table(values)
        return (table.mean(1) if mean else table.amax(1)).repeat_interleave(table.shape[1])

    def support(self, direction: Tensor) -> Tensor:
        return direction.new_tensor(math.inf)


class Balls(_Rows):
    _given: Ball

    def __call__(self, point: Tensor) -> Tensor:
        table = self._table(point)
        return (table * (self._given.radius / length(table)).clamp(max=1)).view(point.shape)

    def derivative(self, point: Tensor, rows: Tensor) -> Tensor:
        table = self._table(point)
        rows, distance = rows.unflatten(-1, table.shape), length(table)
        outward = torch.where(distance > self._given.radius, table / distance, 0)
        shrink = (self._given.radius / distance).clamp(max=1)
        return ((rows - dot(rows, outward) * outward) * shrink).flatten(-2)

    def one(self, start: Tensor, index: int) -> Projection:
        return self._given


class _Projections(_Rows):
    """A user's projection, which is given the whole batch as the field is."""

    def __init__(self, given: Constraint, start: Tensor) -> None:
        super().__init__(given, start)
        far = start.detach() + torch.arange(start.numel()).sin().view(start.shape).to(start) * 1e3
        if not torch.allclose(given(far)[0], given(replaced(2 * far + 1, 0, far[0]))[0]):
            raise ValueError(COUPLED.format("projection"))

    def __call__(self, point: Tensor) -> Tensor:
        return self._given(point)

    def derivative(self, point: Tensor, rows: Tensor) -> Tensor:
        """By differences, each on its own problem's scale."""
        table, projected = self._table(point), self(point)
        reach = math.sqrt(torch.finfo(point.dtype).eps) * or_one(largest(table))

        def along(row: Tensor) -> Tensor:
            size = or_one(largest(row))
            moved = self((table + row / size * reach).view(point.shape))
            return self._table(moved - projected) / reach * size

        return torch.stack([*map(along, rows.reshape(-1, *table.shape))]).view(rows.shape)

    def one(self, start: Tensor, index: int) -> Projection:
        return lambda own: self(replaced(start.detach(), index, own))[index]
