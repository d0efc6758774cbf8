"""The device, and this process's place among those that ``torchrun`` started."""

import contextlib
import os
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from torch_minmax import NonFiniteError

from ..errors import InputError

# Rank 0 alone downloads and measures, which can take far longer than a default group would wait.
_PATIENCE = timedelta(days=1)
_patient_group: Any = None

_DRIFT = 5e-4  # of a tensor's norm, by which unlike machines may differ in its sum


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def rank() -> int:
    return dist.get_rank() if world_size() > 1 else 0


def meet(value: int = 0) -> int:
    """Wait for all the ranks, however long they take, and return the largest of their values."""
    if world_size() == 1:
        return value
    dist.all_reduce(shared := torch.tensor(value), dist.ReduceOp.MAX, _patient_group)
    return int(shared)


def gather(value: Any) -> list[Any]:
    """Every rank's value, in their order."""
    values = [value] * world_size()
    if world_size() > 1:
        dist.all_gather_object(values, value, _patient_group)
    return values


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Every rank enters this. They leave it together, and if one of them fails, all of them do."""
    try:
        yield
    except Exception as error:
        kind = next((x for x in (NonFiniteError, InputError) if isinstance(error, x)), RuntimeError)
        first = next(filter(None, gather((kind, f"{error} (on rank {rank()})"))))
        if first[0] is kind:
            raise
    else:
        first = next(filter(None, gather(None)), None)
    if first:  # of one kind everywhere, since a run that diverges is followed by the next
        raise first[0](first[1])


@contextlib.contextmanager
def joined(device: torch.device) -> Iterator[None]:
    """Join the process group that ``torchrun`` set up, if there is one and we are not in it."""
    global _patient_group
    if not _has_peers() or _patient_group is not None:
        yield
        return
    has_nccl = device.type == "cuda" and dist.is_available() and dist.is_nccl_available()
    if not dist.is_available() or device.type not in ("cpu", "cuda"):
        raise InputError(
            f"this build of torch cannot share a run between processes on {device.type}: "
            "start it without torchrun" + (", or use device=cpu" if dist.is_available() else "")
        )
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if has_nccl else "gloo")  # Windows has no NCCL
    try:
        _patient_group = dist.new_group(backend="gloo", timeout=_PATIENCE)
        yield
    finally:
        _patient_group = None
        dist.destroy_process_group()


def _has_peers() -> bool:
    return int(os.environ.get("WORLD_SIZE", 1)) > 1


def find_device(given: str) -> torch.device:
    name = given
    if given == "auto":
        mps = torch.mps.is_available() and not _has_peers()  # no backend sends its tensors
        name = "cuda" if torch.cuda.is_available() else "mps" if mps else "cpu"
    if name == "cuda":
        ranks, gpus = int(os.environ.get("LOCAL_WORLD_SIZE", 1)), torch.cuda.device_count()
        index = int(os.environ.get("LOCAL_RANK", 0))
        if 0 < gpus < max(ranks, index + 1):
            raise InputError(
                f"this machine has {max(ranks, index + 1)} ranks and {gpus} GPU(s): "
                f"use --nproc-per-node {gpus}, or device=cpu"
            )
        name = f"cuda:{index}"
    try:
        return torch.zeros(1, device=name).device
    except (AssertionError, ImportError, RuntimeError):
        other = "cpu" if given == "auto" else "auto"
        raise InputError(f"the device {name!r} is not available: use device={other}") from None


def require_same_weights(groups: list[dict[str, Any]]) -> None:
    """They drift apart at once under an optimiser that does not average the ranks' gradients."""
    if world_size() == 1:
        return
    params = [p.detach().float() for group in groups for p in group["params"]]
    first, *others = gather(torch.tensor([[float(p.sum()), float(p.norm())] for p in params]))
    if any(((x - first).abs() > _DRIFT * first[:, 1:]).any() for x in others):
        raise InputError(
            "the ranks' weights have drifted apart, since nothing averages their gradients: run "
            "one process, or use run.optimizer(G, D)"
        )
