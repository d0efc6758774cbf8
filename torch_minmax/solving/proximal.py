"""The proximal-point method, which converges on a continuous monotone field with a solution.

Solodov and Svaiter (1999), *A hybrid approximate extragradient-proximal point algorithm using the
enlargement of a maximal monotone operator*, with Newton's method for the inner problem.
"""

from dataclasses import replace

from torch import Tensor

from ..numerics.taylor_model import norm
from .batches import length
from .newton import line_search
from .normal_map import NormalMap, Probe
from .problem import Iterates, Linearisation

_ERROR = 0.7  # what an inner solve may leave, as a share of the pull
_INNER_STEPS, _BISECTIONS = 12, 40
_BRACKET_DIGITS = 0.75  # bisection ends once its bounds agree in this share of the dtype's digits


def proximal(
    equation: NormalMap, start: Linearisation, pull: float, max_violations: int
) -> Iterates:
    """The pull towards the centre weakens after an easy inner solve, and grows after a failure.

    It gives up once ``max_violations`` of its moves have shown that the field is not monotone.
    """
    equation = replace(equation, pull=pull, centre=start.point)
    probe, violations = equation.begin(start), 0
    while 1e-100 < equation.pull < 1e100 and violations < max_violations:
        found, steps = _inner_solve(equation, equation.known(probe.model, probe.normal))
        if found is None:
            equation = replace(equation, pull=8 * equation.pull)
            if steps <= 1:  # the guess of the active constraints may be at fault
                probe = equation.begin(probe.model)
        else:
            move = found.model.point - probe.model.point
            change = found.model.value - probe.model.value
            violations += float(move @ change) < -1e-2 * float(move.abs() @ change.abs())
            probe = found
            centre = probe.model.point - equation.units**2 * probe.residual / equation.pull
            relief = 10 if steps <= 2 else 3 if steps <= 5 else 1
            equation = replace(equation, pull=equation.pull / relief, centre=centre)
        yield probe.model


def _inner_solve(equation: NormalMap, probe: Probe) -> tuple[Probe | None, int]:
    units = equation.units
    for steps in range(1, _INNER_STEPS + 1):
        direction = equation.direction(probe, 1e-2, equation.problem.unsolved)
        if direction.isnan().any():
            break
        ceiling = length(units * probe.residual)
        if (found := _turning_point(equation, probe, direction, float(ceiling))) is None:
            found, moved = line_search(equation, probe, direction, units, ceiling)
            if not moved:
                break
        probe, pull = found, equation.pull * norm((found.model.point - equation.centre) / units)
        if norm(units * probe.residual) <= _ERROR * pull:
            return probe, steps
    return None, steps


def _turning_point(
    equation: NormalMap, probe: Probe, direction: Tensor, ceiling: float
) -> Probe | None:
    """The full step, or if that overshoots, where the field turns against ``direction``.

    For a gradient that is the minimum along the line. It lies in the steep part of a field that is
    flat on both sides, where the residual's norm gives no guidance.
    """
    first = float(probe.residual @ direction)
    if equation.problem.domain.constrained or first >= 0:
        return None
    low, high, share = 0.0, 1.0, 1.0
    for _ in range(_BISECTIONS):
        trial = equation.probe(probe.outside + share * direction)
        slope = float(trial.residual @ direction)
        if norm(equation.units * trial.residual) <= ceiling / 2 or abs(slope) <= -first / 20:
            return trial
        low, high = (share, high) if slope < 0 else (low, share)
        if high - low <= equation.problem.epsilon**_BRACKET_DIGITS * high:
            return trial
        share = (low + high) / 2 if low else high / 8
    return None
