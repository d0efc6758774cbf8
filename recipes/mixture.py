"""A GAN on narrow Gaussians in the plane: a ring of 8, or a 5×5 grid.

    python mixture.py                          # Adam and the four optimisers on the ring
    python mixture.py optimizer=ConsensusOpt steps=4000 --out runs/mine
    python mixture.py mixture-grid-all

Copy this file anywhere, and put in your own networks, loss or data.
"""

import math
import sys
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import relu, softplus

from torch_minmax.recipes import Run, run_script

Network = Callable[[Tensor], Tensor]
ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {
    "relu": nn.ReLU,
    "leaky-relu": partial(nn.LeakyReLU, 0.2),
    "silu": nn.SiLU,
    "tanh": nn.Tanh,
}


# Networks


def mlp(inputs: int, outputs: int, config: Any) -> nn.Module:
    layers: list[nn.Module] = []
    for before, after in pairwise([inputs, *[config.width] * config.depth, outputs]):
        linear = nn.Linear(before, after)
        nn.init.xavier_uniform_(linear.weight)
        nn.init.zeros_(linear.bias)
        layers += [linear, ACTIVATIONS[config.activation]()]
    return nn.Sequential(*layers[:-1])


def generator(config: Any) -> nn.Module:
    return mlp(config.latent, 2, config)


def discriminator(config: Any) -> nn.Module:
    if config.loss != "linear":
        return mlp(2, 1, config)
    if config.shape == "ring":
        return LinearCritic(1.25 * config.extent, count=256, slope=25, whitening=0.25)
    return LinearCritic(1.25 * config.extent, count=512, slope=50, whitening=0.35)


class LinearCritic(nn.Module):
    """A weighted sum of fixed features, which are soft steps across the square ±``reach``.

    HGD seeks any point where the gradients vanish, and gets there by flattening a neural critic.
    This one's gradient vanishes only where the features' means on samples and on data agree.
    """

    def __init__(self, reach: float, count: int, slope: float, whitening: float) -> None:
        super().__init__()
        directions = nn.functional.normalize(torch.randn(count, 2)) * slope / reach
        points = reach * (2 * torch.rand(8192, 2) - 1)
        self.steps = nn.Linear(2, count).requires_grad_(False)
        self.steps.weight.copy_(directions)
        self.steps.bias.copy_(-(points[:count] * directions).sum(1))
        # The steps overlap so much that fine detail would count for little without this.
        variances, axes = torch.linalg.eigh(self.steps(points).tanh().T.cov())
        self.register_buffer("whiten", axes * (variances + 1e-3) ** -whitening @ axes.T)
        self.weights = nn.Parameter(torch.zeros(count))

    def forward(self, points: Tensor) -> Tensor:
        return self.steps(points).tanh() @ (self.weights @ self.get_buffer("whiten"))


# Data, and how well samples match it


def mode_centres(config: Any) -> Tensor:
    if config.shape == "ring":
        angles = torch.arange(8) * (2 * math.pi / 8)
        return config.extent * torch.stack([angles.cos(), angles.sin()], 1)
    ticks = torch.linspace(-config.extent, config.extent, 5)
    return torch.cartesian_prod(ticks, ticks)


def draw_real(count: int, centres: Tensor, deviation: float) -> Tensor:
    return centres[torch.randint(len(centres), (count,))] + deviation * torch.randn(count, 2)


def score(samples: Tensor, centres: Tensor, deviation: float) -> dict[str, float]:
    """A mode counts if a fifth of its fair share of the samples lies within 3 deviations of it."""
    distances, nearest = (samples[:, None] - centres).norm(dim=2).min(1)
    close = distances <= 3 * deviation
    shares = nearest[close].bincount(minlength=len(centres)) / len(samples)
    return {
        "modes": float((shares >= 0.2 / len(centres)).sum()),
        "within_3_deviations": float(close.double().mean()),
    }


# Losses


def generator_loss(kind: str, fake: Tensor, real: Tensor) -> Tensor:
    """``fake`` and ``real`` are the discriminator's scores."""
    if kind == "nonsaturating":
        return softplus(-fake).mean()
    if kind == "relativistic":
        return softplus(real - fake).mean()
    if kind == "minimax":
        return -softplus(fake).mean()
    return -fake.mean()


