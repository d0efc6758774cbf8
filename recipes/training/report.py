"""A finished run's plots."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torch_minmax.logger import open_writer

from ..output import save_figure
from ..plots import CARD, as_image, colour, log_scale, panels, phase_portrait, picture
from .monitor import APPLIED_RATE, FIELD_NORM, FIXED_FIELD_NORM, MOVEMENT, Monitor
from .summary import leading

_BESIDE: Any = {"loc": "outside right center", "fontsize": 8, "handlelength": 1, "frameon": False}
_NAMES = {
    FIELD_NORM: "‖ξ‖",
    FIXED_FIELD_NORM: "‖ξ‖ of a fixed sample",
    MOVEMENT: "sample movement",
    APPLIED_RATE: "rate applied, with any brake",
}
_COLUMNS = 3


def plot(runs: list[Monitor], folder: Path) -> None:
    """Save the figures, and put small forms of them at the top of TensorBoard."""
    if not (runs := [run for run in runs if run.measures()]):
        return
    _plot_curves(runs, folder)
    cards = {"curves": _card(runs)}
    if all(run.samples for run in runs):
        save_figure(_over_time(runs), folder / "samples.png")
        cards["samples"] = _side_by_side(runs)
    if all(run.portrait and run.portrait.path for run in runs):
        cards["paths"] = _phase_portraits(runs, folder)
    with open_writer(runs[0].folder) as writer:
        for name, each in cards.items():
            writer.add_image(f"0 Who converges/{runs[0].title} {name}", as_image(each))


def plot_seeds(runs: list[Monitor], folder: Path) -> None:
    """The medians and ranges over several seeds. In TensorBoard, they come before each seed's."""
    if runs := [run for run in runs if run.measures()]:
        _plot_curves(runs, folder)
        with open_writer(runs[0].folder) as writer:
            writer.add_image(f"0 Who converges/{runs[0].title} all seeds", as_image(_card(runs)))


def _plot_curves(runs: list[Monitor], folder: Path) -> None:
    """Every measure, what may explain it, and the rate. ``runs`` may hold several seeds."""
    tags = list({f"{name}/last": None for run in runs for name in run.measures()})
    causes = [x for x in (FIXED_FIELD_NORM, MOVEMENT) if any(x in run.history for run in runs)]
    tags += [*(causes or [FIELD_NORM]), APPLIED_RATE]
    figure, axes = panels(math.ceil(len(tags) / _COLUMNS), _COLUMNS, (4.2, 3.6))
    for panel, tag in zip(axes, tags, strict=False):
        _curves(panel, runs, tag, averages=True)
    for panel in axes[len(tags) :]:
        panel.set_axis_off()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    save_figure(figure, folder / "curves.png")


def _card(runs: list[Monitor]) -> Any:
    """The leading measure, over a strip with the rate."""
    names = leading(runs[0])
    card, (panel, strip) = panels(2, 1, (CARD[0], CARD[1] / 2), sharex=True, height_ratios=[3, 1])
    _curves(panel, runs, f"{names[-1 if runs[0].rises(names[-1]) else 0]}/last", averages=False)
    _curves(strip, runs, APPLIED_RATE, averages=False)
    lines, labels = panel.get_legend_handles_labels()
    card.legend(lines, [*map(_wrapped, labels)], **_BESIDE)
    panel.title.set_fontsize(9)
    strip.set_title("")
    strip.minorticks_off()
    strip.set_ylabel("rate", fontsize=7)
    for each in (panel, strip):
        each.tick_params(which="both", labelsize=7)
    panel.set_xlabel(None)
    strip.set_xlabel(strip.get_xlabel(), fontsize=7, labelpad=0)
    return card


