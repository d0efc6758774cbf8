"""Competitive gradient descent."""

import warnings
from functools import partial

from torch import Tensor

from ..errors import SubproblemWarning, check_count, check_number
from ..groups import Params
from ..numerics.coupled import solve_coupled
from ..numerics.krylov import gmres
from ..numerics.model import norm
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
        subproblem_tol: the linear system's residual, relative to the right-hand side that
            GMRES is given.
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

        tolerance = max(self._setting("subproblem_tol"), game.layout.epsilon)
        field, limit = here.value, self._setting("max_products")
        if len(everyone) == 2:
            upper, lower = (partial(response, player) for player in everyone)
            first = game.layout.mask(everyone[0]) * field
            x, y, residual = solve_coupled(upper, lower, first, field - first, tolerance, limit)
            direction = x + y
        else:
            length = norm(field) or 1.0
            direction, residual = gmres(
                lambda u: sum((response(player, u) for player in everyone), u),
                field,
                tolerance * length,
                limit,
            )
            residual /= length
        self._report(residual <= tolerance + 8 * game.layout.epsilon)
        return direction

    def _report(self, solved: bool) -> None:
        self._stats["subproblem_solved"] = solved
        if not solved:
            warnings.warn(
                "CompetitiveGradient did not solve its linear system: "
                "lower lr, or raise max_products or subproblem_tol",
                SubproblemWarning,
                stacklevel=2,
            )
