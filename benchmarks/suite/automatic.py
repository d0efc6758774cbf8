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

from .contenders import Auto, Contender, Control, InTurns, settings_to_try
from .games import mlp
from .runs import ADAM_STEPS, TUNING_SEED, Arena

SEEDS = (11, 12, 13)  # none of these took part in tuning
SEVEN = ("transport", "instrument", "bare ring", "bare grid", "digits", "selfplay", "pinn")
WITHOUT_NOISE = ("selfplay", "pinn")
BRAKED = ("ConsensusOpt", "ExtraGradient", "SecondOrderPerseus")
TUNED, RETUNED = "Adam, tuned in equal time", "Adam, retuned for this table"

Error = Callable[[Contender, int], float]


def retuned_adam(error: Error) -> InTurns:
    """As ``Arena.tuned`` does, but by the very error that it is then judged by."""
    first = min(settings_to_try("Adam"), key=lambda each: error(each, TUNING_SEED))
    return min([first, first.faster(0.5), first.faster(2)], key=lambda x: error(x, TUNING_SEED))


def medians(arena: Arena, error: Error) -> dict[str, float]:
    contenders: dict[str, Contender] = {name: Auto(name) for name in BRAKED}
    contenders |= {TUNED: arena.tuned("Adam")[0], RETUNED: retuned_adam(error)}
    return {x: statistics.median(error(each, s) for s in SEEDS) for x, each in contenders.items()}


def in_equal_steps(arena: Arena) -> dict[str, float]:
    controls = []
    for seed in SEEDS:  # together, since a run that is kept does not note its brakes again
        arena.last_in_equal_steps(like := Auto("ConsensusOpt"), seed)
        controls.append(arena.last_in_equal_steps(Control(like), seed))
    return {**medians(arena, arena.last_in_equal_steps), "GDA": statistics.median(controls)}


def in_equal_time(arena: Arena) -> dict[str, float]:
    return medians(arena, lambda each, seed: arena.errors(each, seed)["last"])


def relative(by_game: dict[str, dict[str, float]]) -> dict[str, Any]:
    """Each Adam's errors, and the others' as multiples of them."""
    tables: dict[str, Any] = {}
    for adam in (TUNED, RETUNED):
        table = tables[adam] = {"its error": {game: x[adam] for game, x in by_game.items()}}
        for name in [x for x in by_game[SEVEN[0]] if x not in (TUNED, RETUNED)]:
            row = {game: found[name] / found[adam] for game, found in by_game.items()}
            table[name] = {**row, "geometric mean": statistics.geometric_mean(row.values())}
    return tables


def settling(arena: Arena, name: str) -> dict[str, float]:
    """With no schedule, in twice the steps: ``‖ξ‖`` over its peak, in the last tenth of them."""
    game, norms = arena.build(SEEDS[0]), []
    opt = getattr(tm, name).auto(game.first, game.second)
    for _ in range(2 * ADAM_STEPS[arena.game]):
        opt.step(lambda: game.losses(None))
        norms.append(opt.stats["field_norm"])
    late = [x / max(norms) for x in norms[-len(norms) // 10 :]]
    found = {"median": statistics.median(late), "highest": max(late), "brake": opt.stats["brake"]}
    return {**found, "error": float(game.error().detach())}


def measure(folder: Path) -> dict[str, Any]:
    folder.mkdir(exist_ok=True)
    arenas = {game: Arena(game, folder) for game in SEVEN}
    return {
        "equal steps": relative({game: in_equal_steps(x) for game, x in arenas.items()}),
        "equal time": relative({game: in_equal_time(x) for game, x in arenas.items()}),
        "Adam's settings": {
            game: [str(x.tuned("Adam")[0]), str(retuned_adam(x.last_in_equal_steps))]
            for game, x in arenas.items()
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