def discriminator_loss(kind: str, fake: Tensor, real: Tensor) -> Tensor:
    if kind in ("nonsaturating", "minimax"):
        return softplus(fake).mean() + softplus(-real).mean()
    if kind == "relativistic":
        return softplus(fake - real).mean()
    if kind == "hinge":
        return relu(1 + fake).mean() + relu(1 - real).mean()
    return fake.mean() - real.mean()


def squared_slopes(scores: Tensor, samples: Tensor) -> Tensor:
    (slopes,) = torch.autograd.grad(scores.sum(), samples, create_graph=True)
    return slopes.to(scores.dtype).square().flatten(1).sum(1)


def gan_losses(
    G: Network,
    D: Network,
    config: Any,
    real: Tensor,
    noise: Tensor,
    mix: Tensor,
    penalty: float = 1,
    turn: int | None = None,
) -> Any:
    """The generator's loss and the discriminator's, or one value if the game is zero-sum.

    ``penalty`` multiplies R1 and R2, the penalties on D's slope at real and at fake samples. An
    optimiser that takes turns names the player whose loss it needs: 0 for G, and 1 for D.
    Otherwise nothing is detached, since second derivatives must see how D's loss depends on G.
    """
    with torch.set_grad_enabled(turn != 1):
        fake = G(noise)
    r1, r2 = (0, 0) if turn == 0 else (penalty * config.r1, penalty * config.r2)
    real = real.detach().requires_grad_() if r1 else real
    fake_score = D(fake.requires_grad_() if r2 else fake)
    real_score = fake_score if turn == 0 and config.loss != "relativistic" else D(real)
    g_loss = generator_loss(config.loss, fake_score, real_score)
    if turn == 0:
        return g_loss, None

    d_loss = discriminator_loss(config.loss, fake_score, real_score)
    if config.loss == "wgan-gp":
        between = real.lerp(fake.to(real.dtype), mix[:, None]).requires_grad_()
        slopes = (squared_slopes(D(between), between) + 1e-12).sqrt()
        d_loss = d_loss + config.penalty * (slopes - 1).square().mean()
    for weight, score, samples in ((r1, real_score, real), (r2, fake_score, fake)):
        if weight:
            d_loss = d_loss + weight / 2 * squared_slopes(score, samples).mean()
    if config.loss in ("minimax", "linear") and not r1 and not r2 and turn is None:
        return -d_loss
    return g_loss, d_loss


# Training


def train(run: Run) -> None:
    config, centres = run.config, mode_centres(run.config)
    G, D = generator(config).to(run.device), discriminator(config).to(run.device)
    opt = run.optimizer(G, D)  # or, for example, ConsensusOpt(players(G, D), lr=..., ratio=...)
    fixed_noise = torch.randn(10_000, config.latent, generator=torch.Generator().manual_seed(0))

    def batch() -> tuple[Tensor, ...]:
        """Real points, noise, and where WGAN-GP takes its penalty between real and fake."""
        count = config.batch_size
        real = draw_real(count, centres, config.deviation)
        return real, torch.randn(count, config.latent), torch.rand(count)

    def sample(G: nn.Module) -> Tensor:
        return G(fixed_noise.to(run.device)).cpu()

    run.start(
        G,
        D,
        opt,
        partial(gan_losses, G, D, config),
        batch=batch,
        sample=sample,
        measure=lambda G: score(sample(G), centres, config.deviation),
        real_scores={"modes": len(centres), "within_3_deviations": 1 - math.exp(-9 / 2)},
        title=config.shape.capitalize(),
    )
    for step in run:  # it resumes, sets the rate, measures and saves
        # R1 and R2 may skip steps, and then make up for it.
        penalty = config.penalty_every if (step + 1) % config.penalty_every == 0 else 0
        closure = run.closure(penalty=penalty)  # it returns gan_losses on one new batch
        run.log(opt.step(closure))


if __name__ == "__main__":
    sys.exit(run_script(train, "mixture-all"))
