"""Whether the last iterate settles with no schedule, on the ring, the grid and self-play."""

from pathlib import Path
from typing import Any

from torch_minmax.recipes.training import checkpoint
from torch_minmax.recipes.training.monitor import APPLIED_RATE

from .training import train

_MIXTURE = {"modes": min, "within_3_deviations": min}
# Each config's seeds, none of which took part in its tuning, and how to find a measure's worst.
GAMES = {
    "mixture-all": ((54, 55, 56), _MIXTURE),
    "mixture-grid-all": ((51, 52, 53), _MIXTURE),
    "self-play-all": ((51, 52, 53), {"exploitability": max}),
}


def measure(out: Path) -> dict[str, Any]:
    return {name: settling(name, out / name) for name in GAMES}


def settling(config: str, folder: Path) -> dict[str, Any]:
    """For each seed, a measure's worst value over the last third of the run, and its last."""
    found: dict[str, Any] = {}
    seeds, measures = GAMES[config]
    for name, run in train(config, seeds, folder).items():
        paths = (folder / f"seed-{seed}" / name / "checkpoint.pt" for seed in seeds)
        histories = [checkpoint.load(path)["history"] for path in paths]
        row: dict[str, list[float]] = {}
        for tag, worst in measures.items():
            late = [
                [x for t, x in h[f"{tag}/last"] if 3 * t >= 2 * run["steps"]] for h in histories
            ]
            row |= {f"worst {tag}": [*map(worst, late)], f"last {tag}": [x[-1] for x in late]}
        rates = [history[APPLIED_RATE][-1][1] for history in histories]
        found[name] = row | {"last rate": rates, "seconds": run["seconds_in_steps"]}
    return found
