"""One word or two for how a run ended."""

from collections.abc import Sequence
from itertools import pairwise

# A measure's values along the run, whether higher is better, and what real data scores.
Measure = tuple[Sequence[float], bool, float | None]

_VERDICTS = ["diverged", "cycled", "stopped short", "improving", "converged"]  # the worst first


def verdict(measures: Sequence[Measure]) -> str:
    """A run is as good as its worst measure."""
    return min((_of_one(*each) for each in measures), key=_VERDICTS.index)


def _of_one(values: Sequence[float], rises: bool, goal: float | None) -> str:
    if goal is None and not rises and min(values) >= 0:
        goal = 0.0
    end = values[-1 - len(values) // 10 :]
    if goal is not None and all(_is_near(goal, x, values, rises) for x in end):
        return "converged"
    if goal is None:
        goal = (max if rises else min)(values)
    errors = [max(goal - x if rises else x - goal, 0) for x in values]
    first, last, late = errors[0], errors[-1], errors[2 * (len(errors) - 1) // 3 :]
    if rises:  # a generator that starts on one mode has a high share on a mode, and no merit
        first = max(errors[: (len(errors) + 1) // 2])
    if len(errors) > 5 and max(errors[-3:]) < min(errors[:-3]) and last < 0.9 * late[0]:
        return "improving"  # whatever came before, it ends on its three best measures
    rise = sum(max(after - before, 0) for before, after in pairwise(late))
    fall = rise + late[0] - last
    to_and_fro = min(rise, fall) > max(rise, fall) / 3 and rise > last / 100
    if last > 2 * first or (last > first and rise > fall and not to_and_fro):
        return "diverged"
    if to_and_fro and max(late) > first / 4:
        return "cycled"
    return "improving" if not to_and_fro and last < 0.9 * late[0] else "stopped short"


def _is_near(goal: float, value: float, values: Sequence[float], rises: bool) -> bool:
    """A count must be complete, a score within a tenth, and an error down to a hundredth."""
    if not rises:
        return value - goal <= max(values[0] - goal, 0) / 100
    is_count = all(float(x).is_integer() for x in (goal, *values))
    return value >= goal - (0 if is_count else abs(goal) / 10)
