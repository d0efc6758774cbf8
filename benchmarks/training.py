"""Training runs that are compared at the last iterate, on seeds that were not used for tuning.

A contender is the arguments of ``torch-minmax run``. A baseline has as many steps as it can take in
the time of ours, which ``budgets`` checks. The runs can be stopped and resumed.
"""

import itertools
import os
import statistics
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torch_minmax.recipes.cli import run
from torch_minmax.recipes.config.loading import load
from torch_minmax.recipes.config.schema import GanConfig
from torch_minmax.recipes.gans import checkpoint
from torch_minmax.recipes.gans.optimizers import chosen
from torch_minmax.recipes.gans.run import make_task
from torch_minmax.recipes.gans.task import FIELD_NORM, History
from torch_minmax.recipes.gans.training import Training

from .timing import Action, interleaved, medians


@dataclass(frozen=True)
class Run:
    seed: int
    folder: Path
    history: History
    diverged: bool

    def values(self, tag: str) -> list[float]:
        return [value for _, value in self.history[tag]]

    @property
    def field_norm(self) -> float:
        """The median of the last ten that were logged, since one batch's is noisy."""
        return statistics.median(self.values(FIELD_NORM)[-10:])


def train(arguments: str, seed: int, out: Path, data: str | None = None) -> Run:
    folder = out / f"seed-{seed}"
    ((name, summary),) = run(configured(f"{arguments} seed={seed}", data), folder)["runs"].items()
    diverged = summary["status"] != "finished"
    history = {} if diverged else checkpoint.load(folder / name / "checkpoint.pt")["history"]
    return Run(seed, folder / name, history, diverged)


def tabulate(runs: list[Run], figures: Callable[[Run], dict[str, float]]) -> dict[str, list[Any]]:
    """Each of ``figures(run)`` over the seeds."""
    table: dict[str, list[Any]] = {}
    for each in runs:
        found = {"diverged seeds": each.seed} if each.diverged else figures(each)
        for name, value in found.items():
            table.setdefault(name, []).append(value)
    return table


def budgets(contenders: Mapping[str, str], data: str | None = None) -> dict[str, Any]:
    """How long each contender's steps take in all, from interleaved steps on a quiet machine."""
    trainings = {name: unsaved(arguments, data) for name, arguments in contenders.items()}
    turns = interleaved({name: _stepper(x) for name, x in trainings.items()}, rounds=10, calls=32)
    steps = {name: training.config.steps for name, training in trainings.items()}
    return {
        name: {"steps": steps[name], "seconds": steps[name] * x}
        for name, x in medians(turns).items()
    }


def configured(arguments: str, data: str | None = None) -> GanConfig:
    name, *overrides = arguments.split()
    config = load(name, [*overrides, *([f"data={data}"] if data else [])])
    assert isinstance(config, GanConfig)
    return config


def unsaved(arguments: str, data: str | None = None) -> Training:
    """A run at its start, to be stepped by hand."""
    config = configured(arguments, data)
    task, ((name, settings),) = make_task(config, torch.device("cpu")), chosen(config).items()
    return Training(task, config, name, settings, Path(os.devnull))


def _stepper(training: Training) -> Action:
    count = itertools.count()
    return lambda: training.optimizer.step(training.next_closure(next(count)))
