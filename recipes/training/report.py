"""A finished run's summary and plots."""

import math
from pathlib import Path
from typing import Any

from torch_minmax.logger import open_writer
from torch_minmax.problems import dirac

from ..output import save_figure
from ..plots import CARD, COLOURS, as_image, log_scale, panels, phase_portrait, picture
from .monitor import FIELD_NORM, FIXED_FIELD_NORM, MOVEMENT, Monitor
from .table import verdict

_RISING = ("modes", "within_3_deviations")  # every other leading measure is better when lower
_BESIDE: Any = {"loc": "outside right center", "fontsize": 8, "handlelength": 1, "frameon": False}
_NAMES = {FIELD_NORM: "‖ξ‖", FIXED_FIELD_NORM: "‖ξ‖ of a fixed sample", MOVEMENT: "sample movement"}


def summarise(run: Monitor, steps: int, seconds: float, failure: str | None) -> dict[str, Any]:
    history, falls = run.history, run.config.constant_until()
    worst = {}
    for name in _leading(run):
        held = [x for step, x in history[f"{name}/last"] if falls / 2 <= step <= falls]
        worst[name] = (min if name in _RISING else max)(held, default=None)
    return {
        "status": failure or "finished",
        "verdict": "diverged" if failure else _verdict(run),
        "label": run.label,
        "steps": steps,
        "seconds_in_steps": seconds,
        "peak_field_norm": max((value for _, value in history.get(FIELD_NORM, [])), default=None),
        "start": {tag: points[0][1] for tag, points in history.items() if points[0][0] == 0},
        "worst_at_constant_rate": worst,
        "end": {tag: points[-1][1] for tag, points in history.items()},
    }


def _leading(run: Monitor) -> list[str]:
    """The measures that real data has a score on, or else the first."""
    names = [tag.removesuffix("/last") for tag in run.history if tag.endswith("/last")]
    return [name for name in run.real_scores if name in names] or names[:1]


def _verdict(run: Monitor) -> str:
    if not (names := _leading(run)):
        return "not measured"
    series = [[value for _, value in run.history[f"{name}/last"]] for name in names]
    if all(name in _RISING and name in run.real_scores for name in names):
        best = [run.real_scores[name] for name in names]
        shortfalls = [[1 - x / top for x in each] for each, top in zip(series, best, strict=True)]
        return verdict([max(each) for each in zip(*shortfalls, strict=True)], solvable=True)
    return verdict(series[0], solvable=not run.real_scores)


def plot(runs: list[Monitor], folder: Path) -> None:
    """Save the figures, and put small forms of them at the top of TensorBoard."""
    if not (runs := [run for run in runs if _leading(run)]):
        return
    tags = [f"{name}/last" for name in _leading(runs[0])]
    causes = [tag for tag in (FIXED_FIELD_NORM, MOVEMENT) if tag in runs[0].history]
    figure, axes = panels(1, len(tags) + max(len(causes), 1), (4.2, 3.8))
    for panel, tag in zip(axes, [*tags, *(causes or [FIELD_NORM])], strict=True):
        _curves(panel, runs, tag, averages=True)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    save_figure(figure, folder / "curves.png")

    card, (panel,) = panels(1, 1, CARD)
    _curves(panel, runs, tags[-1] if tags[-1].startswith(_RISING) else tags[0], averages=False)
    lines, labels = panel.get_legend_handles_labels()
    card.legend(lines, [*map(_wrapped, labels)], **_BESIDE)
    panel.tick_params(labelsize=8)
    panel.set_xlabel(None)
    cards = {"curves": card}
    if all(run.samples for run in runs):
        save_figure(_over_time(runs), folder / "samples.png")
        cards["samples"] = _side_by_side(runs)
    if runs[0].config.recipe == "dirac" and "x/last" in runs[0].history:
        cards["paths"] = _phase_portraits(runs, folder)
    with open_writer(runs[0].folder) as writer:
        for name, each in cards.items():
            writer.add_image(f"0 Who converges/{runs[0].title} {name}", as_image(each))


