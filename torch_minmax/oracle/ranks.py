"""Keeping the ranks of ``torch.distributed`` in step.

``autograd.grad`` bypasses DistributedDataParallel's all-reduce, so the oracle averages the field
and then each product itself. Every rank then holds the same numbers and takes the same branches.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.parallel import DistributedDataParallel
from torch.nn.parameter import is_lazy

from .finite import FiniteChecks
from .layout import Layout, flat_kind

STATIC_FLAG = "_static_graph_delay_allreduce_enqueued"  # DistributedDataParallel's
_PLAN_BITS = 24  # of a checksum of what a rank is doing; each is sent as a number, to be summed
# Machines round differently, so a parameter's sum may be off by this share of its norm.
_DRIFT = 5e-4


def world_size(group: Any = None) -> int:
    return dist.get_world_size(group) if dist.is_available() and dist.is_initialized() else 1


@torch.no_grad()
def copy_from_first_rank(tensors: Sequence[Tensor], group: Any) -> None:
    """In place, with one message for each device and dtype. A group of None is all the ranks."""
    kinds: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}
    for x in tensors:
        kinds.setdefault((x.device, x.dtype), []).append(x)
    for alike in kinds.values():
        message = torch.cat([x.flatten() for x in alike])
        dist.broadcast(message, 0 if group is None else dist.get_global_rank(group, 0), group)
        for x, piece in zip(alike, message.split([x.numel() for x in alike]), strict=True):
            x.copy_(piece.view(x.shape))


@dataclass
class Team:
    """The ranks that share an optimiser, and what they agreed on in its earlier steps."""

    group: Any = None
    max_numel: int = 0  # of the vectors of any step so far

    def __deepcopy__(self, _: Any) -> "Team":
        return Team(self.group, self.max_numel)  # a process group cannot be copied

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, ((self.group, self.max_numel),)

    @staticmethod
    def of(pickled: Any) -> "Team":
        return pickled if isinstance(pickled, Team) else Team(*pickled)


class OneRank:
    """A step that involves no other process."""

    size = 1

    def note_point(self) -> None:
        """Gradients taken at different points must not be averaged. The next message checks."""

    def note_layout(self, layout: Layout, edited: Tensor | None) -> None:
        """``edited`` says that the closure wrote to parameters, as an initialisation does."""

    def share_checks(self, finite: FiniteChecks, field: Tensor) -> None:
        """Put NaN in the field if a loss is not finite, so that every rank finds out."""

    def average(self, own: Tensor, used: set[int]) -> tuple[Tensor, set[int]]:
        """The mean of ``own``, made in place, and the union of the indices ``used``."""
        return own, used

    def make_alike(self, tensors: list[Tensor]) -> None:
        """Give every rank the first one's values."""

    def finish(self, finite: FiniteChecks, replicas: Sequence[DistributedDataParallel]) -> None:
        """Confirm that the step succeeded everywhere, and broadcast buffers as DDP would have."""
        finite.verify()

    def announce_failure(self) -> None:
        """Make the step fail on the other ranks too."""


