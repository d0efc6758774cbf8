"""The cubic-regularised Newton step when the modulus of strong monotonicity is unknown."""

import math

from torch import Tensor

from ...numerics.taylor_model import norm
from ...oracle.game import Game
from .taylor import TaylorMethod

_MAX_TRIES = 30


def modulus_free_step(
    method: TaylorMethod, game: Game, start: Tensor, gamma: float, shrink: float, short_step: float
) -> Tensor:
    """A step that lowers ``‖F‖``, or ``start`` if none is found.

    ``γ`` shrinks until the cubic terms' gradient is at most ``‖F‖ / 2``, which makes ``d`` a
    descent direction for ``‖F‖``, or until ``z + d`` halves ``‖F‖``. Then ``α`` is halved until
    ``‖F‖`` falls.
    """
    centre = method._model(game, start, derivatives=True)
    blocks = [game.layout.mask(player) for player in game.layout.active_players]
    solver = method._subproblem(game, centre, 2, blocks)
    here, shift = norm(centre.value), math.inf

    def merit(point: Tensor) -> float:
        return norm(method._model(game, point).value)

    for _ in range(_MAX_TRIES):
        step = solver.solve(gamma, method._tolerance())
        cubic = gamma * sum(norm(block * step.move) ** 2 for block in blocks)
        small = cubic <= here / 2 or merit(step.point) <= here / 2
        # On a monotone game the shift falls at least as √γ. If not, shrinking on is of no use.
        if small or not step.meets(1 / 4) or step.shift > shift * shrink**0.25:
            break
        gamma, shift = gamma * shrink, step.shift
    best, least = step.point, merit(step.point)
    for _ in range(_MAX_TRIES):
        short = start + short_step * step.move
        if (found := merit(short)) < least:
            best, least = short, found
        if least < here:
            method._report(step, small and step.meets(1 / 4))
            return best
        if here <= 64 * step.noise:
            break
        short_step /= 2
    method._report(step, here <= 64 * step.noise)
    return start
