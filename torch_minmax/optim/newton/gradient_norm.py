"""Making the gradient small on a convex-concave game that is not strongly so."""

import math
from typing import Any

from torch import Tensor

from ...errors import check_number
from ...groups import Params
from ...numerics.taylor_model import TaylorModel, norm
from ...oracle.game import Game
from .hybrid_newton import HybridNewton


class GradientNormNewton(HybridNewton):
    """``HybridNewton``, then one tensor step, both on ``F_μ(z) = F(z) + μ (z − z₁)``.

    With ``μ = ε / (4R)``, it finds a point with ``‖F‖ <= ε`` on a monotone game without
    constraints. The paper's stopping threshold ``ε′`` does not scale correctly with the objective,
    so the closing step comes when the measured ``‖F‖`` is at most ``ε``, and is dropped if it
    would take ``‖F‖`` above ``ε``. After it, ``stats["finished"]`` is true and steps change
    nothing. ``HybridNewton`` is given ``L₁ + μ``, the constant of ``F_μ``, where the paper has
    ``L₁``.

    Args:
        params: one or more groups for each player; see ``players``.
        order: 2 or 3.
        lipschitz: ``L_p``, as in ``HigherOrderMirrorProx``.
        tol: ``ε``.
        radius: ``R``, a bound on the distance from the start ``z₁`` to a solution.
        field_lipschitz: ``L₁``, the Lipschitz constant of the field.
        options: ``jacobian_lipschitz``, ``shrink`` (``ρ``), ``short_step`` (``α``) and the other
            options of ``HybridNewton``.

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

    def _model(self, game: Game, point: Tensor, *, derivatives: bool = False) -> TaylorModel:
        plain = game.model(point, derivatives=derivatives)
        return plain.pulled(self._setting("modulus"), self._memory(game.layout).get("origin"))

    def _advance(self, game: Game, start: Tensor) -> Tensor:
        memory = self._memory(game.layout)
        here = norm(game.model(start, derivatives=False).value)
        finished = here <= self._setting("tol")
        self._stats.update(finished=finished, restarted=False)
        closed = memory.get("finished")
        memory.update(origin=memory.get("origin", start), finished=finished)
        if not finished:
            return super()._advance(game, start)
        if closed:
            return start
        end = self._tensor_step(game, start)
        within = norm(game.model(end, derivatives=False).value) <= self._setting("tol")
        return end if within else start

    def _tensor_step(self, game: Game, start: Tensor) -> Tensor:
        """Solve the Taylor model of ``F_μ`` with ``M √2^(p−1) / (p+1)! ‖d‖^(p+1)`` per player."""
        p = self._setting("order")
        constant = math.sqrt(2) * p * self._setting("lipschitz")  # M
        weight = constant * math.sqrt(2) ** (p - 1) / math.factorial(p)
        blocks = [game.layout.mask(player) for player in game.layout.active_players]
        solver = self._subproblem(game, self._model(game, start, derivatives=True), p, blocks)
        step = solver.solve(weight, self._tolerance())
        self._report(step, step.meets(1 / 4))
        return step.point
