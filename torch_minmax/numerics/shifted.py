"""The unconstrained second-order subproblem: ``(J + σI) d = −F`` with ``σ = weight · ‖d‖``."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .krylov import Arnoldi
from .taylor_model import Step, TaylorModel, norm, require_finite

_MAX_SOLVES = 100


def search_shift(
    solve: Callable[[float], Tensor], weight: float, guess: float, tolerance: float
) -> tuple[float, Tensor]:
    """A shift within a relative ``tolerance`` of ``weight · ‖solve(shift)‖``, and its solution.

    This is a bracketed secant search on ``log σ − log(weight ‖d‖)`` against ``log σ``. The slope
    is between 1 and 2 if ``J`` is monotone. If not, the function still goes from negative to
    positive, and its poles point downwards, so a bracket always holds a root.
    """
    low, high, slope = -math.inf, math.inf, 1.5
    at, previous = math.log(guess), None
    for attempt in range(_MAX_SOLVES):
        shift = math.exp(at)
        solution = solve(shift)
        length = norm(solution)
        if length == 0:
            break
        excess = at - math.log(weight) - math.log(length) if math.isfinite(length) else -10.0
        low, high = (low, at) if excess > 0 else (at, high)
        if math.isfinite(length) and min(abs(excess), high - low) <= tolerance:
            break
        if previous is not None and at != previous[0]:
            slope = max((excess - previous[1]) / (at - previous[0]), 0.5)
        previous = at, excess
        at = min(max(at - excess / slope, -700.0), 700.0)
        stalling = attempt > 8 and attempt % 2 == 0
        if math.isfinite(high - low) and (stalling or not low < at < high):
            at = (low + high) / 2
    return shift, solution


class DenseShifted:
    """Solves by factorising the Jacobian, once for each shift that is tried."""

    def __init__(self, model: TaylorModel) -> None:
        self.model = model
        self.jacobian = model.matrix()
        self.size = norm(self.jacobian) / math.sqrt(len(self.jacobian))
        require_finite(self.size)

    def solve(self, weight: float, tolerance: float) -> Step:
        field, eps = self.model.value, self.model.epsilon

        def solve(shift: float) -> Tensor:
            shifted = self.jacobian.clone()
            shifted.diagonal().add_(min(shift, torch.finfo(field.dtype).max))
            solution: Tensor = torch.linalg.solve_ex(shifted, -field).result
            return solution

        guess = _upper_shift(weight, norm(field))
        shift, move = search_shift(solve, weight, guess, max(tolerance, 4 * eps))
        error = norm(field + self.jacobian @ move + shift * move)
        return _step(self.model, move, weight, shift, error, self.size)


class KrylovShifted:
    """Solves in one Arnoldi basis, which grows on demand and is kept between weights."""

    def __init__(self, model: TaylorModel, limit: int | None) -> None:
        self.model = model
        self.space = Arnoldi(model.product, -model.value, limit)
        self.space.grow()

    def solve(self, weight: float, tolerance: float) -> Step:
        space, eps = self.space, self.model.epsilon
        shift = _upper_shift(weight, space.length)
        while True:
            shift, coordinates = search_shift(
                lambda shift: space.solve(shift)[0], weight, shift, max(tolerance / 4, 1e-15)
            )
            error = space.solve(shift)[1]
            goal = tolerance * shift * norm(coordinates) + eps * space.length
            if error <= goal or space.exhausted:
                size = float(space.hessenberg.abs().max())
                return _step(self.model, space.expand(coordinates), weight, shift, error, size)
            space.grow()
            shift = _upper_shift(weight, space.length)


def _upper_shift(weight: float, field_norm: float) -> float:
    """The shift for ``J = 0``. No monotone ``J`` gives a larger one."""
    return math.sqrt(weight) * math.sqrt(field_norm)


def _step(
    model: TaylorModel, move: Tensor, weight: float, shift: float, error: float, size: float
) -> Step:
    length = norm(move)
    noise = model.epsilon * (norm(model.value) + size * (norm(model.point) + length))
    # Whatever the search left of σ = weight · ‖d‖ is part of the subproblem's residual.
    mismatch = abs(shift - weight * length) * length
    return Step(model.point + move, move, shift, 0.0, error + mismatch, noise)
