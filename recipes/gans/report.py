"""A finished run's summary and plots."""

from pathlib import Path
from typing import Any

from ..output import save_figure
from ..plots import COLOURS, log_scale, panels
from ..table import verdict
from .task import FIELD_NORM, History, Task
from .training import Training


def summarise(training: Training) -> dict[str, Any]:
    history = training.history
    return {
        "status": training.failure or "finished",
        "verdict": _verdict(training),
        "steps": training.step,
        "seconds_in_steps": training.seconds,
        "peak_field_norm": max((value for _, value in history.get(FIELD_NORM, [])), default=None),
        "start": {tag: points[0][1] for tag, points in history.items() if points[0][0] == 0},
        "end": {tag: points[-1][1] for tag, points in history.items()},
    }


def _verdict(training: Training) -> str:
    if training.failure:
        return "diverged"
    task, history = training.task, training.history
    series = {tag[:-5]: dict(points) for tag, points in history.items() if tag.endswith("/last")}
    # A resumed run may have begun without the headline, as when it was offline.
    steps = series.get(task.headline, {})
    errors = [task.error({k: x[step] for k, x in series.items() if step in x}) for step in steps]
    return verdict(errors, solvable=task.solvable) if errors else "not measured"


def plot_curves(task: Task, histories: dict[str, History], folder: Path) -> None:
    """Each measure and ``‖ξ‖`` against steps, with one colour for each optimiser."""
    names = [*dict.fromkeys([*task.log_scale, *task.references()])]
    figure, axes = panels(1, len(names) + 1, (5.4, 3.8))
    for panel, name in zip(axes, [*names, None], strict=True):
        for index, (label, history) in enumerate(histories.items()):
            colour = COLOURS[index % len(COLOURS)]
            if points := history.get(f"{name}/last" if name else FIELD_NORM):
                panel.plot(*zip(*points, strict=True), color=colour, label=label)
            if points := history.get(f"{name}/average"):
                panel.plot(*zip(*points, strict=True), ":", color=colour, linewidth=1)
        if name in task.references():
            panel.axhline(
                task.references()[str(name)], color="0.4", linestyle="--", label="real data"
            )
        if name is None or name in task.log_scale:
            log_scale(panel)
        title = f"{name.replace('_', ' ')} (dotted: averaged iterate)" if name else "gradient norm"
        panel.set(title=title, xlabel="step")
    axes[0].legend(fontsize="small")
    save_figure(figure, folder / "curves.png")