def _curves(panel: Any, runs: list[Monitor], tag: str, averages: bool) -> None:
    name, first = tag.removesuffix("/last"), runs[0]
    for label in {run.label: None for run in runs}:
        seeds, own = [x for x in runs if x.label == label], colour(label)
        places, values = _aligned(seeds, tag)
        if places:
            marker = "o" if len(places) == 1 else None
            panel.plot(places, np.nanmedian(values, 0), color=own, marker=marker, label=label)
        if places and len(seeds) > 1:
            bounds = np.nanmin(values, 0), np.nanmax(values, 0)
            panel.fill_between(places, *bounds, color=own, alpha=0.2, linewidth=0)
        places, values = _aligned(seeds, f"{name}/average") if averages else ([], [])
        if places:
            panel.plot(places, np.nanmedian(values, 0), ":", color=own, linewidth=0.8)
    has_no_negative = panel.dataLim.ymin >= 0
    if averages:
        panel.plot([], [], ":", color="0.4", label="moving average")
    if name in first.real_scores and averages:
        panel.axhline(first.real_scores[name], color="0.4", linestyle="--", label="real data")
    if (config := first.config).decay:
        panel.axvspan(
            config.constant_until(), config.length(), color="0.92", label="the rate falls", zorder=0
        )
    if has_no_negative and not first.rises(name):
        log_scale(panel)
    # A measure's name may hold dollar signs, which are not to be read as a formula.
    panel.set_title(_NAMES.get(tag, name.replace("_", " ")), parse_math=False)
    panel.set_xlabel("seconds of training" if config.seconds else "step")


def _aligned(seeds: list[Monitor], tag: str) -> tuple[list[float], list[Any]]:
    """Each seed's values at the steps or seconds where the longest has one. NaN past its end."""
    curves = [
        ([run.position(step) for step, _ in points], [value for _, value in points])
        for run in seeds
        if (points := run.history.get(tag))
    ]
    if seeds[0].config.seconds:  # each seed's last step overruns them a little
        curves = [([min(x, seeds[0].config.length()) for x in at], own) for at, own in curves]
    places = max((at for at, _ in curves), key=max, default=[])
    return places, [np.interp(places, at, own, right=np.nan) for at, own in curves]


def _over_time(runs: list[Monitor]) -> Any:
    """A column for each optimiser, and a row for each time."""
    rows = max(len(run.samples) for run in runs)
    figure, axes = panels(rows, len(runs), (2.0, 2.1))
    for panel in axes:
        panel.set(xticks=[], yticks=[], frame_on=False)
    for run, column in zip(runs, axes.reshape(rows, -1).T, strict=True):
        column[0].set_title(_wrapped(run.label), fontsize=11)
        for panel, (step, samples) in zip(column, run.samples.items(), strict=False):
            config, position = run.config, run.position(step)
            falling = (
                ", falling rate" if config.decay and position > config.constant_until() else ""
            )
            when = f"{position:,.1f} s" if config.seconds else f"step {step:,}"
            panel.set_xlabel(when + falling, fontsize=9, labelpad=1)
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
    """Save the paths one by one, and return a figure of them all."""
    paths = {run.label: run.portrait.path for run in runs if run.portrait}
    assert runs[0].portrait
    field, title = runs[0].portrait.field, runs[0].title.removesuffix("-GAN")
    reach = 3 * max(math.hypot(*paths[runs[0].label][0]), 0.1)
    figure, axes = panels(1, len(runs), (3.0, 3.2))
    for index, run in enumerate(runs):
        phase_portrait(axes[index], field, {run.label: paths[run.label]}, reach)
        axes[index].set_title(run.label)
    save_figure(figure, folder / "phase.png")
    for run, strip in zip(runs, as_image(figure).chunk(len(runs), dim=2), strict=True):
        with open_writer(run.folder) as writer:
            writer.add_image("phase_portraits", strip)
            if run is runs[0]:
                together, (panel,) = panels(1, 1, CARD)
                farthest = max(abs(x) for path in paths.values() for point in path for x in point)
                phase_portrait(panel, field, paths, min(1.05 * farthest + 0.01, 1e100))
                panel.set(xlabel=None, ylabel=None, xticks=[], yticks=[])
                together.legend(**_BESIDE)
                writer.add_image(f"1 Last iterate/{title} paths", as_image(together))
    return together
