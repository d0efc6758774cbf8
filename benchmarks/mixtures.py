"""The ring of 8 Gaussians and the 5×5 grid at the last iterate."""

from pathlib import Path
from typing import Any

from torch_minmax.recipes.gans.task import FIELD_NORM

from .figures import compare
from .training import Run, tabulate, train

RING = {
    "ConsensusOpt": "mixture compile=true",
    "ExtraGradient": "mixture-extragradient compile=true",
    "SecondOrderPerseus": "mixture-perseus",
    "HGD": "mixture-hgd compile=true",
    "Alternating Adam": "mixture compile=true optimizer=Alternating steps=9500",
    "GDA": "mixture compile=true optimizer=GDA steps=14500",
}
GRID = {
    "ConsensusOpt": "mixture-grid compile=true",
    "Alternating Adam": "mixture-grid compile=true optimizer=Alternating steps=25000",
    "GDA": "mixture-grid compile=true optimizer=GDA steps=35000",
}
SEEDS = range(5, 10)  # none of these took part in tuning


def measure(contenders: dict[str, str], out: Path) -> dict[str, Any]:
    runs = {
        name: [train(arguments, seed, out / name) for seed in SEEDS]
        for name, arguments in contenders.items()
    }
    compare(runs, "modes", out.with_suffix(".png"))
    return {name: tabulate(each, _figures) for name, each in runs.items()}


def _figures(run: Run) -> dict[str, float]:
    return {
        "modes": run.values("modes/last")[-1],
        "within_3_deviations": run.values("within_3_deviations/last")[-1],
        "field_norm": run.field_norm,
        "peak over that": max(run.values(FIELD_NORM)) / run.field_norm,
    }
