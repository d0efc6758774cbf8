"""The cubic-regularised Newton method for saddle points, CRN-SPP."""

from typing import Any

from torch import Tensor

from ...errors import check_number
from ...groups import Params
from ...numerics.taylor_model import norm
from ...oracle.game import Game
from .modulus_free import modulus_free_step
from .taylor import TaylorMethod


class CubicNewton(TaylorMethod):
    """Newton's method with a cubic term for each player. One step is::

        d solves  F + J d + γ (‖dx‖ dx, ‖dy‖ dy) = 0,  shrinking γ until γ (‖dx‖ + ‖dy‖) <= μ
        z ← whichever of z + d and z + α d has the smaller ‖F‖

    It assumes a strongly monotone game without constraints, and converges quadratically near the
    solution. A step costs three gradients and one subproblem for each ``γ`` tried.

    Args:
        params: one or more groups for each player; see ``players``.
        gamma: the first ``γ`` tried. The paper's is ``L₂ μ² / (2 L₁²)``.
        modulus: ``μ``, the strong monotonicity. Without it, the step is this library's and
            not the paper's: ``γ`` and then ``α`` shrink until ``‖F‖`` falls.
        shrink: the factor on ``γ`` (the paper's ``ρ``), at most 0.9.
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
        check_factors(shrink, short_step)
        settings = {"gamma": gamma, "modulus": modulus, "shrink": shrink, "short_step": short_step}
        super().__init__(params, settings, **options)

    def _advance(self, game: Game, start: Tensor) -> Tensor:
        gamma, modulus, shrink, short_step = map(
            self._setting, ("gamma", "modulus", "shrink", "short_step")
        )
        if modulus is None:
            return modulus_free_step(self, game, start, gamma, shrink, short_step)
        return cubic_newton_step(self, game, start, gamma, modulus, shrink, short_step)


def check_factors(shrink: float, short_step: float) -> None:
    check_number("shrink", shrink, positive=True, at_most=0.9)
    check_number("short_step", short_step, positive=True, at_most=1)


def cubic_newton_step(
    method: TaylorMethod,
    game: Game,
    start: Tensor,
    gamma: float,
    modulus: float,
    shrink: float,
    short_step: float,
) -> Tensor:
    """One iteration of Algorithm 3, with ``method``'s field and subproblem settings."""
    centre = method._model(game, start, derivatives=True)
    blocks = [game.layout.mask(player) for player in game.layout.active_players]
    solver = method._subproblem(game, centre, 2, blocks)
    while True:
        step = solver.solve(gamma, method._tolerance())
        small = gamma * sum(norm(block * step.move) for block in blocks) <= modulus
        # With n players the left side is at most n √(γ ‖F‖), unless the game is not monotone.
        overdue = len(blocks) ** 2 * gamma * norm(centre.value) <= modulus**2
        if small or overdue or not step.meets(1 / 4):
            break
        gamma *= shrink
    method._report(step, small and step.meets(1 / 4))
    short = start + short_step * step.move
    return min(step.point, short, key=lambda point: norm(method._model(game, point).value))
