"""Simultaneous gradient descent-ascent, the baseline."""

from typing import Any

from torch import Tensor

from ..groups import Params
from .core.adapter import Base
from .core.optimizer import MinMaxOptimizer
from .core.step import Step


class GDA(MinMaxOptimizer):
    """``z ← P(z − lr ξ)``, with ``ξ`` the players' own gradients.

    It costs one gradient, converges on strongly monotone games, and spirals outwards on
    bilinear ones.

    Args:
        params: one or more groups for each player; see ``players``.
        lr: the step size.
        base: a ``torch.optim`` class, or a ``functools.partial`` of one, to apply the direction.

    >>> import torch
    >>> from torch_minmax import players
    >>> x, y = torch.ones((), requires_grad=True), torch.ones((), requires_grad=True)
    >>> _ = GDA(players(x, y), lr=0.5).step(lambda: x * y)
    >>> x.item(), y.item()
    (0.5, 1.5)
    """

    def __init__(
        self, params: Params, lr: float, base: Base | None = None, **switches: Any
    ) -> None:
        super().__init__(params, {"lr": lr}, base, **switches)

    def _direction(self, step: Step) -> Tensor:
        return step.game.evaluate().value
