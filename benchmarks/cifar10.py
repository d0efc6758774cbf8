"""CIFAR-10 at the last iterate: Adam and the four optimisers, and whether that iterate settles."""

from pathlib import Path
from typing import Any

import torch

from torch_minmax.recipes import ImageData, load_generator
from torch_minmax.recipes.config.loading import load
from torch_minmax.recipes.training import checkpoint
from torch_minmax.recipes.training.monitor import FIXED_FIELD_NORM, MOVEMENT

from .training import Summary, by_figure, train

RUNS = {"all": "cifar10-all measure_every=1250", "same base": "cifar10 optimizer=GDA"}
SEEDS = (10,)
SECOND_OPINION = "facebook/dinov2-small"  # its features took no part in tuning


def measure(out: Path, data: str | None) -> dict[str, Any]:
    source = [f"data={data}"] if data else []
    judge = ImageData(load("cifar10", [f"backbone={SECOND_OPINION}", *source]), torch.device("cpu"))
    tables: dict[str, Any] = {
        f"{kind}: {label}": by_figure(_figures(each, judge) for each in runs)
        for kind, arguments in RUNS.items()
        for label, runs in train(" ".join([arguments, *source]), SEEDS, out / kind).items()
    }
    return {**tables, "training images on the second backbone": judge.real_scores}


def _figures(run: Summary, judge: ImageData) -> dict[str, float]:
    config = load(run["folder"].parent / "config.yaml").for_optimizer(run["folder"].name)
    history = checkpoint.load(run["folder"] / "checkpoint.pt")["history"]
    distances = ["frechet_distance/last", "frechet_distance/average"]
    return {
        **{tag: run["end"][tag] for tag in (*distances, "precision/last", "recall/last")},
        "second backbone": judge.score(load_generator(run["folder"]))["frechet_distance"],
        "seconds": run["seconds_in_steps"],
        **{
            f"before the rate falls, {tag}": dict(history[tag])[config.constant_until()]
            for tag in (*distances, FIXED_FIELD_NORM, MOVEMENT)
        },
    }
