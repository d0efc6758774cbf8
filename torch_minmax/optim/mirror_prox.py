"""Nemirovski's Mirror Prox."""

from typing import Any

import torch
from torch import Tensor

from ..constraints import Simplex
from ..errors import check_choice
from ..groups import Group, Params
from ..oracle.game import Game
from .core.optimizer import MinMaxOptimizer, Needs
from .core.step import Step


class MirrorProx(MinMaxOptimizer):
    """``ẑ = prox(z, lr ξ(z))``, ``z ← prox(z, lr ξ(ẑ))``, averaging the ``ẑ``.

    On a monotone game with ``lr <= 1 / L``, the gap of ``iterate("average")`` falls as ``1 / T``.
    It costs two gradients. In Euclidean geometry the iterates are those of ``ExtraGradient``.

    Args:
        params: one or more groups for each player; see ``players``.
        lr: the step size.
        geometry: ``"euclidean"``, or ``"entropy"`` for multiplicative updates, which needs a
            ``Simplex`` constraint and a positive start. Groups may set their own.

    Equations 15 and 16 of Bullins and Lai (2022), *Higher-order methods for convex-concave
    min-max optimization and monotone variational inequalities*.
    """

    _takes_base = False
    _group_settings = ("lr", "geometry")

    def __init__(
        self, params: Params, lr: float, *, geometry: str = "euclidean", **switches: Any
    ) -> None:
        super().__init__(params, {"lr": lr, "geometry": geometry}, **switches)

    def _needs(self) -> Needs:
        return Needs(repeats=True)

    def _iterate(self, step: Step) -> None:
        game = step.game

        def field(point: Tensor) -> Tensor:
            return game.layout.clipped(game.model(point, derivatives=False).value)

        start, rate = game.position(), game.layout.per_group("lr")
        middle = _prox(game, start, rate * field(start))
        game.move(_prox(game, start, rate * field(middle)))
        step.memory.add_to_average(middle, 1.0)

    def _check_group(self, group: Group) -> None:
        check_choice("geometry", geometry := group["geometry"], ("euclidean", "entropy"))
        own = group.get("constraint")
        if geometry == "entropy" and not (isinstance(own, Simplex) and own.is_standard):
            raise ValueError("entropy geometry needs a simplex: give the group a plain Simplex()")


def _prox(game: Game, point: Tensor, push: Tensor) -> Tensor:
    """``argmin ⟨push, u⟩ + D(u, point)`` over the set, with each group's Bregman divergence."""
    result = game.domain.project(point - push)
    for group, span, _ in game.layout.spans:
        if group["geometry"] == "entropy":
            if (point[span] <= 0).any():
                raise ValueError(
                    "entropy geometry cannot move an entry that is 0 or less: "
                    "start inside the simplex, as at the uniform point"
                )
            weights = torch.softmax(point[span].log() - push[span], 0)
            # An entry that underflowed to 0 could never grow back.
            result[span] = weights.clamp(min=torch.finfo(group["params"][0].dtype).tiny)
    return result
