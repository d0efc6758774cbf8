"""Restarted Mirror Prox until Newton's method is sure to converge quadratically, then that."""

import math
from typing import Any

from torch import Tensor

from ...errors import check_choice, check_number
from ...groups import Params
from ...oracle.game import Game
from .cubic_newton import check_factors, cubic_newton_step
from .restarted_mirror_prox import RestartedMirrorProx


class HybridNewton(RestartedMirrorProx):
    """``RestartedMirrorProx`` for ``⌈log₂(L₂ R ξ / μ) + 1⌉`` restarts, then ``CubicNewton``.

    Here ``ξ = max(1, L₁ / μ)``, and ``CubicNewton`` has ``γ = L₂ μ² / (2 L₁²)``. From the switch
    on, ``‖z − z*‖`` is squared at each step, up to the factor ``L₂ ξ / μ``. It assumes a strongly
    monotone game without constraints.

    Args:
        params: one or more groups for each player; see ``players``.
        order: 2 or 3, for the first phase.
        lipschitz: ``L_p``, as in ``HigherOrderMirrorProx``.
        modulus: ``μ``, the strong monotonicity.
        radius: ``R``, a bound on the distance from the start to the solution.
        field_lipschitz: ``L₁``, the Lipschitz constant of the field.
        jacobian_lipschitz: ``L₂``, that of its Jacobian. At order 2 this is ``lipschitz``.
        shrink: ``ρ``, as in ``CubicNewton``.
        short_step: ``α``, as in ``CubicNewton``.
        options: ``lr``, ``subproblem_tol``, ``max_products`` and ``dense_limit``.

    Ostroukhov, Kamalov, Dvurechensky and Gasnikov (2022), *Tensor methods for strongly convex
    strongly concave saddle point problems and strongly monotone variational inequalities*,
    Algorithm 4.
    """

    _takes_constraints = False

    def __init__(
        self,
        params: Params,
        order: int,
        lipschitz: float,
        *,
        modulus: float,
        radius: float,
        field_lipschitz: float,
        jacobian_lipschitz: float | None = None,
        shrink: float = 0.25,
        short_step: float = 0.25,
        **options: Any,
    ) -> None:
        check_choice("order", order, (2, 3))
        if jacobian_lipschitz is None and order == 2:
            jacobian_lipschitz = lipschitz
        super().__init__(params, order, lipschitz, modulus=modulus, radius=radius, **options)
        check_number("field_lipschitz", field_lipschitz, positive=True)
        check_number("jacobian_lipschitz", jacobian_lipschitz, positive=True)
        check_factors(shrink, short_step)
        self._add_settings(field_lipschitz=field_lipschitz, jacobian_lipschitz=jacobian_lipschitz)
        self._add_settings(shrink=shrink, short_step=short_step)

    def _advance(self, game: Game, start: Tensor) -> Tensor:
        first, second, modulus, radius = map(
            self._setting, ("field_lipschitz", "jacobian_lipschitz", "modulus", "radius")
        )
        needed = math.ceil(math.log2(second * radius * max(1, first / modulus) / modulus) + 1)
        newton = self._memory(game.layout).get("restarts", 0) >= needed
        self._stats.update(newton_phase=newton, restarted=False)
        if not newton:
            return super()._advance(game, start)
        gamma = second * modulus**2 / (2 * first**2)
        shrink, short_step = self._setting("shrink"), self._setting("short_step")
        return cubic_newton_step(self, game, start, gamma, modulus, shrink, short_step)
