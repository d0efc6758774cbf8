"""Everything around a script's training loop."""

import contextlib
import copy
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor, nn
from tqdm import tqdm

from torch_minmax import GDA, NonFiniteError, compile_losses, moving_average, players, spectrum
from torch_minmax.logger import step_scalars, write_spectrum
from torch_minmax.methods import METHODS

from ..errors import InputError, Interrupted
from . import checkpoint, optimizers, ranks
from .alternating import Alternating
from .interrupts import deferred_signals
from .monitor import FIELD_NORM, FIXED_FIELD_NORM, Monitor, fixed_field_norm

if TYPE_CHECKING:
    from .session import Session

Made = TypeVar("Made")


class Run:
    """One optimiser's run. A script's ``train(run)`` is called with each in turn, seeded alike.

    Call ``start``, and then iterate over the run. That yields the numbers of the steps that are
    left, sets the learning rate before each, and measures and saves after it when that is due.
    On Ctrl-C or SIGTERM it finishes the step and saves.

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
        self._compiled: dict[Any, Any] = {}
        self._returned: Any = ()
        self._signals: list[int] = []
        self._saved_step = 0

    def once(self, make: Callable[[Any, torch.device], Made]) -> Made:
        """``make(config, device)``, shared by all optimisers. Rank 0 goes first, to download."""
        return self._session.once(make)

    def optimizer(self, generator: nn.Module, discriminator: nn.Module) -> Any:
        """The optimiser that the config describes."""
        settings = self._session.settings[self.name]
        return optimizers.build(self.name, settings, generator, discriminator)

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
        real_scores: Mapping[str, float] | None = None,
        prepare: Callable[[nn.Module], None] = lambda _: None,
        measured: nn.Module | None = None,
        title: str = "Game",
    ) -> None:
        """Describe the game, and resume it if the run's folder has a checkpoint.

        Args:
            losses: from a batch to what an optimiser's closure returns. If ``closure`` is given
                options, this gets them, and an optimiser that takes turns adds ``turn=0`` or 1.
            measure: from the generator, or its moving average, to scores by name. The first one
                leads the plots and the table.
            batch: draws all that is random in a step, with torch's global random state on the CPU.
                Its first tensor is the real data.
            sample: from a generator to its samples of fixed noise, as points or images.
            real_scores: what real data scores. Without them, the first measure should fall to 0.
            prepare: fits a generator's buffers to its weights before it is measured.
            measured: the module to measure and average, if it is not the generator.
            title: the game's name in plots.
        """
        kind = type(optimizer).__name__
        if kind in METHODS and kind != self.name:
            raise InputError(f"the script builds {kind}, not {self.name}: give optimizer={kind}")
        self._networks, self._optimizer = (generator, discriminator), optimizer
        self._losses, self._batch, self._prepare = losses, batch, prepare
        self._measured = generator if measured is None else measured
        self._rates = [group["lr"] for group in optimizer.param_groups]
        config = self.config
        self._average = moving_average(self._measured, config.average, warmup=config.average_warmup)
        self._parts: dict[str, Any] = {"generator": generator, "discriminator": discriminator}
        self._parts |= {"average": self._average, "optimizer": optimizer}
        with torch.random.fork_rng(devices=[]):
            real = batch()[0] if sample else None
        self._monitor = Monitor(self.name, config, title, measure, sample, real, real_scores or {})
        self._infinite_by_design = checkpoint.not_finite(self._parts)  # such as attention masks
        with ranks.together():  # all have read the checkpoint before rank 0 can replace it
            if self._path.exists():
                self._load(checkpoint.load(self._path))
        self._session.check_ranks_agree(self._path, self.step)
        with ranks.together():
            self._session.claim()  # only now, so that bad input leaves nothing behind
            if ranks.rank() == 0:
                self._cleanup.enter_context(self._monitor.open(self._path.parent, self.step))

    def __iter__(self) -> Iterator[int]:
        config, leads = self.config, ranks.rank() == 0
        self._signals = self._cleanup.enter_context(deferred_signals())
        label = f"{self._monitor.title}, {self._monitor.label}"
        if leads and self.step == config.steps:
            print(f"{label} had already finished. To train it anew, give --out a new folder.")
        steps = range(self.step, config.steps)
        bar = tqdm(
            steps, label, config.steps, initial=self.step, mininterval=0.5, disable=not leads
        )
        self._cleanup.enter_context(bar)
        with ranks.together():
            if leads and self.step == 0:
                self._measure()
        for step in bar:
            factor = self._schedule(step)
            self._began = self._clock()
            yield step
            self._seconds += self._clock() - self._began
            self._average.update_parameters(self._measured)
            self._settle(step)
            log, measure, save = (
                (step + 1) % every == 0 or step + 1 == config.steps
                for every in (config.log_every, config.measure_every, config.checkpoint_every)
            )
            with ranks.together() if log or measure or save else contextlib.nullcontext():
                values = step_scalars(self._optimizer, self._returned) if log or save else {}
                self.step = step + 1
                if leads and log:
                    seconds = self._seconds / self.step
                    values |= {"cost/seconds_per_step": seconds, "rate/share": factor}
                    self._monitor.record(self.step, values)
                    bar.set_postfix(field_norm=values[FIELD_NORM], refresh=False)
                if leads and measure:
                    self._measure()
            signal = ranks.meet(max(self._signals, default=0))
            if save or signal:
                with ranks.together():
                    if leads:
                        self._save()
                self._saved_step = self.step
            if signal:
                raise Interrupted(signal, self.step)

    def closure(self, **options: Any) -> Any:
        """What ``step`` takes: ``losses(*batch(), **options)``, on a batch that is drawn now.

        It also sees to the device, each rank's share of the batch, and the ``compile`` setting.
        """
        losses, key = partial(self._losses, **options), tuple(options.items())
        if self._optimizer.param_groups[0].get("sample") == "fresh":
            return lambda: losses(*self._share())
        batch = self._share()
        self._began = self._clock()
        if not isinstance(self._optimizer, Alternating):
            if self.config.compile and key not in self._compiled:
                self._compiled[key] = compile_losses(losses, *self._networks)
            return (
                self._compiled[key].closure(*batch) if self._compiled else partial(losses, *batch)
            )
        # torch.compile cannot take the double backward of a penalty.
        if self.config.compile and not self.config.has_penalty():
            if key not in self._compiled:
                settings: Any = {"fallback_random": True, "cpp_wrapper": self.device.type == "cpu"}
                self._compiled[key] = torch.compile(losses, dynamic=False, options=settings)
            losses = self._compiled[key]
        return lambda turn: losses(*batch, turn=turn) if options else losses(*batch)

    def log(self, losses: Any) -> None:
        """Take what ``step`` returned. It is written every ``log_every`` steps."""
        self._returned = losses

    def _share(self) -> list[Tensor]:
        """Every rank draws the whole batch and takes its share, so one random state serves all."""
        return [x.chunk(ranks.world_size())[ranks.rank()].to(self.device) for x in self._batch()]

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
            if not left:
                self._prepare(self._measured)

    def _clock(self) -> float:
        """A GPU returns before its work is done, so wait for it."""
        device = self.device  # which need not be the current one
        torch.get_device_module(device).synchronize(*([device] if device.type == "cuda" else []))
        return time.perf_counter()

    def _measure(self) -> None:
        """On copies, and with the random state put back, so that the training is not changed."""

        def losses() -> Any:
            return self._losses(*(x.to(self.device) for x in self._batch()))

        with torch.random.fork_rng(devices=[]):
            last = copy.deepcopy(self._measured)
            for which, module in {"last": last, "average": self._average.module}.items():
                with torch.no_grad():
                    self._prepare(module)
                    self._monitor.measure(which, module.eval(), self.step, self._seconds)
                module.train()
            if count := getattr(self.config, "field_batches", 0):
                norm = fixed_field_norm(*self._networks, losses, count)
                self._monitor.record(self.step, {FIXED_FIELD_NORM: norm})
            if self.config.spectrum:  # it is the game's, so the baseline has one too
                torch.default_generator.manual_seed(0)
                game = GDA(players(*self._networks), lr=0.0, distributed=False)
                found = spectrum(game, losses, self.config.spectrum, tol=1e-2)
                write_spectrum(self._monitor.writer, found, self.step)

    def _save(self) -> None:
        if broken := checkpoint.not_finite(self._parts) - self._infinite_by_design:
            raise NonFiniteError(f"{min(broken)} is not finite, so it was not saved: lower lr")
        self._monitor.writer.flush()
        contents = {name: part.state_dict() for name, part in self._parts.items()}
        contents |= {"step": self.step, "seconds": self._seconds, "random": torch.get_rng_state()}
        contents |= {"history": self._monitor.history, "samples": self._monitor.samples}
        own_script = {"own_generator": repr(self._networks[0])} if self._session.own_script else {}
        checkpoint.save(self._path, {**contents, **own_script})

    def _load(self, contents: dict[str, Any]) -> None:
        try:
            for name, part in self._parts.items():
                part.load_state_dict(contents[name])
        except (KeyError, RuntimeError, ValueError) as error:
            raise InputError(
                f"{self._path} is of other networks or another optimiser than the script builds "
                f"({str(error).splitlines()[0]}): give --out a new folder"
            ) from None
        scored = {x.removesuffix("/real") for x in contents["history"] if x.endswith("/real")}
        changed = scored ^ self._monitor.real_scores.keys()
        if scored and changed and (backbone := getattr(self.config, "backbone", None)):
            raise InputError(
                f"{self._path} was scored {'with' if changed & scored else 'without'} "
                f"{min(changed)}, unlike now: resume it where {backbone} "
                f"{'can' if changed & scored else 'cannot'} be loaded, or give --out a new folder"
            )
        self.step = self._saved_step = contents["step"]
        self._seconds = contents["seconds"]
        self._monitor.history = contents["history"]
        self._monitor.samples = contents.get("samples", {})
        torch.set_rng_state(contents["random"])
