"""``auto`` on seven small games, by the last iterate alone."""

import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from sklearn.datasets import load_digits
from sklearn.svm import SVC
from torch import Tensor, nn
from torch.nn.functional import one_hot
from torchvision.utils import save_image

import torch_minmax as tm
from torch_minmax.recipes import mixture
from torch_minmax.recipes.config.loading import load

from .contenders import Auto, Control, InTurns, settings_to_try
from .games import mlp
from .runs import ADAM_STEPS, TUNING_SEED, Arena

SEEDS = (11, 12, 13)  # none of these took part in tuning
SEVEN = ("transport", "instrument", "bare ring", "bare grid", "digits", "selfplay", "pinn")
WITHOUT_NOISE = ("selfplay", "pinn")
BRAKED = ("ConsensusOpt", "ExtraGradient", "SecondOrderPerseus")
STEPS = 1000


def retuned_adam(arena: Arena) -> InTurns:
    """As ``Arena.tuned`` does, but by the last iterate in equal steps, whatever they cost."""
    error = partial(arena.last_in_equal_steps, seed=TUNING_SEED)
    first = min(settings_to_try("Adam"), key=error)
    return min([first, first.faster(0.5), first.faster(2)], key=error)


def errors(arena: Arena) -> dict[str, float]:
    """Adam's error, and the others' as multiples of it. Each is a median over the seeds."""
    adam, rows = arena.tuned("Adam")[0], []
    for seed in SEEDS:
        autos = {name: Auto(name) for name in BRAKED}
        row = {name: arena.last_in_equal_steps(x, seed) for name, x in autos.items()}
        row["GDA"] = arena.last_in_equal_steps(Control(autos["ConsensusOpt"]), seed)
        row["Adam"] = arena.last_in_equal_steps(adam, seed)
        row["Adam, retuned"] = arena.last_in_equal_steps(retuned_adam(arena), seed)
        row["ExtraGradient, equal time"] = arena.errors(Auto("ExtraGradient"), seed)["last"]
        rows.append(row | {"Adam, equal time": arena.errors(adam, seed)["last"]})
    median = {name: statistics.median(row[name] for row in rows) for name in rows[0]}
    steps, time = median.pop("Adam"), median.pop("Adam, equal time")
    ratios = {name: x / (time if "time" in name else steps) for name, x in median.items()}
    return {"Adam's error": steps, **ratios}


def settling(arena: Arena, name: str) -> dict[str, float]:
    """With no schedule, in twice the steps: ``‖ξ‖`` over its peak, in the last tenth of them."""
    game, norms = arena.build(SEEDS[0]), []
    opt = getattr(tm, name).auto(game.first, game.second)
    for _ in range(2 * STEPS):
        opt.step(lambda: game.losses(None))
        norms.append(opt.stats["field_norm"])
    late = [x / max(norms) for x in norms[-len(norms) // 10 :]]
    found = {"median": statistics.median(late), "highest": max(late), "brake": opt.stats["brake"]}
    return {**found, "error": float(game.error().detach())}


def measure(folder: Path) -> dict[str, Any]:
    folder.mkdir(exist_ok=True)
    arenas = {game: Arena(game, folder, STEPS / ADAM_STEPS[game]) for game in SEVEN}
    by_game = {game: errors(arena) for game, arena in arenas.items()}
    return {
        **by_game,
        "geometric mean": {
            name: statistics.geometric_mean(row[name] for row in by_game.values())
            for name in by_game[SEVEN[0]]
        },
        "Adam's settings": {
            game: [str(x.tuned("Adam")[0]), str(retuned_adam(x))] for game, x in arenas.items()
        },
        "with no noise and no schedule": {
            f"{game}, {name}": arenas[game]._kept(partial(settling, arenas[game], name), name)
            for game in WITHOUT_NOISE
            for name in BRAKED
        },
    }


def learn(G: nn.Module, draw: Callable[[int], tuple[Tensor, ...]], fake: Any, steps: int) -> None:
    """``HGD.auto`` against a ``LinearCritic``. ``draw`` gives real samples, and any labels."""
    critic = tm.LinearCritic(*draw(4096))
    opt = tm.HGD.auto(G, critic)

    def value(real: Tensor, *labels: Tensor) -> Tensor:
        return critic(real, *labels).mean() - critic(fake(256, *labels), *labels).mean()

    for _ in range(steps):
        opt.step(partial(value, *draw(256)))


def mixture_scores(name: str, seed: int, steps: int = 2000) -> dict[str, float]:
    torch.manual_seed(seed)
    config: Any = load(name)
    G, centres = mixture.generator(config), mixture.mode_centres(config)

    def fake(count: int) -> Tensor:
        return G(torch.randn(count, config.latent))

    learn(G, lambda count: (mixture.draw_real(count, centres, config.deviation),), fake, steps)
    return mixture.score(fake(10_000).detach(), centres, config.deviation)


def digit_scores(seed: int, picture: Path, steps: int = 1000) -> dict[str, float]:
    """How many samples a classifier reads as the digit that was asked for, and how they vary."""
    torch.manual_seed(seed)
    data, labels = map(torch.tensor, load_digits(return_X_y=True))
    data = data.float() / 8 - 1
    G = nn.Sequential(mlp(26, [128, 128], 64, partial(nn.LeakyReLU, 0.2)), nn.Tanh())

    def draw(count: int) -> tuple[Tensor, Tensor]:
        rows = torch.randint(len(data), (count,))
        return data[rows], labels[rows]

    def fake(count: int, asked: Tensor) -> Tensor:
        return G(torch.cat([torch.randn(count, 16), one_hot(asked, 10)], 1))

    def spread(x: Tensor, own: Tensor) -> float:
        return float(sum(x[own == digit].var(0).sum() for digit in range(10))) ** 0.5

    learn(G, draw, fake, steps)
    samples = fake(1000, asked := torch.arange(1000) % 10).detach()
    save_image(samples[:100].view(-1, 1, 8, 8) / 2 + 0.5, picture, nrow=10)
    recognised = SVC().fit(data.numpy(), labels.numpy()).score(samples.numpy(), asked.numpy())
    return {"recognised": recognised, "spread": spread(samples, asked) / spread(data, labels)}


def with_linear_critic(folder: Path) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for seed in SEEDS:
        found |= {f"{x}, {seed}": mixture_scores(x, seed) for x in ("mixture", "mixture-grid")}
        found[f"digits, {seed}"] = digit_scores(seed, folder / f"digits-{seed}.png")
    return found
