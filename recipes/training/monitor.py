"""What a run records: TensorBoard events, and the history behind its plots and summary."""

import bisect
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torch_minmax import GDA, NonFiniteError, players, spectrum
from torch_minmax.logger import open_writer, with_log10, write_spectrum

from ..config.schema import GanConfig
from ..data.decoding import as_png
from ..errors import InputError
from ..output import write_atomically
from ..plots import picture
from . import random_state
from .clock import Clock
from .portrait import Portrait

FIELD_NORM = "convergence/field_norm"  # the tag of ‖ξ‖
FIXED_FIELD_NORM = "convergence/fixed_sample_field_norm"
SECONDS = "cost/seconds"  # of training so far, at each step that has any other value
MOVEMENT = "convergence/sample_movement"
APPLIED_RATE = "rate/applied"  # the first player's, with the schedule and the brake
_SHOWN, _SNAPSHOTS = 2000, 5  # points in a picture, and pictures kept after the first


@dataclass
class Monitor:
    """Tags are ``<measure>/last``, ``<measure>/average`` and ``<measure>/real``.

    The few that matter most are written again, under names that TensorBoard sorts first.
    """

    name: str
    config: GanConfig
    title: str
    score: Callable[[nn.Module], Mapping[str, float]]
    sample: Callable[[nn.Module], Tensor] | None
    real: Tensor | None  # a batch of data
    real_scores: Mapping[str, float]
    rising: Collection[str] | None
    own_optimizer: str | None = None  # its class, if the script built it
    portrait: Portrait | None = None
    history: dict[str, list[tuple[int, float]]] = field(default_factory=dict)  # by tag
    samples: dict[int, Tensor] = field(default_factory=dict)  # the last iterate's, by step
    by_seconds: list[tuple[str, float, int]] = field(default_factory=list)

    @property
    def label(self) -> str:
        """The optimiser's name, and whatever sets its run apart."""
        notes = {
            f"built as {self.own_optimizer}": self.own_optimizer not in (None, self.name),
            "linear critic": getattr(self.config, "loss", None) == "linear",
            "R1": getattr(self.config, "r1", 0),
            "ends on its average": self.config.settling(),
        }
        found = ", ".join(note for note, applies in notes.items() if applies)
        return f"{self.name} ({found})" if found else self.name

    def measures(self) -> list[str]:
        return [tag.removesuffix("/last") for tag in self.history if tag.endswith("/last")]

    def measured_at(self) -> int:
        return max((self.history[f"{name}/last"][-1][0] for name in self.measures()), default=-1)

    def position(self, step: int) -> float:
        """When a recorded step ended, in the unit of the config's ``length``."""
        if not self.config.seconds:
            return step
        times = self.history[SECONDS]
        return times[bisect.bisect_left(times, (step,))][1]

    def rises(self, name: str) -> bool:
        """Whether a measure is better when it is higher."""
        if self.rising is not None:
            return name in self.rising
        points = self.history.get(f"{name}/last")
        return bool(points and points[0][1] < self.real_scores.get(name, -math.inf))

    def open(self, folder: Path, step: int) -> Any:
        # purge_step hides whatever a killed run logged after its last checkpoint.
        self.folder, self.writer = folder, open_writer(folder, purge_step=step and step + 1)
        # That also hides each point whose time exceeds the step, so those are written again.
        for tag, value, seconds in (x for x in self.by_seconds if x[2] > step):
            self.writer.add_scalar(tag, value, seconds)
        return self.writer

    def record(self, step: int, values: dict[str, float]) -> None:
        for tag, value in values.items():
            if not math.isfinite(value) and not tag.startswith("method/"):
                raise NonFiniteError(f"{tag} is {value}: lower optimizer.lr")
        for tag, value in values.items():
            self.history.setdefault(tag, []).append((step, value))
        for tag, value in with_log10(values).items():
            self.writer.add_scalar(tag, value, step)

    def measure(self, which: str, module: nn.Module, step: int, seconds: float) -> None:
        """``which`` is ``"last"`` or ``"average"``."""
        found = {name: float(value) for name, value in self.score(module).items()}
        self.record(step, {f"{name}/{which}": value for name, value in found.items()})
        for name, value in found.items():
            self._by_time(f"by_seconds/{name}/{which}", value, int(seconds))
        # TensorBoard sorts by name, opens the first two sections, and cuts long names short.
        section = "1 Last iterate" if which == "last" else "2 Moving average"
        if which == "last" and Clock(self.config, step, seconds).pull():
            section = "3 Pulled onto the average"
        prefix, first = f"{section}/{self.title.removesuffix('-GAN')}", next(iter(found))
        headline = f"{prefix} {first.replace('_', ' ')}"
        if self.config.seconds:  # TensorBoard's axis takes whole numbers
            self._by_time(f"{headline} by ms", found[first], round(1000 * seconds))
        else:
            self.writer.add_scalar(headline, found[first], step)
        if self.sample is not None:
            samples = self.sample(module)[:_SHOWN].float().cpu().clone()
            image = picture(samples, self.real)
            for tag in (f"samples/{which}", f"{prefix} samples"):
                self.writer.add_image(tag, image, step)
            write_atomically(self.folder / f"samples_{which}.png", as_png(image.numpy()))
            if which == "last":
                self._keep(samples, step)
        if which == "last" and self.portrait:
            self.portrait.path.append(self.portrait.position())
        if which == "last":
            self.record(step, {f"{name}/real": float(x) for name, x in self.real_scores.items()})
        if which == "last" and step == 0:
            charts = {name: ["Multiline", [f"^{name}/"]] for name in found}
            self.writer.add_custom_scalars({"Last against averaged iterate": charts})

    def measure_game(
        self, generator: nn.Module, discriminator: nn.Module, losses: Callable[[], Any], step: int
    ) -> None:
        """What belongs to the game and not to the optimiser, so that the baseline has it too."""
        if count := getattr(self.config, "field_batches", 0):
            norm = fixed_field_norm(generator, discriminator, losses, count)
            self.record(step, {FIXED_FIELD_NORM: norm})
        if self.config.spectrum:
            random_state.seed(0)
            game = GDA(players(generator, discriminator), lr=0.0, distributed=False)
            found = spectrum(game, losses, self.config.spectrum, tol=1e-2)
            write_spectrum(self.writer, found, step)

    def saved(self) -> dict[str, Any]:
        """Its part of a checkpoint. The events so far are written out with it."""
        self.writer.flush()
        more: dict[str, Any] = {"by_seconds": self.by_seconds}
        more |= {"path": self.portrait.path} if self.portrait else {}
        return {"history": self.history, "samples": self.samples, **more}

    def restore(self, contents: dict[str, Any], source: Path) -> None:
        scored = {x.removesuffix("/real") for x in contents["history"] if x.endswith("/real")}
        changed = scored ^ self.real_scores.keys()
        if scored and changed and (backbone := getattr(self.config, "backbone", None)):
            raise InputError(
                f"{source} was scored {'with' if changed & scored else 'without'} "
                f"{min(changed)}, unlike now: resume it where {backbone} "
                f"{'can' if changed & scored else 'cannot'} be loaded, or give --out a new folder"
            )
        self.history, self.samples = contents["history"], contents.get("samples", {})
        self.by_seconds = contents.get("by_seconds", [])
        if self.portrait:
            self.portrait.path = contents.get("path") or [self.portrait.position()]

    def _by_time(self, tag: str, value: float, time: int) -> None:
        self.by_seconds.append((tag, value, time))
        self.writer.add_scalar(tag, value, time)

    def _keep(self, samples: Tensor, step: int) -> None:
        """Log the root mean square of the change, and keep the latest of each fifth of the run."""
        if self.samples and (before := self.samples[max(self.samples)]).shape == samples.shape:
            self.record(step, {MOVEMENT: float((samples - before).square().mean().sqrt())})
        self.samples[step] = samples
        shares = {x: min(self.position(x) / self.config.length(), 1) for x in sorted(self.samples)}
        latest = {math.ceil(round(_SNAPSHOTS * share, 9)): x for x, share in shares.items()}
        self.samples = {x: self.samples[x] for x in latest.values()}


def fixed_field_norm(
    generator: nn.Module, discriminator: nn.Module, losses: Callable[[], Any], count: int
) -> float:
    """``‖ξ‖`` of the same ``count`` batches each time. One batch's is mostly noise."""
    networks = nn.ModuleList([generator, discriminator])
    buffers = [x.clone() for x in networks.buffers()]
    game = GDA(players(generator, discriminator), lr=0.0, distributed=False)
    game.zero_grad()
    random_state.seed(0)
    for _ in range(count):
        game.backward(losses(), weight=1 / count)
    norm = nn.utils.get_total_norm([p.grad for p in networks.parameters() if p.grad is not None])
    game.zero_grad()
    for buffer, before in zip(networks.buffers(), buffers, strict=True):
        buffer.copy_(before)
    return float(norm)
