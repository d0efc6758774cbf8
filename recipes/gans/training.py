"""The one training loop."""

import contextlib
import copy
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from torch_minmax import GDA, NonFiniteError, compile_losses, moving_average, players, spectrum
from torch_minmax.logger import step_scalars, write_spectrum

from ..config.loading import IN_TURNS
from ..config.schema import GanConfig
from ..ranks import rank, world_size
from . import checkpoint, optimizers
from .monitor import Monitor
from .task import FIELD_NORM, FIXED_FIELD_NORM, History, Task


class Training:
    """One optimiser on one task, resumed from its checkpoint if there is one."""

    def __init__(
        self, task: Task, config: GanConfig, name: str, settings: dict[str, Any], folder: Path
    ) -> None:
        self.task, self.config, self.name, self.folder = task, config, name, folder
        self.rank = rank()
        torch.manual_seed(config.seed)
        task.build()
        self.optimizer = optimizers.build(name, settings, task.generator, task.discriminator)
        self.rates = [group["lr"] for group in self.optimizer.param_groups]
        self.average = moving_average(task.judged(), config.average, warmup=config.average_warmup)
        self._closure_maker = cache(partial(_closures, task, name in IN_TURNS, config.compile))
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
                first = self.step and self.step + 1
                monitor = Monitor(self.task, self.folder, self.history, first)
                stack.callback(monitor.writer.close)
            bar = stack.enter_context(
                tqdm(
                    desc=f"{self.task.title}, {self.name}",
                    initial=self.step,
                    total=config.steps,
                    disable=self.rank > 0,
                    mininterval=0.5,
                )
            )
            try:
                if monitor is not None and self.step == 0:
                    self._measure(monitor)
                while self.step < config.steps:
                    self._iteration(monitor, bar)
            except NonFiniteError as error:
                self.failure = f"diverged at step {self.step + 1}: {error}"

    def _iteration(self, monitor: Monitor | None, bar: Any) -> None:
        config = self.config
        left = (config.steps - self.step) / (config.decay * config.steps) if config.decay else 1
        risen = (self.step + 1) / config.warmup if config.warmup else 1
        for group, rate in zip(self.optimizer.param_groups, self.rates, strict=True):
            group["lr"] = rate * min(left, 1) * min(risen, 1)
        closure = self.next_closure(self.step)
        began = self._clock()
        losses = self.optimizer.step(closure)
        self.seconds += self._clock() - began
        self.average.update_parameters(self.task.judged())
        self._settle()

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
            self._measure(monitor)
        if save:
            monitor.writer.flush()
            checkpoint.save(self.folder / "checkpoint.pt", self._contents())

    def _settle(self) -> None:
        """Pull the weights towards their average, by a share that rises to 1 at the last step."""
        config = self.config
        span, left = min(config.settle, config.decay) * config.steps, config.steps - self.step - 1
        if left < span:
            weights = [p.detach() for p in self.task.judged().parameters()]
            torch._foreach_lerp_(weights, list(self.average.parameters()), 1 - left / span)
            if not left:
                self.task.prepare(self.task.judged())

    def next_closure(self, step: int) -> Any:
        """What the optimiser's ``step`` takes, on a new batch."""
        penalty = self.task.penalty_at(step)
        if self.fresh:
            return lambda: self.task.losses(*self._batch(), penalty=penalty)
        return self._closure_maker(penalty)(*self._batch())

    def _clock(self) -> float:
        """A GPU returns before its work is done, so wait for it."""
        device = self.task.device  # which need not be the current one
        torch.get_device_module(device).synchronize(*([device] if device.type == "cuda" else []))
        return time.perf_counter()

    def _measure(self, monitor: Monitor) -> None:
        final, batches = self.step == self.config.steps, getattr(self.config, "field_batches", 0)
        with torch.random.fork_rng(devices=[]):
            monitor.measure(self.step, self.seconds, self.average.module, final)
            if batches:
                monitor.record(self.step, {FIXED_FIELD_NORM: fixed_field_norm(self.task, batches)})
            if self.config.spectrum:
                write_spectrum(monitor.writer, self.spectrum(self.config.spectrum), self.step)

    def spectrum(self, count: int) -> Any:
        """On one fixed batch. It is the game's, so the baseline has one too."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            closure = partial(self.task.losses, *self.task.batch())
        game = GDA(players(self.task.generator, self.task.discriminator), lr=0.0)
        return spectrum(game, closure, count, tol=1e-2)  # enough for a plot

    def _batch(self) -> list[torch.Tensor]:
        """Every rank draws the whole batch and takes its share, so one random state serves all."""
        return [tensor.chunk(world_size())[self.rank] for tensor in self.task.batch()]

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


def fixed_field_norm(task: Task, batches: int) -> float:
    """``‖ξ‖`` of the same ``batches`` batches each time. One batch's is mostly noise."""
    task = copy.copy(task)  # with networks of its own, whose buffers may move
    task.generator, task.discriminator = copy.deepcopy((task.generator, task.discriminator))
    game = GDA(players(task.generator, task.discriminator), lr=0.0, distributed=False)
    game.zero_grad()
    torch.default_generator.manual_seed(0)
    for _ in range(batches):
        game.backward(task.losses(*task.batch()), weight=1 / batches)
    game.step()
    return game.stats["field_norm"]


def _closures(task: Task, alternating: bool, compiled: bool, penalty: float) -> Callable[..., Any]:
    """A function from a batch to what the optimiser's ``step`` takes."""
    losses, own_loss = (partial(each, penalty=penalty) for each in (task.losses, task.own_loss))
    if alternating:
        # torch.compile cannot take the double backward of a penalty.
        if compiled and not penalty:
            options: Any = {"fallback_random": True, "cpp_wrapper": task.device.type == "cpu"}
            own_loss = torch.compile(own_loss, dynamic=False, options=options)  # type: ignore[assignment]
        return lambda *batch: lambda player: own_loss(player, *batch)
    if compiled:
        return compile_losses(losses, task.generator, task.discriminator).closure
    return lambda *batch: partial(losses, *batch)
