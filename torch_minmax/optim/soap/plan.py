"""Parameters that step together, with their state in a few flat buffers."""

import math
from collections.abc import Sequence
from itertools import accumulate, groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._utils import _flatten_dense_tensors, _unflatten_dense_tensors

from ...groups import Group
from ...numerics import kronecker
from ...numerics.axes import Axes
from ...numerics.segments import Spread

State = dict[str, Any]

_ROTATED = ("exp_avg_sq", "exp_avg")  # the moments that are kept in the bases' coordinates
_ARRANGED = ("update_avg", "reached")


class Member(NamedTuple):
    param: Tensor
    group: Group
    state: State
    axes: Axes


class Stack(NamedTuple):
    """Neighbours of one shape, which one product rotates. Each has its own bases."""

    span: slice
    factors: list[Tensor]
    bases: list[Tensor]


def in_order(members: Sequence[Member]) -> list[Member]:
    """Rotated weights by shape, then the other matrices, and then the vectors."""
    return sorted(members, key=lambda x: (x.axes.is_vector, not x.axes.rotated, _shape(x)))


class Plan:
    """It copies its members' state, and leaves views of the copies in its place.

    So the state stays an ordinary one to read, edit and save, while each operation of a step covers
    all members at once.

    Attributes:
        moments: the flat buffers, under their names in a member's state. That of ``reached`` ends
            before the vectors.
    """

    def __init__(self, members: Sequence[Member]) -> None:
        """``members`` are ``in_order``."""
        self.params, self._axes = [x.param for x in members], [x.axes for x in members]
        self.sizes = [p.numel() for p in self.params]
        self._shapes = self._arranged([torch.empty(p.shape, device="meta") for p in self.params])
        self._is_arranged = all(axes.order is None for axes in self._axes)
        self.moments: dict[str, Tensor] = {}
        for name in (*_ROTATED, *_ARRANGED):
            holders = [x for x in members if name != "reached" or not x.axes.is_vector]
            if any(name in x.state for x in holders):
                self.moments[name] = _join_moments(holders, name)
        alike = [[*own] for _, own in groupby((x for x in members if x.axes.rotated), _shape)]
        ends = [0, *accumulate(len(own) * own[0].param.numel() for own in alike)]
        self.stacks = [
            Stack(slice(start, end), _join_matrices(own, "factors"), _join_matrices(own, "bases"))
            for own, start, end in zip(alike, ends, ends[1:], strict=False)
        ]
        rotated = [x.param.numel() for x in members if x.axes.rotated]
        self.over_rotated = Spread(rotated, self.moments["exp_avg_sq"])
        self._unrotated = slice(ends[-1], None)
        self._addresses = _addresses(members)

    def holds(self, members: Sequence[Member]) -> bool:
        """Whether their state is still these buffers: loading it, or an edit, replaces tensors."""
        return self._addresses == _addresses(members) and self._axes == [x.axes for x in members]

    def gather(self, pieces: Sequence[Tensor]) -> Tensor:
        """One arranged vector from a piece for each member. It may be a view of a lone piece."""
        return _flatten_dense_tensors(self._arranged(pieces)).to(self.moments["exp_avg_sq"])

    def scatter(self, flat: Tensor) -> Sequence[Tensor]:
        """Views of an arranged vector, shaped as the members are."""
        pieces = _unflatten_dense_tensors(flat, self._shapes)
        if self._is_arranged:
            return pieces
        pairs = zip(pieces, self._axes, strict=True)
        return [x.permute(_inverse(axes.order)) if axes.order else x for x, axes in pairs]

    def rotate(self, flat: Tensor, decay: float | None = None) -> Tensor:
        """Its coordinates in the bases. With a ``decay``, it also joins the factors."""
        out = self._with_unrotated(flat)
        for span, factors, bases in self.stacks:
            learning = () if decay is None else (factors, decay)
            kronecker.rotate(flat[span], bases, out[span], *learning)
        return out

    def rotate_back(self, flat: Tensor) -> Tensor:
        out = self._with_unrotated(flat)
        for span, _, bases in self.stacks:
            kronecker.rotate_back(flat[span], bases, out[span])
        return out

    def mask_(self, flat: Tensor) -> Tensor:
        """A rotation leaks into entries that never had a gradient. This zeroes them again."""
        if (reached := self.moments.get("reached")) is not None:
            flat[: len(reached)].mul_(reached.view(torch.uint8))  # faster than as booleans
        return flat

    def _with_unrotated(self, flat: Tensor) -> Tensor:
        out = torch.empty_like(flat)
        out[self._unrotated].copy_(flat[self._unrotated])
        return out

    def _arranged(self, pieces: Sequence[Tensor]) -> list[Tensor]:
        pairs = zip(pieces, self._axes, strict=True)
        return [x.permute(axes.order) if axes.order else x for x, axes in pairs]


def _shape(member: Member) -> tuple[tuple[int, ...], int]:
    return member.axes.sides, math.prod(member.axes.shape)


def _join_moments(members: Sequence[Member], name: str) -> Tensor:
    orders = []
    for axes in (x.axes for x in members):
        moved = len(axes.rotated) if name in _ROTATED else 0
        orders.append(axes.arranged[moved:] + axes.arranged[:moved])
    for state in (x.state for x in members if name not in x.state):
        state[name] = torch.zeros_like(state["exp_avg_sq"])
    old = [x.state[name].permute(order) for x, order in zip(members, orders, strict=True)]
    flat = torch.cat([x.reshape(-1) for x in old])
    views = _unflatten_dense_tensors(flat, old)
    for member, view, order in zip(members, views, orders, strict=True):
        member.state[name] = view.permute(_inverse(order))
    return flat


def _join_matrices(members: Sequence[Member], name: str) -> list[Tensor]:
    rows = [[x.state[name][dim] for dim in x.axes.rotated] for x in members]
    joined = [torch.stack(column) for column in zip(*rows, strict=True)]
    for index, member in enumerate(members):
        views = zip(member.axes.rotated, (x[index] for x in joined), strict=True)
        member.state[name] = dict(sorted(views))
    return joined


def _inverse(order: Sequence[int]) -> list[int]:
    return [order.index(dim) for dim in range(len(order))]


def _addresses(members: Sequence[Member]) -> list[int]:
    found = []
    for member in members:
        for value in member.state.values():
            if type(value) is Tensor:
                found.append(value.data_ptr())
            elif type(value) is dict:
                found += map(Tensor.data_ptr, value.values())
    return found
