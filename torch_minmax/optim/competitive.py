"""Competitive gradient descent."""

import warnings
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ..errors import SubproblemWarning, check_count, check_number
from ..groups import Params
from ..numerics.krylov import gmres
from ..numerics.taylor_model import norm
from .core.adapter import Base
from .core.optimizer import MinMaxOptimizer, Needs
from .core.step import Step


class CompetitiveGradient(MinMaxOptimizer):
    """``z ← z − lr u`` with ``(I + lr J_off) u = ξ``: the Nash step of the local bilinear game.

    ``J_off`` is the Jacobian without the players' own blocks. On bilinear games it converges for
    every ``lr``. GMRES solves for ``u``, starting from one player's gradient if that lowers the
    residual. With two players, each Krylov vector then belongs to one of them, and an iteration
    costs one block product and not two.

    Args:
        params: one or more groups for each player; see ``players``.
        lr: the step size.
        base: a ``torch.optim`` class, or a ``functools.partial`` of one, to apply ``u``.
        subproblem_tol: the linear system's residual, relative to ``ξ``. Entries of both are
            weighted by ``√lr``.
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
        **switches: Any,
    ) -> None:
        check_number("subproblem_tol", subproblem_tol, at_most=1)
        if max_products is not None:
            check_count("max_products", max_products)
        settings = {"lr": lr, "subproblem_tol": subproblem_tol, "max_products": max_products}
        super().__init__(params, settings, base, **switches)

    def _needs(self) -> Needs:
        return Needs(jacobian=True)

    def _direction(self, step: Step) -> Tensor:
        game = step.game
        here, layout = game.evaluate(derivatives=True), game.layout
        game.finite.verify()  # GMRES is about to read the field
        rate, everyone = layout.per_group("lr"), layout.active_players
        scale = 1.0 if isinstance(rate, float) else _square_roots(rate)
        target, weight = scale * here.value, rate / scale

        def coupling(vector: Tensor) -> Tensor:
            """``lr J_off`` in the scaled variables: a block product for each player it reaches."""
            step, sources = weight * vector, layout.players_in(vector)
            products = [
                here.product(step, [player], [other for other in everyone if other != player])
                for player in (sources if len(everyone) > 1 else [])
            ]
            total = reduce(torch.add, products) if products else torch.zeros_like(vector)
            return total if isinstance(scale, float) else scale * total

        start = max((layout.mask(player) * target for player in everyone), key=norm)
        left, length = target - start - coupling(start), norm(target)
        if not norm(left) <= length:  # strong coupling, where this start would cost accuracy
            start, left = torch.zeros_like(target), target
        tolerance = max(self._setting("subproblem_tol"), layout.epsilon)
        rest, residual = gmres(
            coupling, left, tolerance * length, self._setting("max_products"), shift=1.0
        )
        self._report(residual <= (tolerance + 8 * layout.epsilon) * length)
        return (start + rest) / scale

    def _report(self, solved: bool) -> None:
        self._stats["subproblem_solved"] = solved
        if not solved:
            warnings.warn(
                "CompetitiveGradient did not solve its linear system: "
                "lower lr, or raise max_products or subproblem_tol",
                SubproblemWarning,
                stacklevel=2,
            )


def _square_roots(rate: Tensor) -> Tensor:
    """Scales in which a zero-sum game's coupling is skew, so that the residual bounds the error."""
    return torch.where(rate > 0, rate / rate.max(), 1.0).sqrt()
