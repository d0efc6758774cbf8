"""The config keys that recipes share, with their types and defaults. A script may add its own.

A saved run lacks the keys that were added after it, so a new key's default is the old behaviour.
"""

import contextlib
from dataclasses import dataclass, field, replace
from typing import Any

from torch_minmax.errors import check_choice, check_count, check_number
from torch_minmax.methods import match_name

FORMAT_VERSION = 3
LOSSES = ["nonsaturating", "minimax", "relativistic", "hinge", "wgan-gp", "linear"]
ACTIVATIONS = ["relu", "leaky-relu", "silu", "tanh"]
# The keys of a run that a preset may set for its own optimiser.
RUN_KEYS = ("auto", "steps", "warmup", "decay", "settle", "batch_size", "loss", "r1")

Keys = dict[str, Any]


class Choice(Keys):
    """The section ``optimizer``. An argument that was not given reads as None."""

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_"):
            raise AttributeError(key)
        return self.get(key)


@dataclass
class Config:
    format_version: int = FORMAT_VERSION
    recipe: str = ""
    seed: Any = 0  # or several, as in 0,1,2, each of which then has a run and a folder

    def check(self) -> None:
        given = self.seed if isinstance(self.seed, list) else str(self.seed).split(",")
        words = [str(each).strip() for each in given]
        if not words or not all(x.isdecimal() and int(x) < 2**64 for x in words):
            raise ValueError(
                f"seed is {self.seed}: give a whole number from 0 to 2**64 - 1, or several as in "
                "seed=0,1,2"
            )
        seeds = list(dict.fromkeys(map(int, words)))
        self.seed = seeds if len(seeds) > 1 else seeds[0]


@dataclass
class GanConfig(Config):
    steps: int = 1000
    seconds: float | None = None  # of training for each optimiser, in place of steps
    device: str = "auto"
    optimizer: Any = None  # a ``Choice``, whose name may list several, separated by commas
    presets: Any = None  # once loaded, the settings in full of each optimiser that is to run
    auto: bool = True  # auto chooses what you do not, for the four optimisers that have it
    warmup: int = 0  # the first steps, over which lr rises linearly
    decay: float = 0.0  # the last share of the run, over which lr falls linearly to 0
    settle: float = 0.0  # the last share, at most decay, that pulls the generator onto its average
    average: float | None = 0.999  # the moving average's decay; None weights all steps alike
    average_warmup: bool = False  # let the average forget the first weights quickly
    compile: bool = False
    log_every: int = 50
    measure_every: int = 500
    checkpoint_every: int = 500
    spectrum: int = 0  # how many of the Jacobian's eigenvalues to plot with each measure

    def check(self) -> None:
        super().check()
        for name in ("steps", "log_every", "measure_every", "checkpoint_every"):
            check_count(name, getattr(self, name))
        if self.seconds is not None:
            check_number("seconds", self.seconds, positive=True)
        check_count("spectrum", self.spectrum, least=0)
        check_count("warmup", self.warmup, least=0)
        check_number("decay", self.decay, at_most=1)
        check_number("settle", self.settle, at_most=1)
        if self.average is not None:
            check_number("average", self.average, at_most=1)

    def for_optimizer(self, name: str) -> Any:
        """A checked copy, with the keys of the run that this optimiser's preset sets."""
        own = {key: x for key, x in self.presets[name].items() if key in RUN_KEYS}
        if extra := own.keys() - vars(self).keys():
            raise ValueError(f"{self.recipe} has no {min(extra)}: remove it from presets.{name}")
        config = replace(self, **own)
        config.check()
        return config

    def arguments(self, name: str) -> Keys:
        """Those of an optimiser and of its base."""
        return {key: x for key, x in self.presets[name].items() if key not in RUN_KEYS}

    def length(self) -> float:
        """The run's seconds if it has them, or else its steps. The next two are in that unit."""
        return self.seconds or self.steps

    def constant_until(self) -> float:
        until = self.length() * (1 - self.decay)
        return until if self.seconds else round(until)

    def settling(self) -> float:
        return min(self.settle, self.decay) * self.length()

    def has_penalty(self) -> bool:
        return False


