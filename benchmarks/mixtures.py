"""The other optimisers' configs for the ring of 8 Gaussians, at the last iterate."""

from pathlib import Path
from typing import Any

from .figures import compare
from .training import Run, tabulate, train

CONTENDERS = {
    "ExtraGradient": "mixture-extragradient compile=true",
    "SecondOrderPerseus": "mixture-perseus",
    "HGD": "mixture-hgd compile=true",
}
SEEDS = range(5, 10)  # none of these took part in tuning


def measure(out: Path) -> dict[str, Any]:
    runs = {
        name: [train(arguments, seed, out / name) for seed in SEEDS]
        for name, arguments in CONTENDERS.items()
    }
    compare(runs, "modes", out.with_suffix(".png"))
    return {name: tabulate(each, _figures) for name, each in runs.items()}


def _figures(run: Run) -> dict[str, float]:
    return {
        "modes": run.values("modes/last")[-1],
        "within_3_deviations": run.values("within_3_deviations/last")[-1],
        "field_norm": run.field_norm,
    }
