"""Making the gradient small on a convex-concave game that is not strongly so."""

import math
from typing import Any

from torch import Tensor

from ..errors import check_number
from ..groups import Params
from ..numerics.model import Model, norm
from ..oracle.game import Game
from .hybrid_newton import HybridNewton


class GradientNormNewton(HybridNewton):
    """``HybridNewton`` on ``F(z) + μ (z − z₁)`` with ``μ = ε / (4R)``, then a tensor step.

    It finds a point with ``‖F‖ <= ε`` on a monotone game without constraints. The paper's
    stopping threshold ``ε′`` does not scale correctly with the objective, so the closing step
    comes when the measured ``‖F‖`` is at most ``ε``, and is kept only if it lowers ``‖F‖``.
    After it, ``stats["finished"]`` is true and steps change nothing.

    Args:
        params: one or more groups for each player; see ``players``.
        order: 2 or 3.
        lipschitz: ``L_p``, as in ``HigherOrderMirrorProx``.
        tol: ``ε``.
        radius: ``R``, a bound on the distance from the start ``z₁`` to a solution.
        field_lipschitz: ``L₁``, the Lipschitz constant of the field.
        options: ``jacobian_lipschitz`` and the other options of ``HybridNewton``.

    Ostroukhov, Kamalov, Dvurechensky and Gasnikov (2022), *Tensor methods for strongly convex
    strongly concave saddle point problems and strongly monotone variational inequalities*,
    Algorithm 5.
    """

    def __init__(
        self,
        params: Params,
        order: int,
        lipschitz: float,
        *,
        tol: float,
        radius: float,
        field_lipschitz: float,
        **options: Any,
    ) -> None:
        for name, value in {
            "tol": tol,
            "radius": radius,
            "field_lipschitz": field_lipschitz,
        }.items():
            check_number(name, value, positive=True)
        modulus = tol / (4 * radius)
        options.update(modulus=modulus, radius=radius, field_lipschitz=field_lipschitz + modulus)
        super().__init__(params, order, lipschitz, **options)
        self._add_settings(tol=tol)

    def _model(self, game: Game, point: Tensor, *, derivatives: bool = False) -> Model:
        plain = game.model(point, derivatives=derivatives)
        return plain.pulled(self._setting("modulus"), self._memory(game.layout).get("origin"))

    def _advance(self, game: Game, start: Tensor) -> Tensor:
        memory = self._memory(game.layout)
        here = norm(game.model(start, derivatives=False).value)
        self._stats["finished"] = finished = here <= self._setting("tol")
        closed = memory.get("finished")
        memory.update(origin=memory.get("origin", start), finished=finished)
        if not finished:
            return super()._advance(game, start)
        return start if closed else self._tensor_step(game, start, here)

    def _tensor_step(self, game: Game, start: Tensor, here: float) -> Tensor:
        """Solve the Taylor model of ``F`` with ``M √2^(p−1) / (p+1)! ‖d‖^(p+1)`` per player."""
        p = self._setting("order")
        constant = math.sqrt(2) * p * self._setting("lipschitz")
        blocks = [game.layout.mask(player) for player in game.layout.active_players]
        solver = self._subproblem(game, game.model(start, derivatives=True), p, blocks)
        step = solver.solve(
            constant * math.sqrt(2) ** (p - 1) / math.factorial(p), self._tolerance()
        )
        self._report(step, step.meets(1 / 4))
        return step.point if norm(game.model(step.point, derivatives=False).value) < here else start
