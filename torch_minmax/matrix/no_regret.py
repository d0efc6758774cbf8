"""Self-play between two online learners."""

import math
from collections.abc import Generator, Iterable, Iterator
from numbers import Real
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from ..constraints import Simplex
from .game import Game, Play
from .inputs import ArrayLike, per_player
from .sets import Sets, StrategySet, enclosing_ball

Method: TypeAlias = Literal["hedge", "ogd"] | None
_Learner: TypeAlias = Generator[Tensor, Tensor, None]  # yields a strategy, is sent the opponent's


def no_regret_play(
    payoff: ArrayLike,
    rounds: int,
    *,
    method: Method | tuple[Method, Method] = None,
    lr: float | tuple[float | None, float | None] | None = None,
    sets: Sets = None,
    checkpoints: Iterable[int] = (),
) -> Play:
    """Let two no-regret learners play each other, and average their strategies.

    Each starts at the centre of its set and then sees the loss vector ``ℓ``, which is ``Ay`` for
    the row player and ``−Aᵀx`` for the column player. Over ``K`` rounds with ``n`` actions:

    - ``"hedge"`` sets ``x ∝ x exp(−lr ℓ)`` on a simplex. With losses in a range of width ``W``,
      the default ``lr = √(8 ln n / K) / W`` keeps the regret below ``W √(K ln n / 2)``.
    - ``"ogd"``, online gradient descent, sets ``x = project(x − lr ℓ)``. With ``‖ℓ‖ ≤ G`` and a
      set of radius ``R``, the default ``lr = R / (G √K)`` keeps the regret below ``R G √K``.

    The gap is the sum of the regrets over ``K``. A round costs three products with the payoff,
    in float64 on the CPU, and is not differentiable.

    Follows Algorithm 1 and Theorem 2.1.1 of Lai (2020), *Convergence in Min-Max Optimization*,
    for bilinear games. The thesis leaves the choice of learners open.

    Args:
        payoff: ``A``, as a tensor, an array or nested lists. The row player minimises ``xᵀAy``.
        rounds: How many rounds to play. The default rates are tuned to this number.
        method: The learner, or a (row, column) pair. The default is ``"hedge"`` on a simplex
            and ``"ogd"`` elsewhere.
        lr: A constant rate to use instead of the default, or a (row, column) pair.
        sets: ``Simplex()`` (the default), ``Ball(radius)`` or an ``Ellipsoid`` for both players,
            or a (row, column) pair of them.
        checkpoints: Round numbers after which to record the gap in ``Play.gaps``.
    """
    game = Game(payoff, rounds, sets, checkpoints)
    methods, rates = per_player("method", method), per_player("lr", lr)
    losses = game.payoff.double()
    row = _learner(methods[0], rates[0], losses, game.row_set, game.column_set, game.rounds)
    column = _learner(methods[1], rates[1], -losses.T, game.column_set, game.row_set, game.rounds)

    def moves() -> Iterator[tuple[Tensor, Tensor]]:
        x, y = next(row), next(column)
        while True:
            yield x, y
            x, y = row.send(y), column.send(x)

    return game.average(moves())


def _hedge(steps: Tensor) -> _Learner:
    # Log-weights, because a weight that underflowed to zero could never recover.
    logits = steps.new_zeros(len(steps))
    while True:
        opponent = yield logits.softmax(0)
        logits -= steps @ opponent


def _gradient_descent(steps: Tensor, project: StrategySet, strategy: Tensor) -> _Learner:
    while True:
        opponent = yield strategy
        strategy = project(strategy - steps @ opponent)


def _learner(
    method: Method,
    lr: float | None,
    losses: Tensor,
    own: StrategySet,
    other: StrategySet,
    rounds: int,
) -> _Learner:
    """Build the learner whose loss vector is ``losses @ v`` when its opponent plays ``v``."""
    if method is None:
        method = "hedge" if isinstance(own, Simplex) else "ogd"
    if method not in ("hedge", "ogd"):
        raise ValueError(f"method is {method!r}; pass 'hedge' or 'ogd'")
    if lr is not None and not (isinstance(lr, Real) and 0 < lr < math.inf):
        raise ValueError(f"lr is {lr!r}; pass a positive finite number, or None for the default")

    if method == "hedge":
        if not isinstance(own, Simplex):
            raise ValueError(f"Hedge needs a Simplex, not {type(own).__name__}; pass method='ogd'")
        if lr is None:
            lr = _ratio(math.sqrt(8 * math.log(len(losses)) / rounds), _loss_range(losses, other))
        return _hedge(lr * losses)

    if isinstance(own, Simplex):
        # The projection ignores a loss common to all actions, so it must not shrink the rate.
        losses = losses - losses.mean(0)
    center, radius = enclosing_ball(own, len(losses))
    if lr is None:
        lr = _ratio(radius / math.sqrt(rounds), _loss_norm(losses, other))
    return _gradient_descent(lr * losses, own, center)


def _loss_range(losses: Tensor, other: StrategySet) -> float:
    """Return ``W``, the width of the range of losses that the opponent can cause."""
    highest = max(float(other.support(action)) for action in losses)
    lowest = min(-float(other.support(-action)) for action in losses)
    return highest - lowest


def _loss_norm(losses: Tensor, other: StrategySet) -> float:
    """Return ``G``, a bound on the norm of any loss vector that the opponent can cause."""
    if isinstance(other, Simplex):
        return float(losses.norm(dim=0).max())
    center, radius = enclosing_ball(other, losses.shape[1])
    return float((losses @ center).norm() + radius * torch.linalg.matrix_norm(losses, 2))


def _ratio(size: float, loss_scale: float) -> float:
    # With no difference between losses there is nothing to learn.
    return size / loss_scale if loss_scale > 0 else 0.0
