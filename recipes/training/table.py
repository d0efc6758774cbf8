"""The table with which a run ends."""

from collections.abc import Sequence
from typing import Any

_HEADINGS = [
    "Game",
    "Optimiser",
    "Verdict",
    "Steps",
    "Seconds",
    "Start -> end (worst at a constant rate)",
]


def table(summaries: Sequence[dict[str, Any]]) -> str:
    rows, failures = [_HEADINGS], []
    for summary in summaries:
        for name, run in summary["runs"].items():
            cost = f"{run['steps']:,}", f"{run['seconds_in_steps']:.1f}"
            rows.append([summary["game"], run["label"], run["verdict"], *cost, _measures(run)])
            failures += [f"{name} {run['status']}"] if name in summary["failed"] else []
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        [*("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows), *failures]
    )


def _measures(run: dict[str, Any]) -> str:
    """With several seeds, a figure is their median, and the range follows in brackets."""
    return ", ".join(
        f"{name.replace('_', ' ')} {_short(run['start'].get(f'{name}/last'), ranged=False)} -> "
        f"{_short(run['end'][f'{name}/last'])} ({_short(worst)})"
        for name, worst in run["worst_at_constant_rate"].items()
    )


def _short(value: Any, ranged: bool = True) -> str:
    if isinstance(value, dict):
        span = f" [{_short(value['least'])} to {_short(value['most'])}]" if ranged else ""
        return _short(value["median"]) + span
    if value is None:
        return "-"
    return f"{value:.0f}" if 10 <= abs(value) < 1e6 else f"{value:.2g}"
