"""A finished run in figures: its summary, and its curves as a table."""

import csv
import io
import statistics
from collections import Counter
from pathlib import Path
from typing import Any

from ..output import write_atomically
from .clock import Clock
from .monitor import FIELD_NORM, Monitor
from .verdicts import verdict

Summary = dict[str, Any]


def summarise(run: Monitor, clock: Clock, failure: str | None) -> Summary:
    history, falls = run.history, clock.now()
    if run.config.decay:
        falls = min(falls, run.config.constant_until())
    worst = {}
    for name in run.measures():
        held = [
            x for step, x in history[f"{name}/last"] if falls / 2 <= run.position(step) <= falls
        ]
        worst[name] = (min if run.rises(name) else max)(held, default=None)
    return {
        "status": failure or ("left by the script" if clock.left() else "finished"),
        "verdict": "diverged" if failure else _verdict(run),
        "label": run.label,
        "steps": clock.step,
        "seconds_in_steps": clock.seconds,
        "peak_field_norm": max((value for _, value in history.get(FIELD_NORM, [])), default=None),
        "start": {tag: points[0][1] for tag, points in history.items() if points[0][0] == 0},
        "worst_at_constant_rate": worst,
        "end": {tag: points[-1][1] for tag, points in history.items()},
    }


def over_seeds(runs: list[Summary]) -> Summary:
    """Of one optimiser's runs, with the median and the range of each figure."""

    def spread(values: list[float | None]) -> dict[str, float] | None:
        found = [x for x in values if x is not None]
        return (
            {"median": statistics.median(found), "least": min(found), "most": max(found)}
            if found
            else None
        )

    verdicts = Counter(run["verdict"] for run in runs).most_common()
    return {
        "status": next((x["status"] for x in runs if x["status"] != "finished"), "finished"),
        "verdict": ", ".join(f"{count} {name}" for name, count in verdicts),
        "label": runs[0]["label"],
        "steps": statistics.median_low(run["steps"] for run in runs),
        "seconds_in_steps": statistics.median(run["seconds_in_steps"] for run in runs),
        **{
            part: {
                tag: spread([run[part].get(tag) for run in runs])
                for tag in {tag: None for run in runs for tag in run[part]}
            }
            for part in ("start", "worst_at_constant_rate", "end")
        },
    }


def save_curves(runs: list[Monitor], folder: Path) -> None:
    writer = csv.writer(text := io.StringIO())
    writer.writerow(["optimizer", "seed", "tag", "step", "value"])
    for run in runs:
        for tag, points in run.history.items():
            writer.writerows([_text(run.name), run.config.seed, _text(tag), *x] for x in points)
    write_atomically(folder / "curves.csv", text.getvalue().encode())


def _text(name: str) -> str:
    """A spreadsheet would run a cell that begins as a formula does."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def leading(run: Monitor) -> list[str]:
    """The measures that real data has a score on, or else the first."""
    return [name for name in run.real_scores if name in run.measures()] or run.measures()[:1]


def _verdict(run: Monitor) -> str:
    if not (names := leading(run)):
        return "not measured"
    measures = [
        ([x for _, x in run.history[f"{name}/last"]], run.rises(name), run.real_scores.get(name))
        for name in names
    ]
    return verdict(measures)
