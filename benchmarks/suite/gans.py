"""GANs as their users write them. Each is built from the global random state."""

import lzma
from collections.abc import Callable
from functools import partial
from itertools import combinations, pairwise
from pathlib import Path
from typing import Any

import torch
from sklearn.datasets import load_svmlight_file
from torch import Tensor, nn
from torch.nn.functional import gumbel_softmax, one_hot, relu
from torch.nn.utils.parametrizations import spectral_norm

from torch_minmax.recipes import cifar10
from torch_minmax.recipes.config.loading import load

from .games import Game, digit_images, energy_distance, gan_losses, mlp, slope

LATENT = 64  # of every generator of images
_CENSUS = (5, 8, 5, 16, 5, 7, 14, 6, 5, 2, 2, 2, 5, 41)  # the sizes of a9a's one-hot groups
_leaky = partial(nn.LeakyReLU, 0.2)

Draw = Callable[[int], Tensor]  # so many real images
Score = Callable[[nn.Module], float]  # of a generator


def few_digits() -> Game:
    """1,000 digits and no penalty, so that the discriminator can learn them by heart."""
    data = digit_images()[:1000]
    G, D = nn.Sequential(mlp(16, [96, 96], 64, nn.ReLU), nn.Tanh()), mlp(64, [96, 96], 1, _leaky)

    def real() -> Tensor:
        return data[torch.randint(len(data), (64,))]

    losses = partial(gan_losses, lambda: G(torch.randn(64, 16)), D, real, 0.0)
    return Game(G, D, losses, lambda: 100 * energy_distance(G(torch.randn(4096, 16)), data))


def census(path: Path) -> list[Tensor]:
    """The xz-compressed a9a as one-hot columns, each with a category for a missing value."""
    with lzma.open(path) as file:
        features, labels = load_svmlight_file(file, n_features=sum(_CENSUS))
    groups = torch.tensor(features.toarray()).float().split(_CENSUS, 1)
    columns = [torch.cat([1 - x.sum(1, keepdim=True), x], 1) for x in groups]
    return [*columns, one_hot((torch.tensor(labels) > 0).long()).float()]


def table(columns: list[Tensor], batch: int = 200, packed: int = 10) -> Game:
    """A WGAN-GP whose critic has dropout and sees ten rows at once, as CTGAN's does.

    The error is the mean total variation of the marginals of all pairs of columns, in percent.
    """
    data, sizes = torch.cat(columns, 1), [x.shape[1] for x in columns]
    G = mlp(64, [128, 128], sum(sizes), lambda: nn.Sequential(nn.BatchNorm1d(128), nn.ReLU()))
    D = mlp(packed * sum(sizes), [128, 128], 1, lambda: nn.Sequential(_leaky(), nn.Dropout(0.5)))

    def generate(count: int, hard: bool = False) -> Tensor:
        logits = G(torch.randn(count, 64)).split(sizes, 1)
        return torch.cat([gumbel_softmax(x, 0.2, hard) for x in logits], 1)

    def losses(turn: int | None) -> tuple[Tensor, Tensor | None]:
        with torch.set_grad_enabled(turn != 1):
            fake = generate(batch).view(batch // packed, -1)
        score = D(fake).mean()
        if turn == 0:
            return -score, None
        real = data[torch.randint(len(data), (batch,))].view_as(fake)
        between = real.lerp(fake, torch.rand(len(real), 1)).requires_grad_()
        steepness = slope(D(between), between).norm(dim=1)
        return -score, score - D(real).mean() + 10 * (steepness - 1).square().mean()

    def error() -> Tensor:
        fake, real = (x.T @ x / len(x) for x in (generate(20_000, hard=True), data))
        gaps = [rows.split(sizes, 1) for rows in (fake - real).abs().split(sizes)]
        pairs = combinations(range(len(sizes)), 2)
        return 50 * torch.stack([gaps[i][j].sum() for i, j in pairs]).mean()

    return Game(G, D, losses, error)


def dcgan(draw: Draw, score: Score, batch: int = 32, width: int = 32, side: int = 32) -> Game:
    """Radford et al. (2016): batch norm in both networks, and no penalty."""
    widths = [width * 2**level for level in range((side // 8).bit_length())]
    G = nn.Sequential(nn.Unflatten(1, (LATENT, 1, 1)))
    G.append(nn.ConvTranspose2d(LATENT, widths[-1], 4, bias=False))
    for wide, narrow in pairwise([*reversed(widths), 3]):
        layer = nn.ConvTranspose2d(wide, narrow, 4, 2, 1, bias=False)
        G.extend([nn.BatchNorm2d(wide), nn.ReLU(), layer])
    G.append(nn.Tanh())
    D = nn.Sequential(nn.Conv2d(3, width, 4, 2, 1, bias=False), _leaky())
    for narrow, wide in pairwise(widths):
        D.extend([nn.Conv2d(narrow, wide, 4, 2, 1, bias=False), nn.BatchNorm2d(wide), _leaky()])
    D.append(nn.Conv2d(widths[-1], 1, 4, bias=False))
    for weight in (p for p in (*G.parameters(), *D.parameters()) if p.dim() > 1):
        nn.init.normal_(weight, 0, 0.02)
    held, advance = _batches(draw, batch, G)
    losses = partial(gan_losses, lambda: G(held["noise"]), D, lambda: held["real"], 0.0)
    return Game(G, D, losses, lambda: torch.tensor(score(G)), advance)


def spectral(draw: Draw, score: Score) -> Game:
    """The hinge loss, and a discriminator with spectral norm alone."""
    config = load("cifar10", ["spectral_norm=true", "activation=relu"])
    G, D = cifar10.generator(config), nn.Sequential()
    for narrow, wide in pairwise([3, 32, 64, 128]):
        D.extend([spectral_norm(nn.Conv2d(narrow, wide, 4, 2, 1)), nn.LeakyReLU(0.1)])
    D.extend([nn.Flatten(), spectral_norm(nn.Linear(16 * 128, 1))])
    held, advance = _batches(draw, 32, G)

    def losses(turn: int | None) -> tuple[Tensor, Tensor | None]:
        with torch.set_grad_enabled(turn != 1):
            made = G(held["noise"])
        fake = D(made)
        if turn == 0:
            return -fake.mean(), None
        return -fake.mean(), relu(1 + fake).mean() + relu(1 - D(held["real"])).mean()

    return Game(G, D, losses, lambda: torch.tensor(score(G)), advance)


def recipe(draw: Draw, score: Score) -> Game:
    """The networks, loss and lazy penalty of ``configs/cifar10.yaml``."""
    config: Any = load("cifar10")
    G, D = cifar10.generator(config), cifar10.discriminator(config)
    held, advance = _batches(draw, config.batch_size, G)

    def losses(turn: int | None) -> Any:
        penalty = 0 if held["count"] % config.penalty_every else config.penalty_every
        real, noise = held["real"], held["noise"]
        return cifar10.gan_losses(G, D, config, real, noise, noise, penalty, turn)

    return Game(G, D, losses, lambda: torch.tensor(score(G)), advance)


def _batches(draw: Draw, size: int, G: nn.Module) -> tuple[dict[str, Any], Callable[[], None]]:
    """The batch of the current step, and a function that takes the next, as a data loader does."""
    held: dict[str, Any] = {"count": 0}

    def advance() -> None:
        device = next(G.parameters()).device
        real, noise = draw(size).to(device), torch.randn(size, LATENT).to(device)
        held.update(real=real, noise=noise, count=held["count"] + 1)

    return held, advance
