"""Hamiltonian gradient descent for nonconvex games, which leaves strict max-min points."""

from typing import Any

import torch
from torch import Tensor

from ..errors import check_choice, check_count
from ..groups import Params
from ..numerics.krylov import Arnoldi
from ..oracle.evaluation import Evaluation
from ..oracle.game import Game
from .core.adapter import Base
from .core.optimizer import MinMaxOptimizer, Needs
from .core.step import Step


class SignedHGD(MinMaxOptimizer):
    """``z ← z − lr α ∇H``, where ``H = ‖ξ‖² / 2`` and ``α = ±1``.

    It descends ``H`` near strict min-max points and climbs it near strict max-min points. At other
    critical points the default rule promises nothing: it can converge to the origin of
    ``x²/2 + y²``, where the maximiser is at a minimum. ``rule="eigenvalues"`` leaves those too,
    if ``max_products`` steps find the negative eigenvalue.

    Args:
        params: one or more groups for each player; see ``players``.
        lr: the step size.
        base: a ``torch.optim`` class, or a ``functools.partial`` of one, to apply the direction.
        rule: ``"sign"`` takes ``α = sign ⟨ξ, ∇H⟩``, at no extra cost. ``"eigenvalues"`` takes
            ``α = 1`` only if no player's own Hessian has a negative eigenvalue.
        max_products: Lanczos steps for each player's smallest eigenvalue.

    Lai (2020), *Convergence in Min-Max Optimization*, section 4.8. The thesis multiplies
    ``⟨ξ, ∇H⟩`` by ``⟨Aᵀξ, ∇H⟩``, which can be negative on strictly convex-concave games, so that
    factor is left out. A tie, as on bilinear games, descends.
    """

    _takes_constraints = False

    def __init__(
        self,
        params: Params,
        lr: float,
        base: Base | None = None,
        *,
        rule: str = "sign",
        max_products: int = 16,
        **switches: Any,
    ) -> None:
        check_choice("rule", rule, ("sign", "eigenvalues"))
        check_count("max_products", max_products)
        settings = {"lr": lr, "rule": rule, "max_products": max_products}
        super().__init__(params, settings, base, **switches)

    def _needs(self) -> Needs:
        return Needs(jacobian=True)

    def _direction(self, step: Step) -> Tensor:
        game = step.game
        here = game.evaluate(derivatives=True)
        field, grad_h = here.value, here.transposed(here.value)
        game.finite.require("a second derivative", grad_h)
        field_norm = torch.linalg.vector_norm(field)
        tie = 16 * game.layout.epsilon * torch.linalg.vector_norm(grad_h)
        if self._setting("rule") == "sign":
            climb = field @ grad_h < -tie * field_norm
        else:
            game.finite.verify()
            least = min(self._curvature(game, here, i) for i in game.layout.active_players)
            climb = least * field_norm < -tie
        self._stats["sign"] = sign = torch.where(climb, -1, 1)
        return sign * grad_h

    def _curvature(self, game: Game, here: Evaluation, player: int) -> float:
        """An upper estimate of the smallest eigenvalue of a player's own Hessian."""
        # A generator of its own: the same on every rank, and the user's draws are left alone.
        noise = torch.randn(
            len(here.value), generator=torch.Generator().manual_seed(0), device="cpu"
        )
        mask = game.layout.mask(player)
        size = min(self._setting("max_products"), int(mask.count_nonzero()))
        space = Arnoldi(lambda u: here.product(u, [player], [player]), mask * noise.to(mask), size)
        space.grow(size)
        values = space.symmetric_spectrum()
        return float(values[0] + 16 * game.layout.epsilon * values.abs().max())
