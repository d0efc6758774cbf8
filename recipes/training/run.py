"""Everything around a script's training loop."""

import contextlib
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from torch_minmax import NonFiniteError, moving_average
from torch_minmax.logger import step_scalars

from ..config.arguments import OPTIMIZERS
from ..errors import InputError, Interrupted
from . import compiling, optimizers, random_state, ranks
from .alternating import Alternating
from .clock import Clock
from .game import Game
from .interrupts import deferred_signals
from .monitor import APPLIED_RATE, FIELD_NORM, SECONDS, Monitor
from .portrait import Portrait
from .saver import Saver
from .session import Made, Session

_TIME_BAR = "{l_bar}{bar}| {n}/{total} s of training [{elapsed}<{remaining}{postfix}]"


class Run:
    """One optimiser's run. A script's ``train(run)`` is called with each in turn, seeded alike.

    Call ``start``, and then iterate over the run. That yields the numbers of the steps that are
    left, sets the learning rate before each, and measures and saves after it when that is due.
    On Ctrl-C or SIGTERM it finishes the step and saves. It also saves if the loop is left early.

    Attributes:
        config: the settings, with this optimiser's preset applied. Under ``seconds``, its ``steps``
            becomes the number that were taken, once the time is up.
        device: where the networks should be.
        name: the optimiser's name, which is also that of its folder.
    """

    def __init__(self, session: Session, name: str) -> None:
        self.config: Any = session.config.for_optimizer(name)
        self.device, self.name = session.device, name
        self._session, self._cleanup = session, contextlib.ExitStack()
        self._clock, self._path = Clock(self.config), session.folder / name / "checkpoint.pt"
        self._built: Any = None  # by ``optimizer``
        self._returned: Any = ()
        self._signals: list[int] = []
        self._saved_step, self._in_step = 0, False
        self._calls = Counter[str]()  # of the methods below, within the step

    @property
    def step(self) -> int:
        """How many steps are done."""
        return self._clock.step

    def once(self, make: Callable[[Any, torch.device], Made]) -> Made:
        """``make(config, device)``, shared by all optimisers. Rank 0 goes first, to download."""
        return self._session.once(make)

    def optimizer(self, generator: nn.Module, discriminator: nn.Module) -> Any:
        """The optimiser that the config describes."""
        if self.name not in OPTIMIZERS:
            raise InputError(f"{self.name} is none of our optimisers: build it in the script")
        arguments = self.config.arguments(self.name)
        self._built = optimizers.build(self.name, arguments, generator, discriminator)
        return self._built

    def start(
        self,
        generator: nn.Module,
        discriminator: nn.Module,
        optimizer: Any,
        losses: Callable[..., Any],
        *,
        measure: Callable[[nn.Module], Mapping[str, float]],
        batch: Callable[[], tuple[Tensor, ...]] = tuple,
        sample: Callable[[nn.Module], Tensor] | None = None,
        rising: Collection[str] | None = None,
        real_scores: Mapping[str, float] | None = None,
        prepare: Callable[[nn.Module], None] | None = None,
        measured: nn.Module | None = None,
        title: str = "Game",
    ) -> None:
        """Describe the game, and resume it if the run's folder has a checkpoint.

        Args:
            optimizer: from ``run.optimizer``, or one that the script built, or a list of two
                ordinary ones if the loop steps the generator's and the discriminator's itself.
            losses: from a batch to what an optimiser's closure returns. It gives ``‖ξ‖`` on a
                fixed sample.
            measure: from the generator, or its moving average, to scores by name. The verdict is
                on those that have ``real_scores``, or else on the first.
            batch: draws all that is random in a step, with torch's global random state on the CPU.
                Its first tensor is the real data.
            sample: from a generator to its samples of fixed noise, as points or images.
            rising: the measures that are better when higher. The others should fall. By default,
                those rise that start below their ``real_scores``.
            real_scores: what real data scores. Without them, a falling measure should reach 0.
            prepare: fits a generator's buffers to its weights before it is measured. By default,
                the average's batch norm is fitted to the passes that ``sample`` makes.
            measured: the module to measure and average, if it is not the generator.
            title: the game's name in plots.
        """
        if isinstance(optimizer, list | tuple):
            if ranks.world_size() > 1:
                raise InputError(
                    "two optimisers that the loop steps would not average the ranks' gradients: "
                    "run one process, or use run.optimizer(G, D) with optimizer=Adam"
                )
            optimizer = Alternating(optimizer)
        config, networks = self.config, (generator, discriminator)
        is_own = self._built is None or optimizer.param_groups[0] is not self._built.param_groups[0]
        if is_own:  # a saved run has passed this before, or was allowed to ignore them
            explicit = {k: x for k, x in config.optimizer.items() if k != "name" and x is not None}
            optimizers.check_own(optimizer, self.name, {} if self._path.exists() else explicit)
        self._optimizer, self._compiler = optimizer, compiling.Compiler(networks)
        self._is_fresh = optimizer.param_groups[0].get("sample") == "fresh"
        measured = generator if measured is None else measured
        average = moving_average(measured, config.average, warmup=config.average_warmup)
        self._game = game = Game(networks, losses, batch, measured, average, prepare, self.device)
        with random_state.forked(self.device):
            real = batch()[0] if sample else None
        rising = [rising] if isinstance(rising, str) else rising
        self._monitor = monitor = Monitor(
            self.name, config, title, measure, sample, real, real_scores or {}, rising
        )
        monitor.own_optimizer = optimizers.kind_of(optimizer) if is_own else None
        monitor.portrait = Portrait.of(*networks, game.on_a_batch)
        described = optimizers.describe(optimizer, None if is_own else config.arguments(self.name))
        self._saver = Saver(self._path, game, optimizer, monitor, self._clock)
        with ranks.together():  # all have read the checkpoint before rank 0 can replace it
            if self._path.exists():
                self._saver.load(self._session.edited)
        self._saved_step = self.step
        self._session.check_ranks_agree(self._path, self.step)
        with ranks.together():
            self._session.claim()  # only now, so that bad input leaves nothing behind
            if ranks.rank() == 0:
                self._cleanup.enter_context(monitor.open(self._path.parent, self.step))
                print(f"{monitor.label}: {described}", flush=True)

    def __iter__(self) -> Iterator[int]:
        clock, leads = self._clock, ranks.rank() == 0
        label = f"{self._monitor.title}, {self._monitor.label}"
        if leads and not clock.left():
            print(f"{label} had already finished. To train it anew, give --out a new folder.")
        with self._cleanup.enter_context(contextlib.ExitStack()) as loop:
            self._signals = loop.enter_context(deferred_signals())
            self._bar = tqdm(
                desc=label,
                total=int(self.config.length()),
                initial=int(clock.now()),
                bar_format=_TIME_BAR if self.config.seconds else None,
                mininterval=0.5,
                disable=not leads,
            )
            loop.enter_context(self._bar)
            with ranks.together():
                if leads and self.step == 0:
                    self._monitor.record(0, {SECONDS: 0.0})
                    self._game.measure(self._monitor, clock)
            while clock.left():
                self._factor, self._in_step = clock.rate(), True
                for group, rate in zip(
                    self._optimizer.param_groups, self._saver.rates, strict=True
                ):
                    group["lr"] = rate * self._factor
                self._calls.clear()
                self._began = time.perf_counter()
                yield self.step
                self._end_step()
                self._bar.update(int(self.config.length() - clock.left()) - self._bar.n)
        self._stop_if_signalled()  # during the last save

    def draw(self) -> list[Tensor]:
        """A new ``batch()``, as this rank's share of it on the run's device.

        Every rank draws the whole batch, so that one random state serves them all.
        """
        self._calls["draw"] += 1
        shares = (x.chunk(ranks.world_size())[ranks.rank()] for x in self._game.batch())
        return [x.to(self.device, non_blocking=self.device.type == "cuda") for x in shares]

    def renew(self, batch: list[Tensor]) -> list[Tensor]:
        """``batch``, but under ``optimizer.sample=fresh`` a new one after a step's first call."""
        if not self._is_fresh:
            return batch
        self._calls["renew"] += 1
        return self.draw() if self._calls["renew"] > 1 else batch

    def compiled(self, closure: Callable[..., Any]) -> Any:
        """The closure, compiled if the config has ``compile=true``."""
        self._calls["compiled"] += 1
        if not self.config.compile:
            return closure
        if not isinstance(self._optimizer, Alternating):
            return self._compiler(closure)
        # torch.compile cannot take the double backward of a penalty.
        return closure if self.config.has_penalty() else compiling.first_order(closure, self.device)

    def log(self, losses: Any) -> None:
        """Take what ``step`` returned. It is written every ``log_every`` steps."""
        self._calls["log"] += 1
        self._returned = losses

    def _conduct(self, train: Callable[["Run"], None]) -> tuple[Monitor, Clock, str | None]:
        """Call the script. The last of the results says why the run failed, if it did."""
        with self._cleanup:
            random_state.seed(self.config.seed)
            try:
                train(self)
                if self._in_step:
                    self._leave_early()
            except NonFiniteError as error:
                failure = f"diverged at step {self.step + self._in_step}: {error}"
                if signal := ranks.meet(max(self._signals, default=0)):
                    print(f"{self.name} {failure}", file=sys.stderr)
                    raise Interrupted(signal, self._saved_step) from None
                return self._monitor, self._clock, failure
        return self._monitor, self._clock, None

    def _end_step(self, is_last: bool = False) -> None:
        config, clock, leads = self.config, self._clock, ranks.rank() == 0
        self._in_step, measures = False, clock.measures()
        clock.step += 1
        clock.count(time.perf_counter() - self._began)
        log, save = (self.step % x == 0 for x in (config.log_every, config.checkpoint_every))
        if log or save or is_last or not clock.left() or clock.measures() > measures:
            clock.count(_wait_for(self.device))
        is_last = is_last or not clock.left()
        log, save, measure = log or is_last, save or is_last, is_last or clock.measures() > measures
        if not clock.left():
            config.steps = self.step
        self._check_loop()
        self._game.follow(clock.pull())
        with ranks.together() if log or measure or save else contextlib.nullcontext():
            values = self._scalars() if log or save else {}
            if leads and (log or measure):
                self._monitor.record(self.step, {SECONDS: clock.seconds, **(values if log else {})})
            if leads and log:
                self._bar.set_postfix(field_norm=values.get(FIELD_NORM), refresh=False)
            if leads and measure:
                self._game.measure(self._monitor, clock)
        signal = ranks.meet(max(self._signals, default=0))
        if save or self.step == self._saved_step + 1:
            ranks.require_same_weights(self._optimizer.param_groups)
        if save or signal:
            self._save()
        if signal:
            raise Interrupted(signal, self.step)

    def _leave_early(self) -> None:
        """``train`` has returned from within a step, which counts if it was logged."""
        if self._calls["log"]:
            return self._end_step(is_last=True)
        with ranks.together():
            if ranks.rank() == 0 and self._monitor.measured_at() < self.step:
                self._monitor.record(self.step, {SECONDS: self._clock.seconds})
                self._game.measure(self._monitor, self._clock)
        self._save()
        self._stop_if_signalled()

    def _save(self) -> None:
        with ranks.together():
            if ranks.rank() == 0:
                self._saver.save(self._session.script.is_own)
        self._saved_step = self.step

    def _stop_if_signalled(self) -> None:
        if signal := ranks.meet(max(self._signals, default=0)):
            raise Interrupted(signal, self._saved_step)

    def _check_loop(self) -> None:
        if self.config.compile and not self._calls["compiled"]:
            warnings.warn("compile has no effect: step on run.compiled(closure)", stacklevel=1)
        group = self._optimizer.param_groups[0]
        corrects = "gamma" in group  # ConsensusOpt, also inside a wrapper
        if self.config.compile and corrects and (group.get("damping") or group.get("brake")):
            warnings.warn(
                "compile has no effect on ConsensusOpt with damping or a brake: give it "
                "optimizer.gamma and optimizer.brake=null",
                stacklevel=1,
            )
        if self._is_fresh and self._calls["draw"] == 1 and not self._calls["renew"]:
            warnings.warn("sample=fresh needs run.renew(batch) in the closure", stacklevel=1)

    def _scalars(self) -> dict[str, float]:
        values = step_scalars(self._optimizer, self._returned)
        rate = float(self._optimizer.param_groups[0]["lr"]) * values.get("method/brake", 1)
        values |= {"rate/share": self._factor, APPLIED_RATE: rate}
        return values | {"cost/seconds_per_step": self._clock.seconds / self.step}


def _wait_for(device: torch.device) -> float:
    """A GPU returns before its work is done. These are the seconds that it still needed."""
    began = time.perf_counter()
    torch.get_device_module(device).synchronize(*([device] if device.type == "cuda" else []))
    return time.perf_counter() - began
