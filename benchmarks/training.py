"""CIFAR-10 at the last iterate, over seeds that were not used for tuning.

Each contender is a shipped config. A baseline's config has as many steps as it takes in the time
of ours, which ``budgets`` checks. The runs can be stopped and resumed.
"""

import os
import statistics
from pathlib import Path
from typing import Any

import torch
from PIL import Image

from torch_minmax.recipes.cli import run
from torch_minmax.recipes.config.loading import load
from torch_minmax.recipes.config.schema import GanConfig
from torch_minmax.recipes.gans import checkpoint
from torch_minmax.recipes.gans.optimizers import chosen
from torch_minmax.recipes.gans.run import make_task
from torch_minmax.recipes.gans.training import Training
from torch_minmax.recipes.output import save_figure
from torch_minmax.recipes.plots import panels

from .timing import Action, interleaved

_FIELD = "convergence/field_norm"
CONFIGS, SEEDS = ["cifar10", "cifar10-adam"], range(3)


def _load(name: str, data: str | None, *overrides: str) -> GanConfig:
    config = load(name, [*overrides, *([f"data={data}"] if data else [])])
    assert isinstance(config, GanConfig)
    return config


def budgets(data: str | None) -> dict[str, Any]:
    """How long each config's steps take in all, from interleaved steps on a quiet machine."""
    configs = {name: _load(name, data) for name in CONFIGS}
    seconds = interleaved({name: _stepper(x) for name, x in configs.items()}, rounds=20, calls=3)
    return {
        name: {"steps": x.steps, "seconds": x.steps * seconds[name]} for name, x in configs.items()
    }


def _stepper(config: GanConfig) -> Action:
    task, ((name, settings),) = make_task(config, torch.device("cpu")), chosen(config).items()
    training = Training(task, config, name, settings, Path(os.devnull))
    return lambda: training.optimizer.step(training.closure(*task.batch()))


def measure(out: Path, data: str | None) -> dict[str, Any]:
    results: dict[str, dict[str, list[Any]]] = {name: {} for name in CONFIGS}
    figure, axes = panels(2, len(CONFIGS), (3.4, 3.0))
    for seed in SEEDS:
        for column, name in enumerate(CONFIGS):
            folder = out / name / f"seed-{seed}"
            ((optimizer, summary),) = run(_load(name, data, f"seed={seed}"), folder)["runs"].items()
            if summary["status"] != "finished":
                results[name].setdefault("diverged seeds", []).append(seed)
                continue
            history = checkpoint.load(folder / optimizer / "checkpoint.pt")["history"]
            for key, value in _figures(history, summary).items():
                results[name].setdefault(key, []).append(value)
            samples, curves = axes[column], axes[len(CONFIGS) + column]
            if not samples.images:
                samples.imshow(Image.open(folder / optimizer / "samples_last.png"))
                samples.set(title=f"{name}, seed {seed}", xticks=[], yticks=[])
            curves.semilogy(*zip(*history[_FIELD], strict=True), linewidth=0.6)
            curves.set(xlabel="step", title="‖ξ‖ on each seed")
    for curves in axes[len(CONFIGS) + 1 :]:
        curves.sharey(axes[len(CONFIGS)])
    axes[len(CONFIGS)].autoscale()
    save_figure(figure, out / "cifar10.png")
    return results


def _figures(history: dict[str, Any], summary: dict[str, Any]) -> dict[str, float]:
    def tail(tag: str, count: int) -> list[float]:
        return [value for _, value in history[tag][-count:]]

    return {
        "sliced_wasserstein": statistics.mean(tail("sliced_wasserstein/last", 3)),
        "of the moving average": summary["end"]["sliced_wasserstein/average"],
        # One batch's ‖ξ‖ is noisy, so this is the median of the last ten that were logged.
        "field_norm": statistics.median(tail(_FIELD, 10)),
    }
