"""The optimistic gradient method."""

from typing import Any

import torch
from torch import Tensor

from ..groups import Params
from .core.adapter import Base
from .core.optimizer import MinMaxOptimizer
from .core.step import Step


class OptimisticGradient(MinMaxOptimizer):
    """``z ← P(z − lr (2 u − u_previous))``, where ``u`` is ``ξ`` or the base's update for it.

    It costs one gradient, and converges on monotone games if ``lr < 1 / (2L)``. The first step
    takes ``u_previous = u``, so it is an ordinary step and not a doubled one.

    Args:
        params: one or more groups for each player; see ``players``.
        lr: the step size.
        base: a ``torch.optim`` class, or a ``functools.partial`` of one. ``base=Adam`` is
            optimistic Adam.

    Daskalakis, Ilyas, Syrgkanis and Zeng (2018), *Training GANs with Optimism*.
    """

    _moves_weights = True

    def __init__(
        self, params: Params, lr: float, base: Base | None = None, **switches: Any
    ) -> None:
        super().__init__(params, {"lr": lr}, base, **switches)

    def _direction(self, step: Step) -> Tensor:
        return step.game.evaluate().value

    def _descend(self, step: Step, direction: Tensor) -> None:
        game = step.game
        start, rate = game.position(), game.layout.per_group("lr")
        step.descend(step.allowed(direction))
        update, known = direction, None
        if any(step.bases):
            # Per unit of rate, so that a schedule scales both terms.
            update = torch.nan_to_num((start - game.position()) / rate, 0.0, 0.0, 0.0)
            if any(isinstance(lr, Tensor) or lr == 0 for lr in game.layout.settings("lr")):
                known = 1.0 * (rate > 0)  # 0 / 0 is no update, so the next step is like a first
        memory = step.memory
        change = memory.get("known", 1.0) * rate * (update - memory.get("update", update))
        game.move(game.domain.project(game.position() - change))
        memory.update(update=update, known=known)
