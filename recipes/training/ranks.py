"""The device, and this process's place among those that ``torchrun`` started."""

import contextlib
import os
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from ..errors import InputError

# Rank 0 alone downloads and measures, which can take far longer than a default group would wait.
_PATIENCE = timedelta(days=1)
_patient_group: Any = None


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


@contextlib.contextmanager
def joined(device: torch.device) -> Iterator[None]:
    """Join the process group that ``torchrun`` set up, if any."""
    global _patient_group
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        _patient_group = dist.new_group(backend="gloo", timeout=_PATIENCE)
        yield
    finally:
        _patient_group = None
        dist.destroy_process_group()


def find_device(given: str) -> torch.device:
    name = given
    if given == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu"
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