class Ranks(OneRank):
    """One step's collectives.

    Every rank knows the size of the next message whatever has happened to it, so one that fails
    can say so in that message, and none is left waiting. The first ``planned`` messages can carry
    a vector. A vector that comes later, or does not fit, follows its message.
    """

    _layout: Layout

    def __init__(self, params: Sequence[Tensor], team: Team, planned: int) -> None:
        self._params, self._team, self.size = params, team, world_size(team.group)
        ready = [p for p in params if not is_lazy(p)]
        self._dtype, self._device = flat_kind(ready or [torch.empty(0, device=params[0].device)])
        self._evaluates = planned > 0
        self._planned = planned if len(ready) == len(params) else 0
        self._capacity = team.max_numel or sum(p.numel() for p in ready)
        self._point: Tensor | None = None  # each parameter's sum, and then each one's norm
        self._edited: Tensor | bool = False
        self._listening = True  # the others will read another message of this step

    def note_point(self) -> None:
        if not self._evaluates:
            return
        sums, norms = [], []
        for p in self._params:
            trained = p.requires_grad and not is_lazy(p)
            value = p.data if trained else torch.zeros(0, device=self._device)
            dtype = torch.promote_types(value.dtype, torch.float32)
            sums.append(value.sum(dtype=dtype))
            norms.append(vector_norm(value, dtype=dtype) if value.numel() else sums[-1])
        self._point = torch.stack([x.to(self._dtype).to(self._device) for x in sums + norms])

    def note_layout(self, layout: Layout, edited: Tensor | None) -> None:
        self._layout, self._edited = layout, False if edited is None else edited

    def share_checks(self, finite: FiniteChecks, field: Tensor) -> None:
        field[:1] += finite.take(field.device)

    def average(self, own: Tensor, used: set[int]) -> tuple[Tensor, set[int]]:
        fits = self._planned and own.numel() <= self._capacity and own.dtype == self._dtype
        flags = [index in used for index in range(len(self._params))]
        counts = self._agree((own.shape, own.dtype), flags, own if fits else None)
        if not fits:
            dist.all_reduce(own, group=self._team.group)
        return own.div_(self.size), {index for index, count in enumerate(counts) if count}

    def make_alike(self, tensors: list[Tensor]) -> None:
        if tensors:
            # A rank that has failed says so in this message, and would not join a broadcast.
            self._agree("alike", [], None)
            copy_from_first_rank(tensors, self._team.group)

    def finish(self, finite: FiniteChecks, replicas: Sequence[DistributedDataParallel]) -> None:
        count = len(replicas)
        try:  # the check for NaN shares the wait for the other ranks
            failed = finite.peek(self._layout.device).isnan()
            total, squares, *_ = self._agree("finish", [count, count**2], None, failed)
        except RuntimeError:
            finite.verify()  # if the fault is this rank's, name it
            raise
        self._listening = False
        self._team.max_numel = max(self._team.max_numel, self._layout.size)
        if self._edited:  # each rank did so from its own batch
            copy_from_first_rank([p.data for p in self._layout.params], self._team.group)
        if total**2 == self.size * squares:  # no variance: every rank called as many replicas
            for module in replicas:
                module._sync_buffers()

    def announce_failure(self) -> None:
        if self._listening:
            self._exchange(True, [], None)

    def _agree(
        self, plan: object, values: Sequence[int], vector: Tensor | None, failed: Any = False
    ) -> list[float]:
        """The sum of each value, provided that all ranks are well and have the same plan."""
        checksum = zlib.crc32(repr((plan, self._layout.trainable, self._planned)).encode())
        bits = [(checksum >> place) & 1 for place in range(_PLAN_BITS)]
        apart, failures, edits, *sums = self._exchange(failed, [*bits, *values], vector)
        if failures:
            raise RuntimeError("the step failed on another rank and was undone: see its error")
        if any(count not in (0, self.size) for count in sums[:_PLAN_BITS]):
            raise RuntimeError(
                "the ranks disagree about this step, which was undone: give all of them the same "
                "settings, and freeze or rest the same parameters on each"
            )
        self._listening, self._edited = True, bool(edits)
        if apart:
            raise RuntimeError(
                "the ranks hold different parameters: seed them alike or wrap the modules in "
                "DistributedDataParallel, or pass distributed=False if each rank has its own game"
            )
        return sums[_PLAN_BITS:]

    def _exchange(self, failed: Any, numbers: list[int], vector: Tensor | None) -> list[float]:
        """Whether this rank's point is off the mean; the sums of failures, edits and numbers."""
        count, capacity = len(self._params), self._capacity if self._planned else 0
        sizes = [2 + _PLAN_BITS + max(count, 2), 2 * count, capacity]
        message = torch.zeros(sum(sizes), dtype=self._dtype, device=self._device)
        header, point, body = message.split(sizes)
        header[0].fill_(failed)  # which does not wait for the device, as assigning a number can
        header[1].fill_(self._edited)
        header[2:][: len(numbers)].copy_(torch.tensor(numbers, device="cpu"), non_blocking=True)
        own_point, self._point = self._point, None
        if own_point is not None:
            point.copy_(own_point)
        if vector is not None:
            body[: vector.numel()].copy_(vector.flatten())
        self._listening, self._planned = False, max(self._planned - 1, 0)
        dist.all_reduce(message, group=self._team.group)
        if vector is not None:
            vector.copy_(body[: vector.numel()].view(vector.shape))
        sums, norms = point.view(2, count) / self.size
        own_sums = sums if own_point is None else own_point[:count]
        apart = ((own_sums - sums).abs() > _DRIFT * norms).any()
        return torch.cat([apart[None], header]).tolist()
