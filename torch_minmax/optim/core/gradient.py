"""Methods that step along a direction, plainly or through a base optimiser."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ...constraints import Box
from ...errors import GameWarning, check_number
from ...groups import Group, Params
from ...oracle.game import Game
from .base import Base, BaseRunner
from .optimizer import MinMaxOptimizer


class GradientMethod(MinMaxOptimizer):
    """The base's settings, such as ``betas``, live in our groups and its state in our ``state``.

    So schedulers and checkpoints see one optimiser, and the base holds nothing of its own.
    """

    def __init__(
        self, params: Params, settings: dict[str, Any], base: Base | None, **switches: bool
    ) -> None:
        check_number("lr", settings["lr"])
        self._base = None if base is None else BaseRunner(base, settings["lr"])
        super().__init__(params, settings, **switches)
        if self._base is not None:
            inherited = {
                k: v
                for k, v in self._base.optimizer.defaults.items()
                if k not in ("lr", "maximize")
            }
            if clash := inherited.keys() & settings.keys():
                raise ValueError(f"base has its own setting {clash.pop()!r}: use another base")
            for each in (self.defaults, *self.param_groups):
                each.update({**inherited, **each})

    def _descend(self, game: Game, direction: Tensor) -> None:
        """Step against ``direction`` from the current parameters, and project."""
        self._step_freely(game, direction)
        if game.domain.constrained:
            game.move(game.domain.project(game.position()))

    def _step_freely(self, game: Game, direction: Tensor) -> None:
        game.require_finite(direction, "the loss or the update direction")
        rate = game.layout.per_group("lr")
        if self._base is None:
            game.move(game.position() - rate * direction)
        else:
            assert self._backup is not None
            self._base.step(game, direction, self.param_groups, self.state, self._backup)

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        constraint = self.param_groups[-1].get("constraint")
        adaptive = self._base is not None and not isinstance(self._base.optimizer, torch.optim.SGD)
        if adaptive and constraint is not None and not isinstance(constraint, Box):
            warnings.warn(
                "a base that rescales each entry, followed by a projection, can settle away from "
                "the solution unless the set is a Box: use base=None or SGD for this constraint",
                GameWarning,
                stacklevel=2,
            )

    def _base_settings(self) -> set[str]:
        return set() if self._base is None else set(self._base.optimizer.defaults)

    def _identity(self) -> str:
        base = "" if self._base is None else f" with base {type(self._base.optimizer).__name__}"
        return super()._identity() + base

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_base": self._base}
