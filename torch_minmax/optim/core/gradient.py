"""Methods that step along a direction, plainly or through a base optimiser."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ...constraints import Box
from ...errors import GameWarning, check_number
from ...groups import Group, Params
from ...oracle.game import Game
from .optimizer import MinMaxOptimizer

Base = Callable[..., Optimizer]


class GradientMethod(MinMaxOptimizer):
    """The base's settings, such as ``betas``, live in our groups and its state in our ``state``.

    So schedulers and checkpoints see one optimiser, and the base holds nothing of its own.
    """

    def __init__(
        self, params: Params, settings: dict[str, Any], base: Base | None, **switches: bool
    ) -> None:
        check_number("lr", settings["lr"])
        self._base = None if base is None else _build(base, settings["lr"])
        super().__init__(params, settings, **switches)
        if self._base is not None:
            inherited = {
                k: v for k, v in self._base.defaults.items() if k not in ("lr", "maximize")
            }
            if clash := inherited.keys() & settings.keys():
                raise ValueError(f"base has its own setting {clash.pop()!r}: use another base")
            for settings in (self.defaults, *self.param_groups):
                settings.update({**inherited, **settings})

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
            return
        pieces = zip(
            game.layout.params, game.layout.as_gradients(direction.clone()), game.used, strict=True
        )
        gradients = {id(p): piece for p, piece, used in pieces if used}
        own = [(p, p.grad) for group in self.param_groups for p in group["params"]]
        # The direction already has each player's sign.
        self._base.param_groups = [{**group, "maximize": False} for group in self.param_groups]
        self._base.state = self.state
        game.release()
        assert self._backup is not None
        self._backup.copy_tensors()
        try:
            for p, _ in own:
                p.grad = gradients.get(id(p))
            self._base.step()
        finally:
            for p, gradient in own:
                p.grad = gradient
        # Some optimisers, such as Prodigy, keep running values in their groups.
        for group, theirs in zip(self.param_groups, self._base.param_groups, strict=True):
            group.update({k: v for k, v in theirs.items() if k != "maximize"})

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        constraint = self.param_groups[-1].get("constraint")
        adaptive = self._base is not None and not isinstance(self._base, torch.optim.SGD)
        if adaptive and constraint is not None and not isinstance(constraint, Box):
            warnings.warn(
                "a base that rescales each entry, followed by a projection, can settle away from "
                "the solution unless the set is a Box: use base=None or SGD for this constraint",
                GameWarning,
                stacklevel=2,
            )

    def _base_settings(self) -> set[str]:
        return set() if self._base is None else set(self._base.defaults)

    def _identity(self) -> str:
        base = "" if self._base is None else f" with base {type(self._base).__name__}"
        return super()._identity() + base

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_base": self._base}


def _build(base: Base, lr: float) -> Optimizer:
    """The base on a placeholder parameter. It is given our groups and state at each step."""
    if not callable(base):
        raise TypeError(
            f"base is a {type(base).__name__}: give a torch.optim class or a functools.partial "
            "of one, as in base=torch.optim.Adam"
        )
    chosen = getattr(base, "keywords", {})
    if "lr" in chosen or chosen.get("maximize"):
        raise ValueError("base sets lr or maximize: set them on the min-max optimiser's groups")
    # torch.optim leaves its faster multi-tensor code off on the CPU, where it also pays.
    faster = "foreach" in inspect.signature(base).parameters and not {"foreach", "fused"} & {
        *chosen
    }
    options = {"foreach": True} if faster else {}
    built = base([torch.zeros(1, 1, requires_grad=True)], lr=float(lr) or 1.0, **options)
    if not isinstance(built, Optimizer) or isinstance(built, torch.optim.LBFGS | MinMaxOptimizer):
        raise TypeError(
            f"base built a {type(built).__name__}: give an optimiser that steps from .grad alone, "
            "such as torch.optim.Adam"
        )
    return built
