"""Perseus-restart, for strongly monotone games."""

import math
from typing import Any

from torch import Tensor

from ...errors import check_choice, check_number
from ...groups import Params
from ...oracle.game import Game
from .perseus import Perseus


class RestartedPerseus(Perseus):
    """``Perseus`` started again from its own output. One ``step`` is one inner iteration.

    ``restart="average"`` converges linearly from anywhere. It restarts from the average after
    ``⌈(2^(p+1) (5p − 2) / p! · L D^(p−1) / μ)^(2/(p+1))⌉`` iterations, which halves the squared
    distance to the solution. ``restart="last"`` restarts from the last iterate at every step, and
    converges with order ``(p + 1) / 2`` near the solution.

    Args:
        params: one or more groups for each player; see ``players``.
        order: 1, 2 or 3.
        lipschitz: ``L``, as in ``Perseus``.
        restart: ``"average"`` or ``"last"``.
        modulus: ``μ``, the strong monotonicity. Needed for ``"average"``.
        diameter: ``D``, the set's diameter or a bound on the distance to the solution. Needed
            for ``"average"``.
        options: ``lr``, ``subproblem_tol``, ``max_products`` and ``dense_limit``.

    Lin and Jordan (2023), *Perseus: A Simple and Optimal High-Order Method for Variational
    Inequalities*, Algorithm 2.
    """

    def __init__(
        self,
        params: Params,
        order: int,
        lipschitz: float,
        *,
        restart: str = "last",
        modulus: float | None = None,
        diameter: float | None = None,
        **options: Any,
    ) -> None:
        check_choice("restart", restart, ("average", "last"))
        check_number("lipschitz", lipschitz, positive=True)
        if restart == "average":
            check_number("modulus", modulus, positive=True)
            check_number("diameter", diameter, positive=True)
        super().__init__(params, order, lipschitz, **options)
        self._add_settings(restart=restart, modulus=modulus, diameter=diameter)

    def _advance(self, game: Game, start: Tensor) -> Tensor:
        point = super()._advance(game, start)
        memory = self._memory(game.layout)
        done = memory.get("inner_steps", 0) + 1
        self._stats["restarted"] = restarted = done >= self._period()
        memory.update(inner_steps=0 if restarted else done)
        if not restarted:
            return point
        memory.update(offset=None, total_weight=None)
        return point if self._setting("restart") == "last" else memory.get("average")

    def _period(self) -> int:
        if self._setting("restart") == "last":
            return 1
        p, lipschitz, modulus, diameter = map(
            self._setting, ("order", "lipschitz", "modulus", "diameter")
        )
        constant = 2 ** (p + 1) * (5 * p - 2) / math.factorial(p)
        return math.ceil((constant * lipschitz * diameter ** (p - 1) / modulus) ** (2 / (p + 1)))
