"""Keeping the ranks of ``torch.distributed`` in step.

``autograd.grad`` bypasses DistributedDataParallel's all-reduce, so the oracle averages the field
and then each product itself. Every rank then holds the same numbers and takes the same branches.
"""

from collections.abc import Callable

import torch
import torch.distributed as dist
from torch import Tensor


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def average(compute: Callable[[], Tensor], used: list[bool], device: torch.device) -> Tensor:
    """The ranks' mean of ``compute()``. Also merges which parameters they ``used``.

    If ``compute`` raises on one rank it raises on all, rather than leaving the rest waiting.
    """

    def any_failed(failed: bool) -> bool:
        flags = torch.tensor([failed, *used], dtype=torch.int32, device=device)
        dist.all_reduce(flags, op=dist.ReduceOp.MAX)
        failed, *used[:] = map(bool, flags.tolist())
        return failed

    try:
        local = compute()
    except BaseException:
        any_failed(True)
        raise
    if any_failed(False):
        raise RuntimeError("the step failed on another rank and was undone: see that rank's error")
    dist.all_reduce(local)
    return local.div_(dist.get_world_size())


def require_same(position: Tensor) -> None:
    """Refuse to average gradients that were taken at different points."""
    extremes = torch.stack([position, -position])
    dist.all_reduce(extremes, op=dist.ReduceOp.MAX)
    if (extremes[0] > -extremes[1]).any():
        raise RuntimeError(
            "the ranks hold different parameters: seed them alike or wrap the modules in "
            "DistributedDataParallel, or pass distributed=False if each rank has its own game"
        )
