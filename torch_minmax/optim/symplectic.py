"""Symplectic gradient adjustment."""

import torch
from torch import Tensor

from ..errors import check_number
from ..groups import Params
from ..oracle.game import Game
from .core.base import Base
from .core.direct import DirectMethod


class SymplecticGradient(DirectMethod):
    """``z ← z − lr (ξ + gamma Aᵀξ)``, with ``A = (J − Jᵀ) / 2`` the rotating part of the game.

    It costs about five gradients. Unlike ``ConsensusOpt`` it leaves potential games alone, so it
    adds no attraction to their maxima.

    Args:
        params: one or more groups for each player; see ``players``.
        lr: the step size.
        gamma: the weight of the adjustment (the paper's λ). Groups may set their own.
        base: a ``torch.optim`` class, or a ``functools.partial`` of one, to apply the direction.
        align: give the adjustment the sign of ``⟨ξ, ∇H⟩ ⟨Aᵀξ, ∇H⟩ / n + 1/10``, so that it points
            towards stable fixed points and away from unstable ones.

    Balduzzi et al. (2018), *The Mechanics of n-Player Differentiable Games*.
    """

    _takes_constraints = False
    _group_settings = ("lr", "gamma")

    def __init__(
        self,
        params: Params,
        lr: float,
        gamma: float = 1.0,
        base: Base | None = None,
        *,
        align: bool = False,
        **switches: bool,
    ) -> None:
        check_number("gamma", gamma)
        super().__init__(params, {"lr": lr, "gamma": gamma, "align": align}, base, **switches)

    def _direction(self, game: Game) -> Tensor:
        here = game.evaluate(derivatives=True)
        field = here.value
        slope = here.transposed(field)
        adjustment = (slope - here.product(field)) / 2
        if self._setting("align"):
            adjustment *= torch.sign((field @ slope) * (adjustment @ slope) / len(field) + 0.1)
        return field + game.layout.per_group("gamma") * adjustment
