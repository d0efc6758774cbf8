"""CIFAR-10 at the last iterate: OptimisticSOAP and Adam, each in turns."""

from pathlib import Path
from typing import Any

import torch
from PIL import Image

from torch_minmax.recipes.gans import checkpoint
from torch_minmax.recipes.gans.image_gan import ImageGan
from torch_minmax.recipes.gans.run import make_task
from torch_minmax.recipes.gans.task import FIXED_FIELD_NORM
from torch_minmax.recipes.output import save_figure
from torch_minmax.recipes.plots import panels

from .training import Run, configured, tabulate, train

CONTENDERS = {"OptimisticSOAP": "cifar10", "Adam": "cifar10-adam"}
SEEDS = (2,)  # it took no part in tuning
SECOND_OPINION = "cifar10 backbone=facebook/dinov2-small"  # nor did these features


def measure(out: Path, data: str | None) -> dict[str, Any]:
    runs = {
        name: [train(arguments, seed, out / name, data) for seed in SEEDS]
        for name, arguments in CONTENDERS.items()
    }
    _show_samples({name: each[0] for name, each in runs.items()}, out / "cifar10.png")
    judge = make_task(configured(SECOND_OPINION, data), torch.device("cpu"))
    assert isinstance(judge, ImageGan)
    judge.build()
    tables = {name: tabulate(each, lambda run: _figures(run, judge)) for name, each in runs.items()}
    return {**tables, "real images on DINOv2": judge.references()["frechet_distance"]}


@torch.no_grad()
def _figures(run: Run, judge: ImageGan) -> dict[str, float]:
    judge.generator.load_state_dict(checkpoint.load(run.folder / "checkpoint.pt")["generator"])
    judge.prepare(judge.generator)
    tags = ["frechet_distance/last", "frechet_distance/average", "precision/last", "recall/last"]
    return {
        **{tag: run.values(tag)[-1] for tag in (*tags, FIXED_FIELD_NORM)},
        "on DINOv2": judge.measure(judge.generator.eval())["frechet_distance"],
    }


def _show_samples(runs: dict[str, Run], path: Path) -> None:
    figure, axes = panels(1, len(runs), (3.6, 3.8))
    for panel, (name, run) in zip(axes, runs.items(), strict=True):
        panel.set(title=f"{name}, seed {run.seed}", xticks=[], yticks=[])
        if not run.diverged:
            panel.imshow(Image.open(run.folder / "samples_last.png"))
    save_figure(figure, path)
