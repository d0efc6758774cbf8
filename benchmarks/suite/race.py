"""``auto`` against a tuned Adam on five GANs, in equal time and with no scheduler.

Time is counted in iterations of two Adams in turns. A contender that costs more is timed beside
them all through its run, so a change in the machine's speed falls on both.
"""

import copy
import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torchvision.utils import save_image

from torch_minmax.recipes import ImageData, cifar10
from torch_minmax.recipes.config.loading import load

from ..timing import Action
from . import gans
from .contenders import Auto, Contender, InTurns
from .games import Game
from .runs import TUNING_SEED, kept

SEEDS = (11, 12, 13)  # none of these took part in tuning
BUDGETS = {"few_digits": 8000, "table": 3000, "spectral": 1600, "dcgan": 1600, "recipe": 1600}
ON_IMAGES = ("spectral", "dcgan", "recipe")
ADAMS = [
    InTurns("Adam", {"lr": 2e-4, "betas": (0.5, 0.999)}),
    InTurns("Adam", {"lr": 6e-4, "betas": (0.5, 0.9)}),
    InTurns("Adam", {"lr": 6e-4, "betas": (0.0, 0.99)}),
    InTurns("Adam", {"lr": 1.5e-3, "betas": (0.0, 0.99)}),
    InTurns("Adam", {"lr": 3e-3, "betas": (0.0, 0.99)}),
    InTurns("Adam", {"lr": 5e-4, "betas": (0.0, 0.9)}, critic_rate=4),
]
DECAYS = (0.1, 0.5)
_LAP = 80  # a contender's iterations between two readings of Adam's pace
_DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")

Scores = dict[str, float]


@dataclass(frozen=True)
class Track:
    """One GAN, and where its data and its results are."""

    gan: str
    folder: Path
    images: str | None = None
    census: Path | None = None

    def build(self, seed: int) -> Game:
        make: Callable[[], Game] = gans.few_digits
        if self.gan == "table":
            if self.census is None:
                raise SystemExit("the table GAN needs a9a: add --census a9a.libsvm.xz")
            make = partial(gans.table, _census(self.census))
        elif self.gan in ON_IMAGES:
            make = partial(_on_images, self.gan, _images(self.images))
        torch.manual_seed(seed)
        return make()

    def scores(
        self, contender: Contender, seed: int, budget: int | None = None, stops: int = 1
    ) -> list[Scores]:
        """At each of ``stops`` equal parts of the budget."""
        budget = budget or BUDGETS[self.gan]
        train = partial(self.train, contender, seed, budget, stops)
        return kept(self.folder, train, self.gan, contender, seed, budget, stops)

    def train(
        self, contender: Contender, seed: int, budget: int, stops: int, timed: bool | None = None
    ) -> list[Scores]:
        """With ``timed=False``, the budget counts the contender's own steps."""
        is_adam = isinstance(contender, InTurns) and contender.optimizer.startswith("Adam")
        timed = not is_adam if timed is None else timed
        pace = ADAMS[0].start(self.build(seed))[1] if timed else None
        game = self.build(seed)
        iterate, average = contender.start(game)[1], copy.deepcopy(game.first)
        weights = [[p.detach() for p in x.parameters()] for x in (average, game.first)]
        found, steps, spent = [], 0, 0.0
        for stop in range(1, stops + 1):
            while (left := stop * budget / stops - spent) > 0:
                lap, seconds = min(_LAP, math.ceil(left * steps / spent) if steps else _LAP), 0.0
                for _ in range(lap):
                    seconds += _seconds(iterate)
                    steps += 1
                    torch._foreach_lerp_(weights[0], weights[1], 8 / (steps + 7))
                spent += lap if pace is None else seconds / _pace(pace)
            errors = {"last": self._error(game), "average": self._error(game, average)}
            found.append({"time": spent, "steps": steps, **errors})
        if self.gan in ON_IMAGES:
            self._save_samples(game, f"{self.gan}, {contender}, {seed}, {budget}.png")
        return found

    @torch.no_grad()
    def _save_samples(self, game: Game, name: str) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        samples = _images(self.images).sample(game.first)
        save_image(samples / 2 + 0.5, self.folder / name.replace(":", ""))

    @torch.no_grad()
    def _error(self, game: Game, weights: nn.Module | None = None) -> float:
        before = copy.deepcopy(game.first.state_dict())
        with torch.random.fork_rng():
            torch.manual_seed(0)
            game.first.load_state_dict((weights or game.first).state_dict())
            error = float(game.error())
        game.first.load_state_dict(before)
        return math.inf if math.isnan(error) else error

    def best(self, contenders: list[InTurns], which: str) -> InTurns:
        return min(contenders, key=lambda x: self.scores(x, TUNING_SEED)[-1][which])

    def baselines(self) -> dict[str, InTurns]:
        adam = self.best(ADAMS, "last")
        decaying = [InTurns("AdamW", {**adam.settings, "weight_decay": x}) for x in DECAYS]
        return {
            "Adam": adam,
            "Adam, tuned for its average": self.best(ADAMS, "average"),
            "AdamW": self.best(
                [replace(x, critic_rate=adam.critic_rate) for x in decaying], "last"
            ),
            "Adam with our falling rate": replace(adam, settle_after=1000),
        }


