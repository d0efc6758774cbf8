"""The ring and the grid: Adam and the four optimisers, and the runs that put them in context."""

import statistics
from pathlib import Path
from typing import Any

from torch_minmax.recipes.config.loading import load_saved
from torch_minmax.recipes.training import checkpoint
from torch_minmax.recipes.training.monitor import APPLIED_RATE, FIXED_FIELD_NORM

from .training import Summary, by_figure, train

SEEDS = {"ring": range(40, 45), "grid": range(10, 15)}
_SCORES = ("modes/last", "within_3_deviations/last")
# The arguments of each run, and how many of the seeds it gets. Adam's steps take as long as
# SecondOrderPerseus's.
_ADAM = "optimizer=Adam measure_every=1000"
RUNS = {
    ("ring", "all"): ("mixture-all", 5),
    ("ring", "equal time"): (f"mixture {_ADAM} steps=40000 r1=0", 1),
    ("ring", "equal time with R1"): (f"mixture {_ADAM} steps=36000 r1=0.02", 1),
    ("grid", "all"): ("mixture-grid-all", 5),
    ("grid", "equal time with R1"): (f"mixture-grid {_ADAM} steps=55000 r1=0.03", 1),
}


def measure(out: Path) -> dict[str, Any]:
    return {
        f"{mixture}, {kind}: {label}": by_figure(map(_figures, runs))
        for (mixture, kind), (arguments, count) in RUNS.items()
        for label, runs in train(arguments, SEEDS[mixture][:count], out / mixture / kind).items()
    }


def _figures(run: Summary) -> dict[str, float]:
    """The worst values are of the last third of the steps before the schedule lowers the rate."""
    history = checkpoint.load(run["folder"] / "checkpoint.pt")["history"]
    falls = load_saved(run["folder"].parent).constant_until()
    late = {tag: [x for t, x in own if 2 * falls / 3 <= t <= falls] for tag, own in history.items()}
    peak = max(x for _, x in history[FIXED_FIELD_NORM])
    return {
        **{tag: run["end"][tag] for tag in _SCORES},
        **{f"worst {tag}": min(late[tag]) for tag in _SCORES},
        "‖ξ‖ over its peak": max(late[FIXED_FIELD_NORM]) / peak,
        "rate applied": statistics.median(late[APPLIED_RATE]),
        "seconds": run["seconds_in_steps"],
    }
