"""Competitive gradient descent."""

import warnings

from torch import Tensor

from ..errors import SubproblemWarning, check_count, check_number
from ..groups import Params
from ..numerics.krylov import Arnoldi
from ..numerics.model import Operator
from ..oracle.game import Game
from .core.base import Base
from .core.direct import DirectMethod


class CompetitiveGradient(DirectMethod):
    """``z ← z − lr u`` with ``(I + lr J_off) u = ξ``: the Nash step of the local bilinear game.

    ``J_off`` is the Jacobian without the players' own blocks. With two players, the second is
    eliminated and GMRES solves for the first, at two block products for each iteration. On
    bilinear games it converges for every ``lr``.

    Args:
        params: one or more groups for each player; see ``players``.
        lr: the step size.
        base: a ``torch.optim`` class, or a ``functools.partial`` of one, to apply ``u``.
        subproblem_tol: the linear system's residual, relative to its right-hand side.
        max_products: the most GMRES iterations; by default 32 to 512, fewer on larger models.

    Schäfer and Anandkumar (2019), *Competitive Gradient Descent*.
    """

    _takes_constraints = False

    def __init__(
        self,
        params: Params,
        lr: float,
        base: Base | None = None,
        *,
        subproblem_tol: float = 1e-6,
        max_products: int | None = None,
        **switches: bool,
    ) -> None:
        check_number("subproblem_tol", subproblem_tol, at_most=1)
        if max_products is not None:
            check_count("max_products", max_products)
        settings = {"lr": lr, "subproblem_tol": subproblem_tol, "max_products": max_products}
        super().__init__(params, settings, base, **switches)

    def _direction(self, game: Game) -> Tensor:
        here, rate = game.evaluate(derivatives=True), game.layout.per_group("lr")
        everyone = game.layout.active_players

        def response(player: int, vector: Tensor) -> Tensor:
            """One player's rows of ``J_off lr vector``."""
            others = [other for other in everyone if other != player]
            return here.product(rate * vector, source=others, target=[player])

        if len(everyone) != 2:
            space = self._space(lambda u: sum((response(i, u) for i in everyone), u), here.value)
            return space.expand(self._solve(game, space))
        first, second = everyone
        mine, replies = game.layout.mask(first), []

        def eliminated(vector: Tensor) -> Tensor:
            replies.append(response(second, vector))
            return vector - response(first, replies[-1])

        space = self._space(eliminated, mine * here.value - response(first, here.value))
        weights = self._solve(game, space)
        # The reply to the solution is the same sum of the replies to the basis: no new product.
        reply = sum(w * each for w, each in zip(weights.tolist(), replies, strict=True))
        return space.expand(weights) + (1 - mine) * here.value - reply

    def _space(self, operator: Operator, target: Tensor) -> Arnoldi:
        return Arnoldi(operator, target, self._setting("max_products"))

    def _solve(self, game: Game, space: Arnoldi) -> Tensor:
        tolerance = max(self._setting("subproblem_tol"), game.layout.epsilon)
        coordinates, residual = space.reach(tolerance * space.length)
        solved = residual <= (tolerance + 8 * game.layout.epsilon) * space.length
        self._stats["subproblem_solved"] = solved
        if not solved:
            warnings.warn(
                "CompetitiveGradient did not solve its linear system: "
                "lower lr, or raise max_products or subproblem_tol",
                SubproblemWarning,
                stacklevel=2,
            )
        return coordinates