def _curves(panel: Any, runs: list[Monitor], tag: str, averages: bool) -> None:
    name = tag.removesuffix("/last")
    for index, run in enumerate(runs):
        colour = COLOURS[index % len(COLOURS)]
        if points := run.history.get(tag):
            panel.plot(*zip(*points, strict=True), color=colour, label=run.label)
        if averages and (points := run.history.get(f"{name}/average")):
            panel.plot(*zip(*points, strict=True), ":", color=colour, linewidth=0.8)
    if averages:
        panel.plot([], [], ":", color="0.4", label="moving average")
    if name in runs[0].real_scores and averages:
        panel.axhline(runs[0].real_scores[name], color="0.4", linestyle="--", label="real data")
    if (config := runs[0].config).decay:
        panel.axvspan(config.constant_until(), config.steps, color="0.92", label="the rate falls")
    if name not in _RISING:
        log_scale(panel)
    panel.set(title=_NAMES.get(tag, name.replace("_", " ")), xlabel="step")


def _over_time(runs: list[Monitor]) -> Any:
    """A column for each optimiser, and a row for each time."""
    rows = max(len(run.samples) for run in runs)
    figure, axes = panels(rows, len(runs), (2.0, 2.1))
    for panel in axes:
        panel.set(xticks=[], yticks=[], frame_on=False)
    for run, column in zip(runs, axes.reshape(rows, -1).T, strict=True):
        column[0].set_title(_wrapped(run.label), fontsize=11)
        for panel, (step, samples) in zip(column, run.samples.items(), strict=False):
            falling = ", falling rate" if step > run.config.constant_until() else ""
            panel.set_xlabel(f"step {step:,}{falling}", fontsize=9, labelpad=1)
            _show(panel, run, samples)
    return figure


def _side_by_side(runs: list[Monitor]) -> Any:
    columns = min(len(runs), 3)
    rows = math.ceil(len(runs) / columns)
    figure, axes = panels(rows, columns, (CARD[0] / columns, CARD[1] / rows))
    for panel in axes:
        panel.set_axis_off()
    for panel, run in zip(axes, runs, strict=False):
        panel.set_title(_wrapped(run.label), fontsize=7.5, pad=1)
        _show(panel, run, run.samples[max(run.samples)])
    return figure


def _wrapped(label: str) -> str:
    return label.replace(" (", "\n(")


def _show(panel: Any, run: Monitor, samples: Any) -> None:
    fewer = samples[:16] if samples.dim() == 4 else samples
    panel.imshow(picture(fewer, run.real).permute(1, 2, 0).numpy())


def _phase_portraits(runs: list[Monitor], folder: Path) -> Any:
    """Save the Dirac-GAN's paths one by one, and return a figure of them all."""
    paths = {}
    for run in runs:
        pairs = zip(run.history["x/last"], run.history["y/last"], strict=True)
        paths[run.label] = [(x, y) for (_, x), (_, y) in pairs]
    reach = 3 * max(math.hypot(*paths[runs[0].label][0]), 0.1)
    figure, axes = panels(1, len(runs), (3.0, 3.2))
    for index, run in enumerate(runs):
        phase_portrait(axes[index], dirac, {run.label: paths[run.label]}, reach, first_colour=index)
        axes[index].set_title(run.label)
    save_figure(figure, folder / "phase.png")
    for run, strip in zip(runs, as_image(figure).chunk(len(runs), dim=2), strict=True):
        with open_writer(run.folder) as writer:
            writer.add_image("phase_portraits", strip)
            if run is runs[0]:
                together, (panel,) = panels(1, 1, CARD)
                farthest = max(abs(x) for path in paths.values() for point in path for x in point)
                phase_portrait(panel, dirac, paths, min(1.05 * farthest + 0.01, 1e100))
                panel.set(xlabel=None, ylabel=None, xticks=[], yticks=[])
                together.legend(**_BESIDE)
                writer.add_image("1 Last iterate/Dirac paths", as_image(together))
    return together
