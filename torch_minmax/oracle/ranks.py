"""Keeping the ranks of ``torch.distributed`` in step.

``autograd.grad`` bypasses DistributedDataParallel's all-reduce, so the oracle averages the field
and then each product itself. Every rank then holds the same numbers and takes the same branches.
"""

import zlib
from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from .layout import Layout


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


class Ranks:
    """One step's collectives.

    Each begins with a status message of one fixed size, and so does ``announce_failure``. So
    wherever a rank fails, the others hear of it at their next collective, and none is left waiting.
    """

    def __init__(self, params: Sequence[Tensor]) -> None:
        self._count, self._device = len(params), params[0].device
        self._listening = True  # the others will read another message of this step

    def require_same(self, layout: Layout) -> None:
        """Refuse to average gradients of different parameters, or taken at different points."""
        self._agree(layout.trainable)
        # Rounding may differ between machines, so a sum must agree only to a share of the norm.
        sums = torch.stack([p.sum(dtype=layout.dtype).to(self._device) for p in layout.params])
        extremes = torch.stack([sums, -sums, layout.norms()])
        dist.all_reduce(extremes, op=dist.ReduceOp.MAX)
        if (extremes[0] + extremes[1] > 1e-3 * extremes[2]).any():
            raise RuntimeError(
                "the ranks hold different parameters: seed them alike or wrap the modules in "
                "DistributedDataParallel, or pass distributed=False if each rank has its own game"
            )

    def average(self, local: Tensor, used: set[int]) -> tuple[Tensor, set[int]]:
        """The mean of ``local``, made in place, and the union of the indices ``used``."""
        flags = self._agree(local.shape, [index in used for index in range(self._count)])
        dist.all_reduce(local)
        return local.div_(world_size()), {index for index, flag in enumerate(flags) if flag}

    def finish(self, replicas: Sequence[DistributedDataParallel]) -> None:
        """Confirm that the step succeeded everywhere, and broadcast buffers as DDP would have."""
        most, negated_least, *_ = self._agree("finish", [len(replicas), -len(replicas)])
        self._listening = False
        for module in replicas if most == -negated_least else ():
            module._sync_buffers()

    def announce_failure(self) -> None:
        if self._listening:
            self._exchange([1])

    def _agree(self, plan: object, values: Sequence[int] = ()) -> list[int]:
        """The largest of each value, provided that all ranks are well and have the same plan."""
        key = zlib.crc32(repr(plan).encode())
        failed, high, negated_low, *largest = self._exchange([0, key, -key, *values])
        if failed:
            raise RuntimeError("the step failed on another rank and was undone: see its error")
        self._listening = True
        if high != -negated_low:
            raise RuntimeError(
                "the ranks disagree about this step, which was undone: give all of them the same "
                "settings, and freeze or rest the same parameters on each"
            )
        return largest

    def _exchange(self, values: list[int]) -> list[int]:
        self._listening = False
        message = torch.tensor(values + [0] * (self._count + 5 - len(values)), device=self._device)
        dist.all_reduce(message, op=dist.ReduceOp.MAX)
        return message.tolist()