@cache
def _census(path: Path) -> list[torch.Tensor]:
    return gans.census(path)


@cache
def _images(folder: str | None) -> ImageData:
    overrides = ["feature_images=2000", "metric_images=16", *([f"data={folder}"] if folder else [])]
    config: Any = load("cifar10", overrides)
    return ImageData(config, _DEVICE)


def _on_images(name: str, images: ImageData) -> Game:
    """In bfloat16 and channels last where that is faster, for every contender alike."""
    fast = cifar10.has_fast_bfloat16(_DEVICE)
    layout: Any = {"memory_format": torch.channels_last if fast else torch.contiguous_format}
    in_bfloat16 = torch.autocast(_DEVICE.type, torch.bfloat16, enabled=fast)

    def draw(count: int) -> torch.Tensor:
        return images.draw(count).contiguous(**layout)

    @in_bfloat16
    def distance(G: nn.Module) -> float:
        return images.score(G)["frechet_distance"]

    game: Game = getattr(gans, name)(draw, distance)
    game.first.to(_DEVICE, **layout), game.second.to(_DEVICE, **layout)
    game.second.register_forward_hook(lambda _, __, scores: scores.float())
    return replace(game, losses=in_bfloat16(game.losses))


def _seconds(action: Action, calls: int = 1) -> float:
    began = time.perf_counter() if _DEVICE.type == "cuda" else time.process_time()
    for _ in range(calls):
        action()
    if _DEVICE.type == "cuda":
        torch.cuda.synchronize()
        return time.perf_counter() - began
    return time.process_time() - began


def _pace(adam: Action) -> float:
    """The time of one iteration, once the caches are warm. A lazy penalty comes round in eight."""
    with torch.random.fork_rng():
        _seconds(adam, 2)
        return _seconds(adam, 8) / 8


def _medians(runs: list[list[Scores]]) -> Scores:
    return {name: statistics.median(run[-1][name] for run in runs) for name in runs[0][-1]}


def in_equal_steps(folder: Path, images: str | None, census: Path | None) -> dict[str, Any]:
    """The two second-order methods on one seed, as multiples of Adam's errors on it."""
    found = {}
    for gan, steps in BUDGETS.items():
        track, seed = Track(gan, folder, images, census), SEEDS[0]
        adam = track.scores(track.baselines()["Adam"], seed)[-1]
        for name in ("ConsensusOpt", "SecondOrderPerseus"):
            train = partial(track.train, Auto(name), seed, steps, 1, timed=False)
            own = kept(folder, train, gan, name, seed, steps)[-1]
            found[f"{gan}, {name}"] = {x: own[x] / adam[x] for x in ("last", "average")}
    return found


def long(folder: Path, images: str | None) -> dict[str, Any]:
    """The recipe's game for the time of 12,000 Adam steps, on one seed."""
    track = Track("recipe", folder, images)
    pair: dict[str, Contender] = {
        "Adam": track.best(ADAMS, "average"),
        "ours": Auto("ExtraGradient"),
    }
    runs = {name: track.scores(x, SEEDS[0], 12_000, stops=6) for name, x in pair.items()}
    return {name: {f"{x['time']:,.0f}": x for x in run} for name, run in runs.items()}


def measure(folder: Path, images: str | None, census: Path | None) -> dict[str, Any]:
    tables: dict[str, Any] = {}
    for gan in BUDGETS:
        track = Track(gan, folder, images, census)
        contenders: dict[str, Contender] = {**track.baselines(), "ours": Auto("ExtraGradient")}
        row = {
            k: _medians([track.scores(x, seed) for seed in SEEDS]) for k, x in contenders.items()
        }
        ours, adams = row["ours"], (row["Adam"], row["Adam, tuned for its average"])
        row["over Adam's"] = {x: ours[x] / min(y[x] for y in adams) for x in ("last", "average")}
        tables[gan] = {**row, "Adam's settings": str(contenders["Adam"])}
    ratios = [row["over Adam's"] for row in tables.values()]
    means = {x: statistics.geometric_mean(row[x] for row in ratios) for x in ("last", "average")}
    return {**tables, "geometric mean": means}
