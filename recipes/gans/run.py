"""Running a GAN config: every chosen optimiser in turn, on one process or under ``torchrun``."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from ..config.schema import DiracConfig, GanConfig, ImageConfig, MixtureConfig
from ..output import check_folder, claim, save_summary
from ..ranks import world_size
from . import optimizers, report
from .dirac import Dirac
from .mixture import Mixture
from .self_play import SelfPlay
from .task import Task
from .training import Training


def run(config: GanConfig, folder: Path) -> dict[str, Any]:
    device, settings = _device(config.device), optimizers.chosen(config)
    check_folder(folder, config)
    with _ranks(device) as rank, contextlib.ExitStack() as stack:
        if getattr(config, "batch_size", 0) % world_size():
            raise ValueError(f"batch_size does not divide among {world_size()} ranks: change it")
        with _rank_zero_first(rank):  # it may download
            task = make_task(config, device)
        for name in settings:  # a bad setting or checkpoint must show before anything is written
            Training(task, config, name, settings[name], folder / name)
        if rank == 0:
            stack.enter_context(claim(folder, config, task.digest))
        summary: dict[str, Any] = {"recipe": config.recipe, "game": task.title}
        summary |= {"runs": {}, "failed": []}
        histories = {}
        for name in settings:
            training = Training(task, config, name, settings[name], folder / name)
            if world_size() > 1:
                dist.barrier()  # all have read the checkpoint before rank 0 can replace it
            training.run()
            summary["runs"][name], histories[name] = report.summarise(training), training.history
            summary["failed"] += [name] if training.failure else []
        if rank == 0:
            report.plot_curves(task, histories, folder)
            task.compare(histories, folder)
            save_summary(summary, folder)
    return summary


def make_task(config: GanConfig, device: torch.device) -> Task:
    if isinstance(config, ImageConfig):
        from .image_gan import ImageGan  # torchvision is slow to import

        return ImageGan(config, device)
    if isinstance(config, MixtureConfig):
        return Mixture(config, device)
    return Dirac(config, device) if isinstance(config, DiracConfig) else SelfPlay(device)


def _device(given: str) -> torch.device:
    name = given
    if given == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu"
    if name == "cuda":
        ranks, gpus = int(os.environ.get("LOCAL_WORLD_SIZE", 1)), torch.cuda.device_count()
        index = int(os.environ.get("LOCAL_RANK", 0))
        if 0 < gpus < max(ranks, index + 1):
            raise ValueError(
                f"this machine has {max(ranks, index + 1)} ranks and {gpus} GPU(s): "
                f"use --nproc-per-node {gpus}, or device=cpu"
            )
        name = f"cuda:{index}"
    try:
        return torch.zeros(1, device=name).device
    except (AssertionError, ImportError, RuntimeError):
        other = "cpu" if given == "auto" else "auto"
        raise ValueError(f"the device {name!r} is not available: use device={other}") from None


@contextlib.contextmanager
def _ranks(device: torch.device) -> Iterator[int]:
    """Join the process group that ``torchrun`` set up, if any, and give this rank's number."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield 0
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield dist.get_rank()
    finally:
        dist.destroy_process_group()


@contextlib.contextmanager
def _rank_zero_first(rank: int) -> Iterator[None]:
    if rank > 0:
        dist.barrier()
    yield
    if rank == 0 and world_size() > 1:
        dist.barrier()
