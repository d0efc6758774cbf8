"""The one training loop."""

import contextlib
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from tqdm import tqdm

from torch_minmax import NonFiniteError, compile_losses, moving_average
from torch_minmax.logger import step_scalars
from torch_minmax.oracle.ranks import world_size

from ..config.loading import ALTERNATING
from ..config.schema import GanConfig
from . import checkpoint, optimizers
from .monitor import Monitor
from .task import FIELD_NORM, History, Task


class Training:
    """One optimiser on one task, resumed from its checkpoint if there is one."""

    def __init__(
        self, task: Task, config: GanConfig, name: str, settings: dict[str, Any], folder: Path
    ) -> None:
        self.task, self.config, self.name, self.folder = task, config, name, folder
        self.rank = dist.get_rank() if world_size() > 1 else 0
        torch.manual_seed(config.seed)
        task.build()
        self.optimizer = optimizers.build(name, settings, task.generator, task.discriminator)
        self.rates = [group["lr"] for group in self.optimizer.param_groups]
        self.average = moving_average(task.judged(), config.average)
        self.closure = _closures(task, name == ALTERNATING, config.compile)
        self.fresh = settings.get("sample") == "fresh"
        self.step, self.seconds, self.failure = 0, 0.0, ""
        self.history: History = {}
        if (folder / "checkpoint.pt").exists():
            self._load(checkpoint.load(folder / "checkpoint.pt"))

    def run(self) -> None:
        """Train to ``config.steps``, or until a step is not finite."""
        config, monitor = self.config, None
        with contextlib.ExitStack() as stack:
            if self.rank == 0:
                monitor = Monitor(self.task, self.folder, self.history, self.step and self.step + 1)
                stack.callback(monitor.close)
                if self.step == 0:
                    monitor.measure(0, self.average.module)
            bar = stack.enter_context(
                tqdm(
                    desc=self.name,
                    initial=self.step,
                    total=config.steps,
                    disable=self.rank > 0,
                    mininterval=0.5,
                )
            )
            try:
                while self.step < config.steps:
                    self._iteration(monitor, bar)
            except NonFiniteError as error:
                self.failure = f"diverged at step {self.step + 1}: {error}"

    def _iteration(self, monitor: Monitor | None, bar: Any) -> None:
        config = self.config
        left = (config.steps - self.step) / (config.decay * config.steps) if config.decay else 1
        for group, rate in zip(self.optimizer.param_groups, self.rates, strict=True):
            group["lr"] = rate * min(left, 1)
        closure = self._fresh_losses if self.fresh else self.closure(*self._batch())
        began = time.perf_counter()
        losses = self.optimizer.step(closure)
        self.seconds += time.perf_counter() - began
        self.average.update_parameters(self.task.judged())

        step = self.step + 1
        log, measure, save = (
            step % every == 0 or step == config.steps
            for every in (config.log_every, config.measure_every, config.checkpoint_every)
        )
        values = step_scalars(self.optimizer, losses) if log or save else {}
        self.step = step
        bar.update()
        if monitor is None:
            return
        if log:
            monitor.record(step, {**values, "cost/seconds_per_step": self.seconds / step})
            bar.set_postfix(field_norm=values[FIELD_NORM], refresh=False)
        if measure:
            with torch.random.fork_rng(devices=[]):
                monitor.measure(step, self.average.module, final=step == config.steps)
        if save:
            monitor.writer.flush()
            checkpoint.save(self.folder / "checkpoint.pt", self._contents())

    def _batch(self) -> list[torch.Tensor]:
        """Every rank draws the whole batch and takes its share, so one random state serves all."""
        return [tensor.chunk(world_size())[self.rank] for tensor in self.task.batch()]

    def _fresh_losses(self) -> Any:
        return self.task.losses(*self._batch())

    def _stateful(self) -> dict[str, Any]:
        return {
            "generator": self.task.generator,
            "discriminator": self.task.discriminator,
            "average": self.average,
            "optimizer": self.optimizer,
        }

    def _contents(self) -> dict[str, Any]:
        states = {name: part.state_dict() for name, part in self._stateful().items()}
        progress = {"step": self.step, "seconds": self.seconds, "history": self.history}
        return {**states, **progress, "random": torch.get_rng_state()}

    def _load(self, contents: dict[str, Any]) -> None:
        for name, part in self._stateful().items():
            part.load_state_dict(contents[name])
        self.step, self.seconds = contents["step"], contents["seconds"]
        self.history = contents["history"]
        torch.set_rng_state(contents["random"])


def _closures(task: Task, alternating: bool, compiled: bool) -> Callable[..., Any]:
    """A function from a batch to what the optimiser's ``step`` takes."""
    if alternating:
        options: Any = {"cpp_wrapper": True}
        own_loss = (
            torch.compile(task.own_loss, dynamic=False, options=options)
            if compiled
            else task.own_loss
        )
        return lambda *batch: lambda player: own_loss(player, *batch)
    if compiled:
        return compile_losses(task.losses, task.generator, task.discriminator).closure
    return lambda *batch: partial(task.losses, *batch)