@dataclass
class NetworkConfig(GanConfig):
    batch_size: int = 256  # over all ranks together
    latent: int = 16
    width: int = 64
    activation: str = "relu"
    loss: str = "nonsaturating"
    penalty: float = 10.0  # the weight of WGAN-GP's gradient penalty
    r1: float = 0.0  # the discriminator pays r1 / 2 · E‖∇D(real)‖²
    r2: float = 0.0  # and the same on fakes
    penalty_every: int = 1  # apply R1 and R2 on one step in this many, at as many times the weight
    field_batches: int = 32  # in the fixed sample whose ‖ξ‖ is logged; 0 for none

    def check(self) -> None:
        super().check()
        for name in ("batch_size", "latent", "width", "penalty_every"):
            check_count(name, getattr(self, name))
        for name in ("penalty", "r1", "r2"):
            check_number(name, getattr(self, name))
        check_count("field_batches", self.field_batches, least=0)
        with contextlib.suppress(ValueError):  # a copy of a script may have losses of its own
            self.loss = match_name("loss", str(self.loss), LOSSES)
        self.activation = match_name("activation", self.activation, ACTIVATIONS)

    def has_penalty(self) -> bool:
        return bool(self.r1 or self.r2 or self.loss == "wgan-gp")


@dataclass
class ImageConfig(NetworkConfig):
    data: str | None = None
    image_size: int = 32
    channels: int = 3
    backbone: str | None = None  # the Hugging Face model whose features score the images
    feature_size: int = 64  # the side that images are resized to for it
    feature_images: int = 3000
    metric_images: int = 2048
    fid_images: int = 0  # above 0, FID and Inception Score are measured at the end

    def check(self) -> None:
        super().check()
        check_choice("image_size", self.image_size, (32, 64, 128))
        check_choice("channels", self.channels, (1, 3))
        check_count("feature_size", self.feature_size)
        check_count("feature_images", self.feature_images, least=4)
        check_count("metric_images", self.metric_images)
        check_count("fid_images", self.fid_images, least=10 if self.fid_images else 0)


@dataclass
class ThesisConfig(Config):
    start: list[float] = field(default_factory=lambda: [5.0, 5.0])
    lr: float = 0.01  # of GDA and HGD
    couplings: list[float] = field(default_factory=lambda: [3.0, 10.0])
    descent_steps: list[int] = field(default_factory=lambda: [300, 150])  # for each coupling
    consensus_steps: list[int] = field(default_factory=lambda: [100, 15])
    consensus_gammas: list[float] = field(default_factory=lambda: [0.1, 1.0, 10.0])
    consensus_lrs: list[float] = field(default_factory=lambda: [0.1, 0.01, 0.001])
    sweep_couplings: list[float] = field(default_factory=lambda: [1.0, 2.0, 3.0, 5.0, 10.0])
    sweep_steps: int = 300

    def check(self) -> None:
        super().check()
        per_coupling = {len(x) for x in (self.couplings, self.descent_steps, self.consensus_steps)}
        if len(per_coupling) > 1 or len(self.consensus_gammas) != len(self.consensus_lrs):
            raise ValueError(
                "lists differ in length: give steps for each coupling, an lr per gamma"
            )
        if len(self.start) != 2 or not self.couplings:
            raise ValueError("start or couplings is too short: give two numbers, and one or more")
        for rate in (self.lr, *self.consensus_lrs, *self.consensus_gammas):
            check_number("a rate or gamma", rate)


@dataclass
class RatesConfig(Config):
    size: int = 20  # of the cubic-regularised bilinear game
    horizon: int = 2  # the hard instance has twice this many variables for each player
    steps: int = 200  # order 1 takes ten times as many

    def check(self) -> None:
        super().check()
        for name in ("size", "horizon", "steps"):
            check_count(name, getattr(self, name))


@dataclass
class AucConfig(Config):
    data: str | None = None
    held_out: float = 0.2
    ridge: float = 1e-4
    tol: float = 1e-8

    def check(self) -> None:
        super().check()
        check_number("held_out", self.held_out, positive=True, at_most=0.9)
        check_number("ridge", self.ridge, positive=True)
        check_number("tol", self.tol)


SCHEMAS: dict[str, type[Config]] = {
    "dirac": GanConfig,
    "mixture": NetworkConfig,
    "cifar10": ImageConfig,
    "images": ImageConfig,
    "self-play": GanConfig,
    "thesis": ThesisConfig,
    "rates": RatesConfig,
    "auc": AucConfig,
}
