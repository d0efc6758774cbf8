"""Nesterov's dual extrapolation."""

from typing import Any

from ..groups import Params
from .core.optimizer import MinMaxOptimizer, Needs
from .core.step import Step


class DualExtrapolation(MinMaxOptimizer):
    """``v = P(x₀ + lr s)``, ``x = P(v − lr ξ(v))``, ``s ← s − ξ(x)``.

    On a monotone game with ``lr <= 1 / L``, the gap of ``iterate("average")`` falls as ``1 / T``.
    It costs three gradients, one of them only for the losses and ``field_norm`` at the last
    iterate. The parameters hold ``x``.

    Args:
        params: one or more groups for each player; see ``players``.
        lr: the step size (the paper's ``1 / β``).

    Nesterov (2007), as given in section 2.2 of Lin and Jordan (2023), *Perseus: A Simple and
    Optimal High-Order Method for Variational Inequalities*.
    """

    _takes_base = False

    def __init__(self, params: Params, lr: float, **switches: Any) -> None:
        super().__init__(params, {"lr": lr}, **switches)

    def _needs(self) -> Needs:
        return Needs(repeats=True)

    def _iterate(self, step: Step) -> None:
        game = step.game
        memory, rate = step.memory, game.layout.per_group("lr")
        # x₀ + lr s is kept relative to the parameters, so that edits to them carry over.
        dual = game.position() + memory.get("offset", 0.0)
        game.evaluate()  # for the losses and field_norm at the last iterate
        centre = game.model(game.domain.project(dual), derivatives=False)
        point = game.domain.project(centre.point - rate * game.layout.clipped(centre.value))
        dual = dual - rate * game.layout.clipped(game.model(point, derivatives=False).value)
        memory.update(offset=dual - point)
        memory.add_to_average(point, 1.0)
