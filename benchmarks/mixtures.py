"""The ring and the grid: Adam and the four optimisers, and the runs that put them in context."""

from pathlib import Path
from typing import Any

from .training import Summary, by_figure, train

SEEDS = {"ring": range(20, 25), "grid": range(10, 15)}
_LINEAR, _ADAM = "optimizer=GDA loss=linear batch_size=512", "optimizer=Adam measure_every=1000"
# The arguments of each run, and how many of the seeds it gets. Adam's steps take as long as
# SecondOrderPerseus's.
RUNS = {
    ("ring", "all"): ("mixture-all", 5),
    ("ring", "same base"): ("mixture optimizer=GDA", 2),
    ("ring", "HGD's game"): (f"mixture {_LINEAR}", 2),
    ("ring", "equal time"): (f"mixture {_ADAM} steps=40000 r1=0", 1),
    ("ring", "equal time with R1"): (f"mixture {_ADAM} steps=36000 r1=0.02", 1),
    ("grid", "all"): ("mixture-grid-all", 5),
    ("grid", "same base"): ("mixture-grid optimizer=GDA", 1),
    ("grid", "HGD's game"): (f"mixture-grid {_LINEAR}", 1),
    ("grid", "equal time"): (f"mixture-grid {_ADAM} steps=62000 r1=0 optimizer.lr=5e-4", 1),
    ("grid", "equal time with R1"): (f"mixture-grid {_ADAM} steps=55000 r1=0.03", 1),
}


def measure(out: Path) -> dict[str, Any]:
    return {
        f"{mixture}, {kind}: {label}": by_figure(map(_figures, runs))
        for (mixture, kind), (arguments, count) in RUNS.items()
        for label, runs in train(arguments, SEEDS[mixture][:count], out / mixture / kind).items()
    }


def _figures(run: Summary) -> dict[str, float]:
    worst = run["worst_at_constant_rate"]
    return {
        **{name: run["end"][f"{name}/last"] for name in worst},
        **{f"worst {name}": value for name, value in worst.items()},
        "seconds": run["seconds_in_steps"],
    }
