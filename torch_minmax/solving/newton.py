"""Newton's method on the normal map, with a line search that tolerates setbacks."""

from collections import deque

import torch
from torch import Tensor

from .batches import every, largest, length, or_one
from .normal_map import NormalMap, Probe
from .problem import Iterates, Linearisation

_MEMORY, _MAX_STEPS = 4, 200


def newton(
    equation: NormalMap,
    start: Linearisation,
    patience: int = 12,
    wanted: Tensor | bool = True,
    *,
    finite_only: bool = False,
) -> Iterates:
    """It leaves a problem where the derivative is singular, or the residual has stopped falling.

    With ``finite_only``, it also leaves one whose field is not finite where a step ends, as an
    entropy's is on the boundary. Creeping along there is far slower than the interior-point method.
    """
    problem = equation.problem
    problem.stepping = live = problem.unsolved & wanted
    if not live.any():
        return
    probe = equation.begin(start)
    if probe.model is not start:
        yield probe.model
    record, waited = probe.residual, problem.filled(0)
    recent, tolerance = deque([3 * probe.residual], _MEMORY), 1e-3
    for _ in range(_MAX_STEPS):
        if not (live := live & problem.unsolved & (waited < patience)).any():
            return
        direction = equation.direction(probe, tolerance, live)
        weights = equation.units if equation.systems.weights is None else equation.systems.weights
        ceiling = length(weights * torch.stack([*recent])).amax(0)
        found, live = line_search(equation, probe, direction, weights, ceiling, finite_only)
        if not live.any():
            return
        before, after = (length(weights * each.residual) for each in (probe, found))
        tolerance = max(min(float((after / or_one(before))[live].min()) ** 2, 1e-2), 1e-6)
        probe, problem.stepping = found, live
        recent.append(probe.residual)
        yield probe.model
        better = after < 0.9 * length(weights * record)
        record, waited = probe.residual.where(better, record), torch.where(better, 0, waited + 1)


def line_search(
    equation: NormalMap,
    probe: Probe,
    direction: Tensor,
    weights: Tensor,
    ceiling: Tensor,
    finite_only: bool = False,
) -> tuple[Probe, Tensor]:
    """A point along ``direction`` whose weighted residual is a little below ``ceiling``.

    The flags say for which problems there is one. The others stay where they are.
    """
    # A flat field calls for an enormous step, which is taken only if it clearly pays.
    reach = 10 * largest(probe.outside).clamp(min=1) / or_one(largest(direction))
    share, shortest = torch.ones_like(reach), 1e-6 * reach.clamp(max=1)
    here, searching = length(weights * probe.residual), every(direction.isfinite())
    found, moved = probe, torch.zeros_like(searching)
    while searching.any():
        outside = (probe.outside + share * direction).where(searching | moved, probe.outside)
        trial = equation.probe(outside)
        bar = torch.where(share <= reach, ceiling * (1 - share / 100), here / 4)
        failed = searching & ~(trial.model.finite & (length(weights * trial.residual) <= bar))
        found, moved = equation.choose(failed, probe, trial), moved | (searching & ~failed)
        share = (share / torch.where(share > 0.2, 2, 4)).minimum(reach).where(failed, share)
        searching = failed & (share > shortest) & (trial.model.finite | (not finite_only))
    return found, moved
