"""The cubic-regularised Newton method for saddle points, CRN-SPP."""

import math
from typing import Any

from torch import Tensor

from ..errors import check_number
from ..groups import Params
from ..numerics.model import norm
from ..oracle.game import Game
from .core.taylor import TaylorMethod

_MAX_TRIES = 30


class CubicNewton(TaylorMethod):
    """Newton's method with a cubic term for each player. One step is::

        d solves  F + J d + γ (‖dx‖ dx, ‖dy‖ dy) = 0,  shrinking γ until γ (‖dx‖ + ‖dy‖) <= μ
        z ← whichever of z + d and z + α d has the smaller ‖F‖

    It assumes a strongly monotone game without constraints, and converges quadratically near the
    solution. A step costs three gradients and one subproblem for each ``γ`` tried.

    Args:
        params: one or more groups for each player; see ``players``.
        gamma: the first ``γ`` tried. The paper's is ``L₂ μ² / (2 L₁²)``.
        modulus: ``μ``, the strong monotonicity. Without it, ``γ`` shrinks until the cubic terms'
            gradient is at most ``‖F‖ / 2``, which also makes ``d`` a descent direction for
            ``‖F‖``, or until ``z + d`` halves ``‖F‖``. Then ``α`` is halved until ``‖F‖`` falls.
        shrink: the factor on ``γ`` (the paper's ``ρ``).
        short_step: ``α``.
        options: ``lr``, ``subproblem_tol``, ``max_products`` and ``dense_limit``.

    Huang, Zhang and Zhang's method, as Algorithm 3 of Ostroukhov, Kamalov, Dvurechensky and
    Gasnikov (2022), *Tensor methods for strongly convex strongly concave saddle point problems and
    strongly monotone variational inequalities*.
    """

    _takes_constraints = False

    def __init__(
        self,
        params: Params,
        gamma: float = 1.0,
        *,
        modulus: float | None = None,
        shrink: float = 0.25,
        short_step: float = 0.25,
        **options: Any,
    ) -> None:
        check_number("gamma", gamma, positive=True)
        if modulus is not None:
            check_number("modulus", modulus, positive=True)
        check_number("shrink", shrink, positive=True, at_most=0.9)
        check_number("short_step", short_step, positive=True, at_most=1)
        settings = {"gamma": gamma, "modulus": modulus, "shrink": shrink, "short_step": short_step}
        super().__init__(params, settings, **options)

    def _advance(self, game: Game, start: Tensor) -> Tensor:
        settings = map(self._setting, ("gamma", "modulus", "shrink", "short_step"))
        return cubic_newton_step(self, game, start, *settings)


def cubic_newton_step(
    method: TaylorMethod,
    game: Game,
    start: Tensor,
    gamma: float,
    modulus: float | None,
    shrink: float = 0.25,
    short_step: float = 0.25,
) -> Tensor:
    """One iteration of Algorithm 3, with ``method``'s field and subproblem settings."""
    centre = method._model(game, start, derivatives=True)
    blocks = [game.layout.mask(player) for player in game.layout.active_players]
    solver = method._subproblem(game, centre, 2, blocks)
    here, shift = norm(centre.value), math.inf

    def merit(point: Tensor) -> float:
        return norm(method._model(game, point).value)

    for _ in range(_MAX_TRIES):
        step = solver.solve(gamma, method._tolerance())
        lengths = [norm(block * step.move) for block in blocks]
        if modulus is not None:
            small = gamma * sum(lengths) <= modulus
        else:
            small = gamma * sum(x**2 for x in lengths) <= here / 2 or merit(step.point) <= here / 2
        # On a monotone game the shift falls at least as √γ. If not, shrinking on is of no use.
        if small or not step.meets(1 / 4) or step.shift > shift * shrink**0.25:
            break
        gamma, shift = gamma * shrink, step.shift
    best, least = step.point, merit(step.point)
    for _ in range(_MAX_TRIES):
        short = start + short_step * step.move
        if (found := merit(short)) < least:
            best, least = short, found
        if least < here or (small and modulus is not None):
            method._report(step, small and step.meets(1 / 4))
            return best
        if here <= 64 * step.noise:
            break
        short_step /= 2
    method._report(step, here <= 64 * step.noise)
    return start
