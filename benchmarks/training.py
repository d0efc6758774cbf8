"""Runs of the recipes. They can be stopped and resumed."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torch_minmax.recipes.cli import run
from torch_minmax.recipes.config.loading import load


def train(arguments: str, seeds: Iterable[int], out: Path, *more: str) -> dict[str, Any]:
    """Each optimiser's summary after ``torch-minmax run <arguments>``."""
    name, *overrides = arguments.split()
    seed = f"seed={','.join(map(str, seeds))}"
    return run(load(name, [*overrides, *more, seed]), out)["runs"]
