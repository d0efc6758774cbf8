"""Newton's method on the normal map, with a line search that tolerates setbacks."""

from collections import deque
from collections.abc import Iterator

from torch import Tensor

from ..numerics.taylor_model import norm
from .normal_map import NormalMap, Probe
from .problem import Local

_MEMORY, _MAX_STEPS = 4, 200


def newton(equation: NormalMap, start: Local, patience: int = 12) -> Iterator[Local]:
    """It ends where the derivative is singular, or when the residual has stopped falling."""
    probe = record = equation.begin(start)
    if probe.local is not start:
        yield probe.local
    recent, waited, tolerance = deque([3 * probe.residual], _MEMORY), 0, 1e-3
    for _ in range(_MAX_STEPS):
        direction = equation.direction(probe, tolerance)
        if direction is None:
            return
        factors = equation.systems.factors
        weights = equation.units if factors is None else factors.rows
        ceiling = max(norm(weights * each) for each in recent)
        found = line_search(equation, probe, direction, weights, ceiling)
        if found is None:
            return
        before, after = (norm(weights * each.residual) for each in (probe, found))
        tolerance = max(min((after / (before or 1.0)) ** 2, 1e-2), 1e-6)
        probe, waited = found, waited + 1
        recent.append(probe.residual)
        yield probe.local
        if after < 0.9 * norm(weights * record.residual):
            record, waited = probe, 0
        if waited >= patience:
            return


def line_search(
    equation: NormalMap, probe: Probe, direction: Tensor, weights: Tensor, ceiling: float
) -> Probe | None:
    """A point along ``direction`` whose weighted residual is a little below ``ceiling``."""
    # A flat field calls for an enormous step, which is taken only if it clearly pays.
    reach = 10 * max(float(probe.outside.abs().max()), 1.0) / (float(direction.abs().max()) or 1.0)
    length, shortest, here = 1.0, 1e-6 * min(reach, 1.0), norm(weights * probe.residual)
    while length > shortest:
        trial = equation.probe(probe.outside + length * direction)
        bar = ceiling * (1 - length / 100) if length <= reach else here / 4
        if trial.local.finite and norm(weights * trial.residual) <= bar:
            return trial
        length = min(length / (2 if length > 0.2 else 4), reach)
    return None
