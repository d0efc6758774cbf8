"""A picture of the contenders' training runs."""

from pathlib import Path

from PIL import Image

from torch_minmax.recipes.gans.task import FIELD_NORM
from torch_minmax.recipes.output import save_figure
from torch_minmax.recipes.plots import panels

from .training import Run


def compare(runs: dict[str, list[Run]], measure: str, path: Path) -> None:
    """A row for each contender: samples, then ``measure`` and ``‖ξ‖`` on all seeds."""
    seeds = [run.seed for run in next(iter(runs.values()))]
    side = 12 / (len(seeds) + 2)
    figure, axes = panels(len(runs), len(seeds) + 2, (side, side))
    rows = axes.reshape(len(runs), -1)
    for (name, each), (*pictures, scores, fields) in zip(runs.items(), rows, strict=True):
        scores.sharey(rows[0, -2])
        fields.sharey(rows[0, -1])
        pictures[0].set(ylabel=name)
        for run, picture in zip(each, pictures, strict=True):
            picture.set(xticks=[], yticks=[])
            if not run.diverged:
                picture.imshow(Image.open(run.folder / "samples_last.png"))
        for run in each:
            if not run.diverged:
                scores.plot(*zip(*run.history[f"{measure}/last"], strict=True), linewidth=1)
                fields.semilogy(*zip(*run.history[FIELD_NORM], strict=True), linewidth=0.5)
    titles = [*(f"seed {seed}" for seed in seeds), measure.replace("_", " "), "‖ξ‖"]
    for panel, title in zip(rows[0], titles, strict=True):
        panel.set(title=title)
    rows[-1, -2].set(xlabel="step")
    rows[-1, -1].set(xlabel="step")
    save_figure(figure, path)
