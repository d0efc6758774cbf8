"""The ways to train a game. Each gives its optimisers, and a function that takes one iteration."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any

from torch.optim import Adam, AdamW, Optimizer

import torch_minmax as tm

from ..timing import Action
from .games import Game


@dataclass(frozen=True)
class InTurns:
    """The usual loop: the second player, or critic, steps first, and then the other."""

    optimizer: str
    settings: dict[str, Any] = field(default_factory=dict)
    critic_rate: float = 1  # as a multiple of lr
    critic_steps: int = 1
    settle_after: int | None = None  # the rate falls as auto's does

    def start(self, game: Game) -> tuple[list[Optimizer], Action]:
        kind: Any = {
            "Adam": partial(Adam, fused=True),
            "AdamW": partial(AdamW, fused=True),
        }.get(self.optimizer) or getattr(tm, self.optimizer)
        params = [list(player.parameters()) for player in (game.first, game.second)]
        optimizers = [kind(each, **self.settings) for each in params]
        optimizers[1].param_groups[0]["lr"] *= self.critic_rate
        if self.optimizer == "AdamW":  # decay helps by holding the critic in
            optimizers[0].param_groups[0]["weight_decay"] = 0.0
        steps = count(1)

        def iterate() -> None:
            game.advance()
            if self.settle_after and (step := next(steps)) > self.settle_after:
                for each in optimizers:
                    each.param_groups[0]["lr"] *= math.sqrt((step - 1) / step)
            for player in [1] * self.critic_steps + [0]:
                optimizers[player].zero_grad()
                game.own_loss(player).backward(inputs=params[player])
                optimizers[player].step()

        return optimizers, iterate

    def timed_as(self) -> "InTurns":
        """The contender that stands for all whose iterations cost the same."""
        settings = {k: x for k, x in self.settings.items() if k not in ("lr", "betas")}
        return InTurns(self.optimizer, settings, 1, self.critic_steps)

    def faster(self, factor: float) -> "InTurns":
        settings = {**self.settings, "lr": self.settings["lr"] * factor}
        return InTurns(self.optimizer, settings, self.critic_rate, self.critic_steps)


@dataclass(frozen=True)
class Together:
    """A min-max optimiser, which moves both players in one ``step(closure)``."""

    optimizer: str
    settings: dict[str, Any]
    soap: dict[str, Any] | None = None  # the settings of an OptimisticSOAP base

    def start(self, game: Game) -> tuple[list[Optimizer], Action]:
        kind: Callable[..., Any] = getattr(tm, self.optimizer)
        base = {} if self.soap is None else {"base": partial(tm.OptimisticSOAP, **self.soap)}
        optimizer = kind(tm.players(game.first, game.second), **self.settings, **base)

        def iterate() -> None:
            game.advance()
            optimizer.step(lambda: game.losses(None))

        return [optimizer], iterate

    def timed_as(self) -> "Together":
        return self


@dataclass(frozen=True)
class Auto:
    """A min-max optimiser from its ``auto``. It notes the brake of each step in ``brakes``."""

    optimizer: str
    brakes: list[Any] = field(default_factory=list, repr=False, compare=False)

    def start(self, game: Game) -> tuple[list[Optimizer], Action]:
        optimizer = getattr(tm, self.optimizer).auto(game.first, game.second)
        self.brakes.clear()

        def iterate() -> None:
            game.advance()
            optimizer.step(lambda: game.losses(None))
            self.brakes.append(optimizer._stats["brake"])  # reading it would wait for the device

        return [optimizer], iterate

    def timed_as(self) -> "Auto":
        return self


@dataclass(frozen=True)
class Control:
    """``GDA`` over the base that ``auto`` chose, at the rates that its brake gave."""

    like: Auto

    def start(self, game: Game) -> tuple[list[Optimizer], Action]:
        chosen = getattr(tm, self.like.optimizer).auto(game.first, game.second).defaults
        own = {name: chosen[name] for name in ("betas", "optimism", "anneal_after")}
        base, brakes = partial(tm.OptimisticSOAP, **own), iter(self.like.brakes)
        optimizer = tm.GDA(tm.players(game.first, game.second), chosen["lr"], base)

        def iterate() -> None:
            game.advance()
            brake = float(next(brakes))
            for group in optimizer.param_groups:  # the schedule sets the rate anew for each step
                group["lr"] *= brake
            optimizer.step(lambda: game.losses(None))

        return [optimizer], iterate

    def timed_as(self) -> "Control":
        return self


Contender = InTurns | Together | Auto | Control


def settings_to_try(optimizer: str) -> list[InTurns]:
    def setting(lr: float, betas: tuple[float, float] = (0.0, 0.9), **critic: Any) -> InTurns:
        return InTurns(optimizer, {"lr": lr, "betas": betas}, **critic)

    return [
        *(setting(lr, (0.0, second)) for lr in (1e-3, 3e-3, 1e-2) for second in (0.9, 0.999)),
        setting(3e-4, (0.5, 0.999)),
        setting(2e-3, (0.5, 0.9)),
        setting(3e-3, critic_rate=0.25),
        setting(1e-3, critic_rate=4),
        setting(1e-3, critic_steps=5),
        setting(3e-3, (0.0, 0.99), critic_steps=3),
    ]
