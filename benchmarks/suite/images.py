"""``auto`` on two GANs for CIFAR-10: the DCGAN paper's, and the recipe's."""

import json
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus
from torchvision.utils import save_image

from torch_minmax.recipes import ImageData, cifar10
from torch_minmax.recipes.config.loading import load

from ..timing import interleaved, peak_megabytes, ratios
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
Draw = Callable[[int], Tensor]
# A game, and a function that draws the batch of a step, as a loop over a data loader does.
Gan = tuple[Game, Callable[[int], None]]


def dcgan(draw: Draw, batch: int = 32, width: int = 32) -> Gan:
    """Radford et al. (2016) at a small width: batch norm in both networks, and no penalty."""

    def up(inputs: int, outputs: int, *stride: Any) -> list[nn.Module]:
        layer = nn.ConvTranspose2d(inputs, outputs, 4, *stride, bias=False)  # type: ignore[misc]
        return [layer, nn.BatchNorm2d(outputs), nn.ReLU()]

    def down(inputs: int, outputs: int) -> list[nn.Module]:
        layer = nn.Conv2d(inputs, outputs, 4, 2, 1, bias=False)
        return [layer, nn.BatchNorm2d(outputs), nn.LeakyReLU(0.2)]

    G = nn.Sequential(nn.Unflatten(1, (100, 1, 1)), *up(100, 4 * width))
    G.extend([*up(4 * width, 2 * width, 2, 1), *up(2 * width, width, 2, 1)])
    G.extend([up(width, 3, 2, 1)[0], nn.Tanh()])
    D = nn.Sequential(*down(3, width)[::2], *down(width, 2 * width), *down(2 * width, 4 * width))
    D.append(nn.Conv2d(4 * width, 1, 4, bias=False))
    for weight in (p for p in (*G.parameters(), *D.parameters()) if p.dim() > 1):
        nn.init.normal_(weight, 0, 0.02)
    held: dict[str, Tensor] = {}

    def losses(turn: int | None) -> tuple[Tensor, Tensor | None]:
        with torch.set_grad_enabled(turn != 1):
            made = G(held["noise"])
        fake = D(made)
        if turn == 0:
            return softplus(-fake).mean(), None
        return softplus(-fake).mean(), softplus(fake).mean() + softplus(-D(held["real"])).mean()

    def advance(_: int) -> None:
        held.update(real=draw(batch).to(DEVICE), noise=torch.randn(batch, 100).to(DEVICE))

    return Game(G.to(DEVICE), D.to(DEVICE), losses, torch.Tensor), advance


def recipes_gan(draw: Draw) -> Gan:
    """The networks, loss and lazy penalty of ``configs/cifar10.yaml``, in float32."""
    config: Any = load("cifar10")
    G, D, held = cifar10.generator(config), cifar10.discriminator(config), dict[str, Any]()

    def advance(step: int) -> None:
        count, period = config.batch_size, config.penalty_every
        real, noise = draw(count), torch.randn(count, config.latent)
        held.update(real=real.to(DEVICE), noise=noise.to(DEVICE), mix=None)
        held.update(penalty=0 if (step + 1) % period else period)

    def losses(turn: int | None) -> Any:
        return cifar10.gan_losses(G, D, config, **held, turn=turn)

    return Game(G.to(DEVICE), D.to(DEVICE), losses, torch.Tensor), advance


GANS: dict[str, tuple[Callable[[Draw], Gan], int]] = {  # with the size of their noise
    "dcgan": (dcgan, 100),
    "dcgan, batch 128": (partial(dcgan, batch=128), 100),
    "recipe": (recipes_gan, 64),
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
    build, latent = GANS[gan]
    source = images(data, latent)
    torch.manual_seed(seed)
    game, advance = build(source.draw)
    optimizers, iterate = contender.start(game)
    rates = [(group, group["lr"]) for each in optimizers for group in each.param_groups]
    for step in range(steps):
        for group, rate in rates if gan == "recipe" else ():
            group["lr"] = rate * min(1, (1 - step / steps) / 0.375)
        advance(step)
        iterate()
    folder.mkdir(exist_ok=True)
    with torch.no_grad():
        cifar10.recompute_batch_norm(game.first, latent)
        save_image(source.sample(game.first.eval()) / 2 + 0.5, path.with_suffix(".png"))
        found = source.score(game.first)["frechet_distance"]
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


def cost() -> dict[str, Any]:
    """A step on the DCGAN: quartiles of its time in Adam's, and the peak memory of four."""

    def start(contender: Contender) -> Any:
        torch.manual_seed(0)
        game, advance = dcgan(lambda count: 2 * torch.rand(count, 3, 32, 32) - 1)
        advance(0)
        return contender.start(game)[1]

    def memory(contender: Contender) -> float:
        step = start(contender)
        return peak_megabytes(lambda: [step() for _ in range(4)])

    contenders: dict[str, Contender] = {"Adam": ADAMS[1], **{x.optimizer: x for x in OURS}}
    contenders["SecondOrderPerseus"] = Auto("SecondOrderPerseus")
    turns = interleaved({name: start(x) for name, x in contenders.items()}, 7, calls=10)
    return {
        name: {"time": ratios(turns, name, "Adam"), "peak MB": memory(each)}
        for name, each in contenders.items()
    }
