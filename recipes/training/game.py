"""A script's game, as ``Run.start`` was told of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from . import buffers, random_state
from .clock import Clock
from .monitor import Monitor


@dataclass
class Game:
    networks: tuple[nn.Module, nn.Module]
    losses: Callable[..., Any]
    batch: Callable[[], tuple[Tensor, ...]]
    measured: nn.Module
    average: Any  # of ``measured``
    prepare: Callable[[nn.Module], None] | None
    device: torch.device

    def on_a_batch(self) -> Any:
        return self.losses(*(x.to(self.device) for x in self.batch()))

    def follow(self, pull: float) -> None:
        """Update the average, and move the weights that share of the way towards it."""
        self.average.update_parameters(self.measured)
        if pull:
            weights = [p.detach() for p in self.measured.parameters()]
            torch._foreach_lerp_(weights, list(self.average.parameters()), pull)
        if pull == 1 and self.prepare:
            self.prepare(self.measured)

    def measure(self, monitor: Monitor, clock: Clock) -> None:
        """On copies, and with the random state put back, so that the training is not changed."""
        with random_state.forked(self.device):
            last, average = buffers.copy_of(self.measured), self.average.module
            buffers.refit_spectral_norm(average)
            if monitor.sample and not self.prepare:
                buffers.refit_batch_norm(average, monitor.sample)
            for which, module in {"last": last, "average": average}.items():
                with torch.no_grad():
                    if self.prepare:
                        self.prepare(module)
                    monitor.measure(which, module.eval(), clock.step, clock.seconds)
                module.train()
            monitor.measure_game(*self.networks, self.on_a_batch, clock.step)
