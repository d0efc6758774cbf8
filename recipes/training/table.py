"""The table with which a run ends, and the verdicts in it."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

_HEADINGS = ["Game", "Optimiser", "Verdict", "Seconds", "Start -> end (worst at a constant rate)"]


def verdict(errors: Sequence[float], *, solvable: bool) -> str:
    """From the errors that were measured along a run. ``solvable`` says that they can reach 0."""
    first, last, late = errors[0], errors[-1], errors[(len(errors) - 1) // 2 :]
    if not solvable:
        return "improved" if last < first else "no better"
    if max(errors[-1 - len(errors) // 10 :]) <= first / 10:
        return "converged"
    if len(errors) > 5 and max(errors[-3:]) < min(errors[:-3]) and last < 0.9 * late[0]:
        return "improving"  # whatever came before, it ends on its three best measures
    rise = sum(max(after - before, 0) for before, after in pairwise(late))
    fall = rise + late[0] - last
    to_and_fro = min(rise, fall) > max(rise, fall) / 3 and rise > last / 100
    if last > 2 * first or (last > first and rise > fall and not to_and_fro):
        return "diverged"
    if to_and_fro:
        return "cycled" if max(late) > first / 3 else "levelled off"
    return "improving" if last < 0.99 * late[0] else "stalled"


def table(summaries: Sequence[dict[str, Any]]) -> str:
    rows, failures = [_HEADINGS], []
    for summary in summaries:
        for name, run in summary["runs"].items():
            seconds = f"{run['seconds_in_steps']:.1f}"
            rows.append([summary["game"], run["label"], run["verdict"], seconds, _measures(run)])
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
