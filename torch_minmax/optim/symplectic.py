"""Symplectic gradient adjustment."""

from typing import Any

import torch
from torch import Tensor

from ..errors import check_count, check_number
from ..groups import Params
from .core.adapter import Base
from .core.optimizer import MinMaxOptimizer, Needs
from .core.schedule import Schedule
from .core.step import Step


class SymplecticGradient(MinMaxOptimizer):
    """``z ← z − lr (ξ + gamma Aᵀξ)``, with ``A = (J − Jᵀ) / 2`` the rotating part of the game.

    It costs about five gradients. Unlike ``ConsensusOpt`` it leaves potential games alone, so it
    adds no attraction to their maxima.

    Args:
        params: one or more groups for each player; see ``players``.
        lr: the step size.
        gamma: the weight of the adjustment (the paper's λ). Groups may set their own.
        base: a ``torch.optim`` class, or a ``functools.partial`` of one, to apply the direction.
        every: adjust only steps 0, ``every``, …, by ``every`` times as much.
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
        every: int = 1,
        *,
        align: bool = False,
        **switches: Any,
    ) -> None:
        check_number("gamma", gamma)
        check_count("every", every)
        settings = {"lr": lr, "gamma": gamma, "every": every, "align": align}
        super().__init__(params, settings, base, **switches)

    def _schedule(self) -> Schedule:
        return Schedule(self.state, self._stats, self._setting("every"))

    def _needs(self) -> Needs:
        return Needs(jacobian=True, skips=self._schedule().skips())

    def _direction(self, step: Step) -> Tensor:
        game = step.game
        schedule = self._schedule()
        if not schedule.is_due(game):
            return schedule.uncorrected(game.evaluate().value)
        here = game.evaluate(derivatives=True)
        field = here.value
        grad_h = here.transposed(field)
        adjustment = (grad_h - here.product(field)) / 2
        game.finite.require("a second derivative", adjustment)
        if self._setting("align"):
            adjustment *= torch.sign((field @ grad_h) * (adjustment @ grad_h) / len(field) + 0.1)
        return schedule.corrected(game, field, game.layout.scale_(adjustment, "gamma"))

    def _descend(self, step: Step, direction: Tensor) -> None:
        super()._descend(step, direction)
        self._schedule().advance(step.game)
