"""A checked match, the bookkeeping of its rounds, and the result."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .inputs import ArrayLike, per_player, positive_integer, real_tensor
from .sets import Sets, checked_set


@dataclass(frozen=True, eq=False)
class Play:
    """The outcome of repeated play, on the payoff's device and in its floating dtype.

    Attributes:
        x: The row player's average strategy.
        y: The column player's average strategy.
        gap: The duality gap ``max_v xᵀAv − min_u uᵀAy``, a scalar. It bounds the distance from
            ``xᵀAy`` to the value of the game.
        gaps: The gap of the averages after each of the ``checkpoints``, in the order given.
        regrets: The total regrets of the row and column players. The game is bilinear, so they
            sum to ``rounds * gap``.
    """

    x: Tensor
    y: Tensor
    gap: Tensor
    gaps: Tensor
    regrets: Tensor


class Game:
    """The arguments that every kind of play shares, checked and moved to the CPU."""

    def __init__(
        self, payoff: ArrayLike, rounds: int, sets: Sets, checkpoints: Iterable[int]
    ) -> None:
        given = real_tensor("payoff", payoff, ndim=2)
        self.payoff = given.cpu()
        self.rounds = positive_integer("rounds", rounds)

        row_set, column_set = per_player("sets", sets)
        self.row_set = checked_set(row_set, given.shape[0], "row")
        self.column_set = checked_set(column_set, given.shape[1], "column")

        try:
            wanted = list(checkpoints)
        except TypeError:
            raise TypeError(
                f"checkpoints is {checkpoints!r}; pass a list or range of round numbers"
            ) from None
        self._checkpoints = [positive_integer("a checkpoint", stop) for stop in wanted]
        self.stops = sorted({*self._checkpoints, self.rounds})
        if self.stops[-1] > self.rounds:
            raise ValueError(
                f"checkpoint {self.stops[-1]} is past the end; pass at most rounds={self.rounds}"
            )

        self._device = given.device
        widest = torch.float32 if given.device.type == "mps" else torch.float64
        self._dtype = given.dtype if given.is_floating_point() else widest

    def average(self, moves: Iterator[tuple[Tensor, Tensor]]) -> Play:
        """Take one pair of float64 strategies per round from ``moves`` and score the averages."""
        payoff = self.payoff.double()
        x_total, y_total = payoff.new_zeros(payoff.shape[0]), payoff.new_zeros(payoff.shape[1])
        paid, played, gaps = 0.0, 0, {}
        for stop in self.stops:
            for _ in range(stop - played):
                x, y = next(moves)
                x_total += x
                y_total += y
                paid += float(x @ payoff @ y)
            played = stop
            least = -float(self.row_set.support(-(payoff @ y_total)))
            most = float(self.column_set.support(x_total @ payoff))
            gaps[stop] = (most - least) / stop
        return self.result(
            (x_total / played).tolist(),
            (y_total / played).tolist(),
            gaps,
            regrets=(paid - least, most - paid),
        )

    def result(
        self,
        x: Sequence[float],
        y: Sequence[float],
        gaps: Mapping[int, float],
        regrets: Sequence[float],
    ) -> Play:
        """Build the result from plain numbers; ``gaps`` holds the gap at each of ``stops``."""

        def tensor(values: float | Sequence[float]) -> Tensor:
            return torch.tensor(values, dtype=self._dtype, device=self._device)

        return Play(
            x=tensor(x),
            y=tensor(y),
            gap=tensor(gaps[self.rounds]),
            gaps=tensor([gaps[stop] for stop in self._checkpoints]),
            regrets=tensor(regrets),
        )
