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
from torch.nn.parameter import is_lazy

from .layout import Layout


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


class Ranks:
    """One step's collectives.

    Each begins with a status message of one fixed size, and so does ``announce_failure``. So
    wherever a rank fails, the others hear of it at their next collective, and none is left waiting.
    """

    def __init__(self, params: Sequence[Tensor]) -> None:
        self._params, self._count, self._device = params, len(params), params[0].device
        self._edited: list[Tensor] = []
        self._listening = True  # the others will read another message of this step

    def require_same_point(self) -> None:
        """Refuse to average gradients that would be taken at different points."""
        trained = [p.data for p in self._params if p.requires_grad and not is_lazy(p)]
        self._agree(len(trained))
        if not trained:
            return
        # Rounding may differ between machines, so a sum must agree only to a share of the norm.
        wide = (x.to(torch.promote_types(x.dtype, torch.float32)) for x in trained)
        sums, norms = torch.stack(
            [torch.stack([x.sum(), x.norm()]).to(self._device) for x in wide]
        ).T
        extremes = torch.stack([sums, -sums, norms])
        dist.all_reduce(extremes, op=dist.ReduceOp.MAX)
        if (extremes[0] + extremes[1] > 1e-3 * extremes[2]).any():
            raise RuntimeError(
                "the ranks hold different parameters: seed them alike or wrap the modules in "
                "DistributedDataParallel, or pass distributed=False if each rank has its own game"
            )

    def require_same_layout(self, layout: Layout, edited: bool) -> None:
        """``edited`` says that the closure wrote to parameters, as an initialisation does."""
        anywhere, *_ = self._agree(layout.trainable, [edited])
        self._edited = layout.params if anywhere else []

    def average(self, local: Tensor, used: set[int]) -> tuple[Tensor, set[int]]:
        """The mean of ``local``, made in place, and the union of the indices ``used``."""
        flags = self._agree(local.shape, [index in used for index in range(self._count)])
        dist.all_reduce(local)
        return local.div_(world_size()), {index for index, flag in enumerate(flags) if flag}

    def finish(self, replicas: Sequence[DistributedDataParallel]) -> None:
        """Confirm that the step succeeded everywhere, and broadcast buffers as DDP would have."""
        most, negated_least, *_ = self._agree("finish", [len(replicas), -len(replicas)])
        self._listening = False
        for p in self._edited:  # each rank did so from its own batch
            dist.broadcast(value := p.data.contiguous(), 0)
            p.data.copy_(value)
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
