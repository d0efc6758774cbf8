"""Fictitious play and its optimistic variant."""

from collections.abc import Iterable, Iterator

from torch import Tensor

from ..constraints import Simplex
from .game import Game, Play
from .inputs import ArrayLike
from .jumps import play_by_jumps
from .sets import Sets, best_response


def fictitious_play(
    payoff: ArrayLike,
    rounds: int,
    *,
    optimistic: bool = False,
    sets: Sets = None,
    checkpoints: Iterable[int] = (),
) -> Play:
    """Let both players best-respond, at the same time, to everything the other has played.

    With ``z = (x, y)`` the totals so far, starting from zero, and
    ``b(z) = (argmin_u uᵀAy, argmax_v xᵀAv)``, a round is ``z ← z + b(z)``, or
    ``z ← z + b(z + b(z))`` when optimistic. Ties go to the lowest index. They are exact, so
    ``0.1 + 0.2`` does not tie with ``0.3``: scale decimal payoffs to integers.

    On two simplices the arithmetic is exact on the stored entries, and an ``m × n`` game costs
    ``O(m + n)`` per change of actions rather than per round. On other sets a round costs
    ``O(mn)`` in float64. The work is done on the CPU and is not differentiable.

    The gap is ``O(1/√k)`` after ``k`` rounds for a positive diagonal payoff on simplices, and
    for smooth sets with the origin inside. It is ``O(log k / k)``, or ``O(1/k)`` with optimism,
    for smooth sets on which ``Ay`` and ``Aᵀx`` never vanish. The theorems for smooth sets assume
    a smoothness that fails where just one of those two is zero, as it can be if the sets hold the
    origin. There the tests measure the rate, and do not rely on the theorem.

    Follows sections 3.3 to 3.6 of Lai (2020), *Convergence in Min-Max Optimization*, extended
    to rectangular payoffs. The thesis starts on a smooth set from any point. Here a player to
    whom all points tie, as in the first round, takes the one with the largest first coordinate.

    Args:
        payoff: ``A``, as a tensor, an array or nested lists. The row player minimises ``xᵀAy``.
        rounds: How many rounds to play.
        optimistic: Respond to the history extended by a forecast of the next round.
        sets: ``Simplex()`` (the default), ``Ball(radius)`` or an ``Ellipsoid`` for both players,
            or a (row, column) pair of them.
        checkpoints: Round numbers after which to record the gap in ``Play.gaps``.

    Example:
        >>> play = fictitious_play([[1, 0], [0, 1]], 4)
        >>> play.x.tolist(), play.y.tolist(), play.gap.item()
        ([0.25, 0.75], [0.75, 0.25], 0.5)
    """
    game = Game(payoff, rounds, sets, checkpoints)
    if isinstance(game.row_set, Simplex) and isinstance(game.column_set, Simplex):
        return play_by_jumps(game, optimistic)
    return game.average(_moves(game, optimistic))


def _moves(game: Game, optimistic: bool) -> Iterator[tuple[Tensor, Tensor]]:
    payoff = game.payoff.double()
    row_gain, column_gain = -payoff, payoff.T

    def respond(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return (
            best_response(game.row_set, row_gain @ y),
            best_response(game.column_set, column_gain @ x),
        )

    x_total, y_total = payoff.new_zeros(payoff.shape[0]), payoff.new_zeros(payoff.shape[1])
    while True:
        x, y = respond(x_total, y_total)
        if optimistic:
            x, y = respond(x_total + x, y_total + y)
        yield x, y
        x_total += x
        y_total += y
