"""The ring and the grid at constant rates, where only a method that converges can settle."""

import json
import statistics
from pathlib import Path
from typing import Any

import torch

from torch_minmax.recipes.gans.training import fixed_field_norm
from torch_minmax.recipes.output import save_figure
from torch_minmax.recipes.plots import panels

from .training import unsaved

RATES = (2e-4, 5e-4, 1e-3, 2.5e-3, 6e-3)
SEEDS = (5, 6, 7)  # none of these took part in tuning
MEASURES = {"modes": "modes", "within_3_deviations": "within 3 deviations", "field_norm": "‖ξ‖"}
# The config, ConsensusOpt's steps, and the best weights of R1 and of the correction.
MIXTURES = {"ring": ("mixture", 3000, 0.05, 1.0), "grid": ("mixture-grid", 10000, 0.01, 0.5)}
_CONSENSUS = "optimizer.base=SOAP optimizer.betas=[0,0.9999] optimizer.gamma={gamma}"
_R1 = "r1={r1} penalty_every=4 optimizer.betas=[0,0.9999]"
# The overrides, and the steps that fit in the time of one of ConsensusOpt's. Compiling does not
# speed up alternating Adam.
METHODS = {
    "ConsensusOpt": (f"{_CONSENSUS} compile=true", 1.0),
    "Alternating Adam with R1": (f"optimizer=Alternating {_R1}", 1.8),
    "Alternating Adam": ("optimizer=Alternating", 2.0),
    "GDA": ("optimizer=GDA compile=true", 1.2),
    "ExtraGradient": ("optimizer=ExtraGradient compile=true", 0.95),
}


def contenders(mixture: str, rate: float = 1e-3) -> dict[str, str]:
    config, steps, r1, gamma = MIXTURES[mixture]
    shared = f"{config} decay=0 optimizer.lr={rate}"
    return {
        name: f"{shared} {own.format(r1=r1, gamma=gamma)} steps={round(steps * share)}"
        for name, (own, share) in METHODS.items()
    }


def last_iterate(arguments: str, saved: Path) -> dict[str, float]:
    """A run's scores, which are kept so that the sweep can be stopped and resumed."""
    if not saved.exists():
        training = unsaved(arguments)
        for step in range(training.config.steps):
            training.optimizer.step(training.next_closure(step))
        with torch.no_grad():
            scores = training.task.measure(training.task.generator)
        saved.write_text(json.dumps({**scores, "field_norm": fixed_field_norm(training.task, 64)}))
    return json.loads(saved.read_text())


def sweep(mixture: str, out: Path) -> dict[str, dict[str, list[list[float]]]]:
    """By method and measure, a list over the rates of a list over the seeds."""
    table: dict[str, Any] = {name: {measure: [] for measure in MEASURES} for name in METHODS}
    for rate in RATES:
        for name, arguments in contenders(mixture, rate).items():
            scores = [
                last_iterate(
                    f"{arguments} seed={seed}", out / f"{mixture} {name} {rate} {seed}.json"
                )
                for seed in SEEDS
            ]
            for measure in MEASURES:
                table[name][measure].append([each[measure] for each in scores])
    return table


def measure(out: Path) -> dict[str, Any]:
    out.mkdir(exist_ok=True)
    tables = {mixture: sweep(mixture, out) for mixture in MIXTURES}
    figure, axes = panels(len(tables), len(MEASURES), (3.7, 2.7))
    cells = [(mixture, measure) for mixture in tables for measure in MEASURES]
    for panel, (mixture, measure) in zip(axes, cells, strict=True):
        scale = "log" if measure == "field_norm" else "linear"
        panel.set(title=f"{mixture}: {MEASURES[measure]}", xscale="log", yscale=scale)
        panel.set_xticks(RATES, [f"{rate:g}" for rate in RATES])
        panel.set_xticks([], minor=True)
        for name, each in tables[mixture].items():
            seeds, width = each[measure], 2.5 if name == "ConsensusOpt" else 1.2
            panel.plot(RATES, [*map(statistics.median, seeds)], ".-", linewidth=width, label=name)
            panel.fill_between(RATES, [*map(min, seeds)], [*map(max, seeds)], alpha=0.12)
    figure.supxlabel("constant learning rate", fontsize="medium")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(METHODS)
    )
    save_figure(figure, out.with_suffix(".png"))
    return tables
