"""Runs of the recipes on seeds that took no part in tuning. They can be stopped and resumed."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torch_minmax.recipes.cli import run
from torch_minmax.recipes.config.loading import load

Summary = dict[str, Any]


def train(
    arguments: str, seeds: Iterable[int], out: Path, script: Any = None
) -> dict[str, list[Summary]]:
    """For each optimiser of ``torch-minmax run <arguments>``, its summary on each seed."""
    name, *overrides = arguments.split()
    found: dict[str, list[Summary]] = {}
    for seed in seeds:
        folder = out / f"seed-{seed}"
        summaries = run(load(name, [*overrides, f"seed={seed}"]), folder, script)["runs"]
        for optimizer, summary in summaries.items():
            found.setdefault(summary["label"], []).append({**summary, "folder": folder / optimizer})
    return found


def by_figure(rows: Iterable[dict[str, float]]) -> dict[str, list[float]]:
    """From a row of figures for each seed to a list of seeds for each figure."""
    table: dict[str, list[float]] = {}
    for row in rows:
        for name, value in row.items():
            table.setdefault(name, []).append(value)
    return table
