"""``auto`` on two GANs for CIFAR-10: the DCGAN paper's, and the recipe's."""

import json
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torchvision.utils import save_image

from torch_minmax.recipes import ImageData, cifar10
from torch_minmax.recipes.config.loading import load

from . import gans
from .contenders import Auto, Contender, InTurns
from .games import Game
from .runs import TUNING_SEED

SEEDS = (11, 12, 13)
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
OURS = (Auto("ConsensusOpt"), Auto("ExtraGradient"))
ADAMS = [
    InTurns("Adam", {"lr": lr, "betas": betas})
    for lr, betas in ((2e-4, (0.5, 0.999)), (1e-3, (0.0, 0.99)), (2e-3, (0.0, 0.99)))
]
GANS: dict[str, Callable[[gans.Draw, gans.Score], Game]] = {
    "dcgan": gans.dcgan,
    "dcgan, batch 128": partial(gans.dcgan, batch=128),
    "recipe": gans.recipe,
}


@cache
def images(data: str | None, latent: int) -> ImageData:
    config: Any = load("cifar10", [f"latent={latent}", *([f"data={data}"] if data else [])])
    return ImageData(config, DEVICE)


def distance(
    folder: Path, data: str | None, gan: str, steps: int, contender: Contender, seed: int
) -> float:
    """The last iterate's Fréchet distance. It is kept in ``folder``, beside a picture."""
    path = folder / f"{gan}, {steps}, {contender}, {seed}.json".replace(":", "")
    if path.exists():
        return json.loads(path.read_text())
    source = images(data, latent := gans.LATENT)
    torch.manual_seed(seed)
    game = GANS[gan](source.draw, lambda G: source.score(G)["frechet_distance"])
    game.first.to(DEVICE), game.second.to(DEVICE)
    optimizers, iterate = contender.start(game)
    rates = [(group, group["lr"]) for each in optimizers for group in each.param_groups]
    for step in range(steps):
        for group, rate in rates if gan == "recipe" else ():
            group["lr"] = rate * min(1, (1 - step / steps) / 0.375)
        iterate()
    folder.mkdir(exist_ok=True)
    with torch.no_grad():
        cifar10.recompute_batch_norm(game.first, latent)
        save_image(source.sample(game.first.eval()) / 2 + 0.5, path.with_suffix(".png"))
        found = float(game.error())
    path.write_text(json.dumps(found))
    return found


def textbook(folder: Path, data: str | None) -> dict[str, Any]:
    """With no schedule. Adam's setting is chosen for each batch size."""
    found = {}
    for gan in ("dcgan", "dcgan, batch 128"):
        run = partial(distance, folder, data, gan, 600)
        adam = min(ADAMS, key=partial(run, seed=TUNING_SEED))
        found[gan] = {str(each): [run(each, seed) for seed in SEEDS] for each in (adam, *OURS)}
    return found


def recipe(folder: Path, data: str | None) -> dict[str, Any]:
    return {str(each): distance(folder, data, "recipe", 4000, each, SEEDS[0]) for each in OURS}
