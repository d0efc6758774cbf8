"""Everything around a script's training loop."""

import contextlib
import time
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor, nn
from tqdm import tqdm

from torch_minmax import NonFiniteError, moving_average
from torch_minmax.logger import step_scalars

from ..config.arguments import ARGUMENTS, given
from ..errors import InputError, Interrupted
from ..sampling import is_as_shipped
from . import buffers, checkpoint, compiling, optimizers, random_state, ranks
from .alternating import Alternating
from .interrupts import deferred_signals
from .monitor import APPLIED_RATE, FIELD_NORM, Monitor
from .others import Others
from .portrait import Portrait

if TYPE_CHECKING:
    from .session import Session

Made = TypeVar("Made")


class Run:
    """One optimiser's run. A script's ``train(run)`` is called with each in turn, seeded alike.

    Call ``start``, and then iterate over the run. That yields the numbers of the steps that are
    left, sets the learning rate before each, and measures and saves after it when that is due.
    On Ctrl-C or SIGTERM it finishes the step and saves. It also saves if the loop is left early.

    Attributes:
        config: the settings, with this optimiser's preset applied.
        device: where the networks should be.
        name: the optimiser's name, which is also that of its folder.
        step: how many steps are done.
    """

    def __init__(self, session: "Session", name: str, cleanup: contextlib.ExitStack) -> None:
        self.config: Any = session.config.for_optimizer(name)
        self.device, self.name, self.step = session.device, name, 0
        self._session, self._cleanup, self._seconds = session, cleanup, 0.0
        self._path = session.folder / name / "checkpoint.pt"
        self._built: Any = None  # by ``optimizer``
        self._returned: Any = ()
        self._signals: list[int] = []
        self._saved_step, self._in_step = 0, False
        self._calls = Counter[str]()  # of the methods below, within the step

    def once(self, make: Callable[[Any, torch.device], Made]) -> Made:
        """``make(config, device)``, shared by all optimisers. Rank 0 goes first, to download."""
        return self._session.once(make)

    def optimizer(self, generator: nn.Module, discriminator: nn.Module) -> Any:
        """The optimiser that the config describes."""
        if self.name not in ARGUMENTS:
            raise InputError(f"{self.name} is none of our optimisers: build it in the script")
        settings = self._session.settings[self.name]
        choices = self.config.auto_settings.get(self.name)
        self._built = optimizers.build(self.name, settings, generator, discriminator, choices)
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
        is_own = self._built is None or optimizer.param_groups[0] is not self._built.param_groups[0]
        explicit = {k: x for k, x in given(self.config.optimizer).items() if k != "name"}
        if is_own:  # a saved run has passed this before, or was allowed to ignore them
            optimizers.check_own(optimizer, self.name, {} if self._path.exists() else explicit)
        self._networks, self._optimizer = (generator, discriminator), optimizer
        self._is_fresh = optimizer.param_groups[0].get("sample") == "fresh"
        self._compiler = compiling.Compiler(self._networks)
        self._losses, self._batch, self._prepare = losses, batch, prepare
        self._measured = generator if measured is None else measured
        self._rates = [group["lr"] for group in optimizer.param_groups]
        config = self.config
        self._average = moving_average(self._measured, config.average, warmup=config.average_warmup)
        self._parts: dict[str, Any] = {"generator": generator, "discriminator": discriminator}
        self._parts |= {"average": self._average, "optimizer": optimizer}
        self._parts["others"] = Others(optimizer, self._networks)
        with random_state.forked(self.device):
            real = batch()[0] if sample else None
        rising = [rising] if isinstance(rising, str) else rising
        self._monitor = monitor = Monitor(
            self.name, config, title, measure, sample, real, real_scores or {}, rising
        )
        monitor.own_optimizer = optimizers.kind_of(optimizer) if is_own else None
        monitor.portrait = Portrait.of(*self._networks, self._on_a_batch)
        described = optimizers.describe(
            optimizer, {} if is_own else self._session.settings[self.name]
        )
        self._infinite_by_design = checkpoint.not_finite(self._parts)  # such as attention masks
        with ranks.together():  # all have read the checkpoint before rank 0 can replace it
            if self._path.exists():
                self._load(checkpoint.load(self._path))
        self._session.check_ranks_agree(self._path, self.step)
        with ranks.together():
            self._session.claim()  # only now, so that bad input leaves nothing behind
            if ranks.rank() == 0:
                self._cleanup.enter_context(self._monitor.open(self._path.parent, self.step))
                print(f"{monitor.label}: {described}", flush=True)

    def __iter__(self) -> Iterator[int]:
        config, leads = self.config, ranks.rank() == 0
        label = f"{self._monitor.title}, {self._monitor.label}"
        if leads and self.step == config.steps:
            print(f"{label} had already finished. To train it anew, give --out a new folder.")
        steps = range(self.step, config.steps)
        with self._cleanup.enter_context(contextlib.ExitStack()) as loop:
            self._signals = loop.enter_context(deferred_signals())
            self._bar = loop.enter_context(
                tqdm(
                    steps,
                    label,
                    config.steps,
                    initial=self.step,
                    mininterval=0.5,
                    disable=not leads,
                )
            )
            with ranks.together():
                if leads and self.step == 0:
                    self._measure()
            for step in self._bar:
                self._factor, self._in_step = self._schedule(step), True
                self._calls.clear()
                self._began = time.perf_counter()
                yield step
                self._end_step()
        self._stop_if_signalled()  # during the last save

    def draw(self) -> list[Tensor]:
        """A new ``batch()``, as this rank's share of it on the run's device.

        Every rank draws the whole batch, so that one random state serves them all.
        """
        self._calls["draw"] += 1
        shares = (x.chunk(ranks.world_size())[ranks.rank()] for x in self._batch())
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

    def closure(self, **options: Any) -> Any:
        """The three methods above in one: the closure of ``losses(*batch, **options)``.

        If there are options, an optimiser that takes turns adds ``turn=0`` or 1 to them.
        """
        batch = self.draw()

        def losses(turn: int | None = None) -> Any:
            own = {"turn": turn} if options and turn is not None else {}
            return self._losses(*self.renew(batch), **options, **own)

        return self.compiled(losses)

    def log(self, losses: Any) -> None:
        """Take what ``step`` returned. It is written every ``log_every`` steps."""
        self._calls["log"] += 1
        self._returned = losses

    def _end_step(self, is_last: bool = False) -> None:
        config, leads, step = self.config, ranks.rank() == 0, self.step
        self._in_step = False
        log, measure, save = (
            (step + 1) % every == 0 or step + 1 == config.steps or is_last
            for every in (config.log_every, config.measure_every, config.checkpoint_every)
        )
        if log or measure or save:  # a GPU returns before its work is done
            index = [self.device] if self.device.type == "cuda" else []
            torch.get_device_module(self.device).synchronize(*index)
        self._seconds += time.perf_counter() - self._began
        self._check_loop()
        self._average.update_parameters(self._measured)
        self._settle(step)
        with ranks.together() if log or measure or save else contextlib.nullcontext():
            values = self._scalars() if log or save else {}
            self.step = step + 1
            if leads and log:
                self._monitor.record(self.step, values)
                self._bar.set_postfix(field_norm=values.get(FIELD_NORM), refresh=False)
            if leads and measure:
                self._measure()
        signal = ranks.meet(max(self._signals, default=0))
        if save or self.step == self._saved_step + 1:
            ranks.require_same_weights(self._optimizer.param_groups)
        if save or signal:
            self._save_together()
        if signal:
            raise Interrupted(signal, self.step)

    def _finish(self) -> None:
        """After ``train`` has returned, which it may have done from within a step."""
        if self._in_step and self._calls["log"]:
            self._end_step(is_last=True)
        elif self._in_step:
            with ranks.together():
                if ranks.rank() == 0 and self._monitor.measured_at() < self.step:
                    self._measure()
            self._save_together()
            self._stop_if_signalled()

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
                "compile has no effect on ConsensusOpt with damping or a brake: set auto=false",
                stacklevel=1,
            )
        if self._is_fresh and self._calls["draw"] == 1 and not self._calls["renew"]:
            warnings.warn("sample=fresh needs run.renew(batch) in the closure", stacklevel=1)

    def _scalars(self) -> dict[str, float]:
        values = step_scalars(self._optimizer, self._returned)
        rate = float(self._optimizer.param_groups[0]["lr"]) * values.get("method/brake", 1)
        values |= {"rate/share": self._factor, APPLIED_RATE: rate}
        return values | {"cost/seconds_per_step": self._seconds / (self.step + 1)}

    def _schedule(self, step: int) -> float:
        config = self.config
        left = min((config.steps - step) / (config.decay * config.steps), 1) if config.decay else 1
        risen = min((step + 1) / config.warmup, 1) if config.warmup else 1
        for group, rate in zip(self._optimizer.param_groups, self._rates, strict=True):
            group["lr"] = rate * left * risen
        return left * risen

    def _settle(self, step: int) -> None:
        """Pull the weights towards their average, by a share that rises to 1 at the last step."""
        span, left = self.config.settling_steps(), self.config.steps - step - 1
        if left < span:
            weights = [p.detach() for p in self._measured.parameters()]
            torch._foreach_lerp_(weights, list(self._average.parameters()), 1 - left / span)
            if not left and self._prepare:
                self._prepare(self._measured)

    def _on_a_batch(self) -> Any:
        return self._losses(*(x.to(self.device) for x in self._batch()))

    def _measure(self) -> None:
        """On copies, and with the random state put back, so that the training is not changed."""
        sample = self._monitor.sample
        with random_state.forked(self.device):
            last, average = buffers.copy_of(self._measured), self._average.module
            buffers.refit_spectral_norm(average)
            if sample and not self._prepare:
                buffers.refit_batch_norm(average, sample)
            for which, module in {"last": last, "average": average}.items():
                with torch.no_grad():
                    if self._prepare:
                        self._prepare(module)
                    self._monitor.measure(which, module.eval(), self.step, self._seconds)
                module.train()
            self._monitor.measure_game(*self._networks, self._on_a_batch, self.step)

    def _save_together(self) -> None:
        with ranks.together():
            if ranks.rank() == 0:
                self._save()
        self._saved_step = self.step

    def _save(self) -> None:
        if broken := checkpoint.not_finite(self._parts) - self._infinite_by_design:
            raise NonFiniteError(f"{min(broken)} is not finite, so it was not saved: lower lr")
        contents = {name: part.state_dict() for name, part in self._parts.items()}
        contents |= {"step": self.step, "seconds": self._seconds, **random_state.get(self.device)}
        contents |= {"rates": self._rates, **self._monitor.saved()}
        if self._session.script.is_own:
            contents["own_generator"] = repr(self._networks[0])
            contents["as_shipped"] = is_as_shipped(self._networks[0], self.config)
        checkpoint.save(self._path, contents)

    def _load(self, contents: dict[str, Any]) -> None:
        built = [dict(group) for group in self._optimizer.param_groups]
        try:
            for name, part in self._parts.items():
                part.load_state_dict({"others": {}, **contents}[name])
        except (KeyError, RuntimeError, ValueError) as error:
            raise InputError(
                f"{self._path} is of other networks or another optimiser than the script builds "
                f"({str(error).splitlines()[0]}): give --out a new folder"
            ) from None
        self._monitor.restore(contents, self._path)
        self.step = self._saved_step = contents["step"]
        self._seconds = contents["seconds"]
        if self._session.edited and self._monitor.own_optimizer:
            for group, settings in zip(self._optimizer.param_groups, built, strict=True):
                group.update(settings)
        if not self._session.edited:  # the script's own call of auto may choose other rates now
            self._rates = contents.get("rates", self._rates)
        random_state.put(contents, self.device)
