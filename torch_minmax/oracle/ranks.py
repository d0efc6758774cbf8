"""Keeping the ranks of ``torch.distributed`` in step.

``autograd.grad`` bypasses DistributedDataParallel's all-reduce, so the oracle averages the field
and then each product itself. Every rank then holds the same numbers and takes the same branches.
"""

import copy
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.nn.parameter import is_lazy

from .layout import Layout, flat_kind

STATIC_FLAG = "_static_graph_delay_allreduce_enqueued"  # DistributedDataParallel's
_PLAN_BITS = 24


def world_size(group: Any = None) -> int:
    return dist.get_world_size(group) if dist.is_available() and dist.is_initialized() else 1


@dataclass
class Team:
    """The ranks that share an optimiser, and what they agreed on in its earlier steps."""

    group: Any = None
    room: int = 0  # the longest vector of any step so far

    def __deepcopy__(self, _: Any) -> "Team":
        return copy.copy(self)  # a process group cannot be copied


class Ranks:
    """One step's collectives.

    Every rank knows the size of the next message whatever has happened to it, so one that fails
    can say so in that message, and none is left waiting. The first ``planned`` messages have room
    for a vector. A vector that comes later, or does not fit, follows its message.
    """

    def __init__(self, params: Sequence[Tensor], team: Team, planned: int) -> None:
        self._params, self._team, self._size = params, team, world_size(team.group)
        ready = [p for p in params if not is_lazy(p)]
        self._dtype, self._device = flat_kind(ready or [torch.empty(0, device=params[0].device)])
        self._planned = planned if len(ready) == len(params) else 0
        self._room = team.room or sum(p.numel() for p in ready)
        self._point: Tensor | None = None
        self._layout: Layout | None = None
        self._edited: Tensor | bool = False
        self._listening = True  # the others will read another message of this step

    def note_point(self) -> None:
        """Gradients taken at different points must not be averaged. The next message checks."""
        nothing = torch.zeros(0, device=self._device)
        values = [p.data if p.requires_grad and not is_lazy(p) else nothing for p in self._params]
        sums = [x.sum(dtype=torch.promote_types(x.dtype, torch.float32)) for x in values]
        norms = [
            torch.linalg.vector_norm(x, dtype=total.dtype) if x.numel() else total
            for x, total in zip(values, sums, strict=True)
        ]
        self._point = torch.stack([x.to(self._dtype).to(self._device) for x in (*sums, *norms)])

    def note_layout(self, layout: Layout, edited: Tensor | None) -> None:
        """``edited`` says that the closure wrote to parameters, as an initialisation does."""
        self._layout, self._edited = layout, False if edited is None else edited

    def average(self, local: Tensor, used: set[int]) -> tuple[Tensor, set[int]]:
        """The mean of ``local``, made in place, and the union of the indices ``used``."""
        fits = self._planned and local.numel() <= self._room and local.dtype == self._dtype
        flags = [index in used for index in range(len(self._params))]
        counts = self._agree((local.shape, local.dtype), flags, local if fits else None)
        if not fits:
            dist.all_reduce(local, group=self._team.group)
        return local.div_(self._size), {index for index, count in enumerate(counts) if count}

    def finish(self, replicas: Sequence[DistributedDataParallel], failed: Tensor) -> None:
        """Confirm that the step succeeded everywhere, and broadcast buffers as DDP would have."""
        assert self._layout is not None
        total, squares, *_ = self._agree(
            "finish", [len(replicas), len(replicas) ** 2], None, failed
        )
        self._listening, group = False, self._team.group
        self._team.room = max(self._team.room, self._layout.size)
        for p in self._layout.params if self._edited else ():  # each did so from its own batch
            first = 0 if group is None else dist.get_global_rank(group, 0)
            dist.broadcast(value := p.data.contiguous(), first, group)
            p.data.copy_(value)
        for module in replicas if total**2 == self._size * squares else ():  # all called as many
            module._sync_buffers()

    def announce_failure(self) -> None:
        if self._listening:
            self._exchange([1], None)

    def _agree(
        self, plan: object, values: Sequence[int], vector: Tensor | None, failed: Any = 0
    ) -> list[float]:
        """The sum of each value, provided that all ranks are well and have the same plan."""
        assert self._layout is not None
        key = zlib.crc32(repr((plan, self._layout.trainable, self._planned)).encode())
        bits = [key >> place & 1 for place in range(_PLAN_BITS)]
        apart, failures, edits, *rest = self._exchange(
            [failed, self._edited, *bits, *values], vector
        )
        if failures:
            raise RuntimeError("the step failed on another rank and was undone: see its error")
        if any(count not in (0, self._size) for count in rest[:_PLAN_BITS]):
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
        return rest[_PLAN_BITS:]

    def _exchange(self, header: list[Any], vector: Tensor | None) -> list[float]:
        """Whether this rank's point is apart from the mean, and then the header's sums."""
        count = len(self._params)
        sizes = [2 + _PLAN_BITS + max(count, 2), 2 * count, self._room if self._planned else 0]
        message = torch.zeros(sum(sizes), dtype=self._dtype, device=self._device)
        head, point, body = message.split(sizes)
        numbers = [0 if isinstance(x, Tensor) else x for x in header]
        head[: len(header)].copy_(torch.tensor(numbers, device="cpu"), non_blocking=True)
        for index, flag in enumerate(header[:2]):
            if isinstance(flag, Tensor):
                head[index] = flag
        own, self._point = self._point, None
        if own is not None:
            point.copy_(own)
        if vector is not None:
            body[: vector.numel()].copy_(vector.flatten())
        self._listening, self._planned = False, max(self._planned - 1, 0)
        dist.all_reduce(message, group=self._team.group)
        if vector is not None:
            vector.copy_(body[: vector.numel()].view(vector.shape))
        # Rounding may differ between machines, so a sum must agree only to a share of the norm.
        sums, norms = point.view(2, count) / self._size
        apart = ((sums if own is None else own[:count]) - sums).abs() > 5e-4 * norms
        return torch.cat([apart.any()[None], head]).tolist()
