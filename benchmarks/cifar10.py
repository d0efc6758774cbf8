"""CIFAR-10 at the last iterate: ConsensusOpt against alternating Adam."""

import statistics
from pathlib import Path
from typing import Any

from .figures import compare
from .training import Run, tabulate, train

CONTENDERS = {"ConsensusOpt": "cifar10", "Alternating Adam": "cifar10-adam"}
SEEDS = 6


def measure(out: Path, data: str | None) -> dict[str, Any]:
    runs = {
        name: [train(config, seed, out / config, data) for seed in range(SEEDS)]
        for name, config in CONTENDERS.items()
    }
    compare(runs, "sliced_wasserstein", "log", out / "cifar10.png", pictured=3)
    return {name: tabulate(each, _figures) for name, each in runs.items()}


def _figures(run: Run) -> dict[str, float]:
    return {
        "sliced_wasserstein": statistics.mean(run.values("sliced_wasserstein/last")[-3:]),
        "of the moving average": run.values("sliced_wasserstein/average")[-1],
        "field_norm": run.field_norm,
    }
