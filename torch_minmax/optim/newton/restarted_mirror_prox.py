"""Higher-order Mirror Prox with restarts, for strongly monotone games."""

import math
from typing import Any

from torch import Tensor

from ...errors import check_number
from ...groups import Params
from ...oracle.game import Game
from .higher_order_mirror_prox import HigherOrderMirrorProx


class RestartedMirrorProx(HigherOrderMirrorProx):
    """``HigherOrderMirrorProx`` restarted from its average. One ``step`` is one inner iteration.

    After ``i`` restarts the distance to the solution is at most ``R_i = R / 2^i``. The next comes
    after ``T_i = ⌈R_i² / 2 · (64 L / (p! μ R_i²))^(2/(p+1))⌉`` iterations. This count follows from
    the paper's equation 21; its algorithm boxes print three different ones.

    Args:
        params: one or more groups for each player; see ``players``.
        order: 1, 2 or 3.
        lipschitz: ``L``, as in ``HigherOrderMirrorProx``.
        modulus: ``μ``, the strong monotonicity.
        radius: ``R``, a bound on the distance from the start to the solution.
        options: ``lr``, ``subproblem_tol``, ``max_products`` and ``dense_limit``.

    Ostroukhov, Kamalov, Dvurechensky and Gasnikov (2022), *Tensor methods for strongly convex
    strongly concave saddle point problems and strongly monotone variational inequalities*,
    Algorithm 2.
    """

    def __init__(
        self,
        params: Params,
        order: int,
        lipschitz: float,
        *,
        modulus: float,
        radius: float,
        **options: Any,
    ) -> None:
        for name, value in {"lipschitz": lipschitz, "radius": radius, "modulus": modulus}.items():
            check_number(name, value, positive=True)
        if options.get("horizon") is not None:
            raise ValueError("the restart period assumes that γ has no cap: leave horizon out")
        super().__init__(params, order, lipschitz, **options)
        self._add_settings(modulus=modulus, radius=radius)

    def _advance(self, game: Game, start: Tensor) -> Tensor:
        point = super()._advance(game, start)
        memory = self._memory(game.layout)
        done, restarts = memory.get("inner_steps", 0) + 1, memory.get("restarts", 0)
        self._stats["restarted"] = restarted = done >= self._period(restarts)
        if not restarted:
            memory.update(inner_steps=done)
            return point
        memory.update(inner_steps=0, restarts=restarts + 1, total_weight=None)
        average: Tensor = memory.get("average")
        return average

    def _period(self, restarts: int) -> int:
        p, lipschitz, modulus = map(self._setting, ("order", "lipschitz", "modulus"))
        radius = math.ldexp(self._setting("radius"), -restarts)
        condition = 64 * lipschitz * radius ** (p - 1) / (math.factorial(p) * modulus)
        return math.ceil(condition ** (2 / (p + 1)) / 2)
