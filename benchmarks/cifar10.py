"""The CIFAR-10 recipe in equal time and in equal steps, and the README's picture of the first."""

from pathlib import Path
from typing import Any

from torch_minmax.recipes.config.loading import load_saved
from torch_minmax.recipes.output import save_figure
from torch_minmax.recipes.plots import colour, panels
from torch_minmax.recipes.training import checkpoint
from torch_minmax.recipes.training.monitor import SECONDS

from .training import train

SEED = 51  # it took no part in tuning
RUNS = {
    # With seconds, the steps only say that there are nine measures.
    "equal time": "cifar10 optimizer=Adam,ExtraGradient,OptimisticSOAP seconds=540 steps=9000",
    "equal steps": "cifar10-all measure_every=2000",
}
_SCORES = ("frechet_distance/last", "frechet_distance/average", "frechet_distance/real")


def measure(out: Path, data: str | None) -> dict[str, Any]:
    tables = {kind: scores(kind, out, data) for kind in RUNS}
    plot(out / "equal time", out / "race.png")
    return tables


def scores(kind: str, out: Path, data: str | None) -> dict[str, Any]:
    runs = train(RUNS[kind], [SEED], out / kind, *([f"data={data}"] if data else []))
    return {
        run["label"]: {"steps": run["steps"], "seconds": run["seconds_in_steps"]}
        | {tag: run["end"][tag] for tag in _SCORES}
        for run in runs.values()
    }


def plot(folder: Path, picture: Path) -> None:
    """The last iterates, up to where a generator is pulled onto its average."""
    figure, (axes,) = panels(1, 1, (7.0, 2.8))
    config = load_saved(folder)
    for name in config.presets:
        history = checkpoint.load(folder / name / "checkpoint.pt")["history"]
        points = history["frechet_distance/last"][
            1 : -1 if config.for_optimizer(name).settle else None
        ]
        steps, distances = zip(*points, strict=True)
        times = [dict(history[SECONDS])[step] for step in steps]
        axes.plot(times, distances, "o-", markersize=3, color=colour(name), label=name)
    axes.set(xlabel="seconds of training", ylabel="Fréchet distance", xlim=0, ylim=0)
    axes.legend(frameon=False)
    save_figure(figure, picture)
