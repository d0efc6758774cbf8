"""The ring and the grid: Adam and the four optimisers, and the runs that put them in context."""

from pathlib import Path
from typing import Any

from .training import Summary, by_figure, train

SEEDS = range(10, 15)
# The config, the steps that Adam takes in the slowest one's time without and with R1, and R1.
MIXTURES = {"ring": ("mixture", 24000, 21000, 0.03), "grid": ("mixture-grid", 40000, 36000, 0.03)}


def contenders(mixture: str) -> dict[str, str]:
    config, plain, penalised, r1 = MIXTURES[mixture]
    adam = f"{config} optimizer=Adam measure_every=1000"
    return {
        "all": f"{config}-all",
        "same base": f"{config} optimizer=GDA",
        "HGD's game": f"{config} optimizer=GDA loss=linear batch_size=512",
        "equal time": f"{adam} steps={plain} r1=0",
        "equal time with R1": f"{adam} steps={penalised} r1={r1} penalty_every=4",
    }


def measure(out: Path) -> dict[str, Any]:
    return {
        f"{mixture}, {kind}: {label}": by_figure(map(_figures, runs))
        for mixture in MIXTURES
        for kind, arguments in contenders(mixture).items()
        for label, runs in train(arguments, SEEDS, out / mixture / kind).items()
    }


def _figures(run: Summary) -> dict[str, float]:
    worst = run["worst_at_constant_rate"]
    return {
        **{name: run["end"][f"{name}/last"] for name in worst},
        **{f"worst {name}": value for name, value in worst.items()},
        "seconds": run["seconds_in_steps"],
    }
