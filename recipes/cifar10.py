"""A GAN on CIFAR-10, or on any folder of images.

    python cifar10.py                          # Adam and the four optimisers
    python cifar10.py optimizer=ExtraGradient --data ~/pictures --out runs/mine

Copy this file anywhere, and put in your own networks or loss.
"""

import sys
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, relu, softplus
from torch.nn.utils.parametrizations import spectral_norm
from torch.optim.swa_utils import update_bn

from torch_minmax.recipes import ImageData, Run, run_script

Network = Callable[[Tensor], Tensor]
ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {
    "relu": nn.ReLU,
    "leaky-relu": partial(nn.LeakyReLU, 0.2),
    "silu": nn.SiLU,
    "tanh": nn.Tanh,
}


# Networks


def generator(config: Any) -> nn.Module:
    def activate(channels: int) -> nn.Module:
        norm = [nn.BatchNorm2d(channels)] if config.batch_norm else []
        return nn.Sequential(*norm, ACTIVATIONS[config.activation]())

    channels = level_channels(config)
    width = channels[-1] if config.model == "dcgan" else config.width
    layers = [nn.Linear(config.latent, 16 * width), nn.Unflatten(1, (width, 4, 4))]
    for wide, narrow in pairwise(reversed(channels)):
        if config.model == "dcgan":
            layers += [activate(wide), nn.ConvTranspose2d(wide, narrow, 4, 2, 1)]
        else:
            up = nn.Upsample(scale_factor=2)
            branch = [activate(width), up, conv(width, width), activate(width), conv(width, width)]
            layers.append(Residual(branch, [nn.Conv2d(width, width, 1), up]))
    if config.model == "resnet":
        layers += [activate(width), conv(width, config.channels)]
    return nn.Sequential(*layers, nn.Tanh())


def discriminator(config: Any) -> nn.Module:
    if config.loss == "linear":
        return LinearCritic(config.channels)
    act, down = ACTIVATIONS[config.activation](), nn.AvgPool2d(2)
    channels, width = level_channels(config), config.width
    layers: list[nn.Module] = []
    if config.model == "dcgan":
        for narrow, wide in pairwise(channels):
            layers += [nn.Conv2d(narrow, wide, 4, 2, 1), act]
        layers += [nn.Flatten(), nn.Linear(16 * channels[-1], 1)]
    else:
        branch = [conv(config.channels, width), act, conv(width, width), down]
        layers.append(Residual(branch, [down, nn.Conv2d(config.channels, width, 1)]))
        for _ in channels[3:]:
            branch = [act, conv(width, width), act, conv(width, width), down]
            layers.append(Residual(branch, [down, nn.Conv2d(width, width, 1)]))
        for _ in range(2):
            layers.append(Residual([act, conv(width, width), act, conv(width, width)], []))
        layers += [act, nn.AvgPool2d(8), nn.Flatten(), nn.Linear(width, 1)]
    network = nn.Sequential(*layers)
    for layer in list(network.modules()):
        if config.spectral_norm and isinstance(layer, nn.Conv2d | nn.Linear):
            spectral_norm(layer)
    return network


def level_channels(config: Any) -> list[int]:
    """The DCGAN's channels at the full size, and at each halving down to 4×4 pixels."""
    halvings = (config.image_size // 8).bit_length()
    return [config.channels, *(config.width * min(2**i, 8) for i in range(halvings))]


def conv(inputs: int, outputs: int) -> nn.Module:
    return nn.Conv2d(inputs, outputs, 3, padding=1)


class Residual(nn.Module):
    def __init__(self, branch: list[nn.Module], shortcut: list[nn.Module]) -> None:
        super().__init__()
        self.branch, self.shortcut = nn.Sequential(*branch), nn.Sequential(*shortcut)

    def forward(self, x: Tensor) -> Tensor:
        return self.branch(x) + self.shortcut(x)


class LinearCritic(nn.Module):
    """A weighted sum of fixed features: the means of soft steps on patches of four sizes.

    HGD seeks any point where the gradients vanish, and gets there by flattening a neural critic.
    This one's gradient vanishes only where the features' means on samples and on data agree.
    """

    def __init__(self, channels: int, counts: tuple[int, ...] = (32, 64, 128, 512)) -> None:
        super().__init__()
        self.steps = nn.ModuleList(nn.Conv2d(channels, n, 4, 3) for n in counts).requires_grad_(
            False
        )
        for weight, bias in (layer.parameters() for layer in self.steps):
            weight.normal_()
            for dims in ((2, 3), 1):  # or else brightness and colour would drown the edges
                weight.sub_(0.7 * weight.mean(dims, keepdim=True))
            weight.mul_(4 / weight.square().sum((1, 2, 3), keepdim=True).sqrt())
            bias.normal_(std=0.8)
        self.weights = nn.Parameter(torch.zeros(sum(counts)))

    def forward(self, images: Tensor) -> Tensor:
        features = [
            layer(avg_pool2d(images, 2**level)).tanh().float().mean((2, 3)) * min(1, 2 / 2**level)
            for level, layer in enumerate(self.steps)
        ]
        return (torch.cat(features, 1) * self.weights).sum(1)


def recompute_batch_norm(G: nn.Module, latent: int) -> None:
    """Running statistics lag behind the last weights, and do not fit averaged ones at all."""
    noise = torch.randn(8, 128, latent, generator=torch.Generator().manual_seed(0))
    update_bn(noise, G, next(G.parameters()).device)


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether the hardware has bf16 instructions. Emulated, bf16 is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return device.type == "cpu" and torch.backends.mkldnn.is_available() and native()


# Losses


def generator_loss(kind: str, fake: Tensor, real: Tensor) -> Tensor:
    """``fake`` and ``real`` are the discriminator's scores."""
    if kind == "nonsaturating":
        return softplus(-fake).mean()
    if kind == "relativistic":
        return softplus(real - fake).mean()
    if kind == "minimax":
        return -softplus(fake).mean()
    if kind in ("hinge", "wgan-gp", "linear"):
        return -fake.mean()
    raise ValueError(f"unknown loss {kind!r}: add it here and to discriminator_loss")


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
        between = real.lerp(fake.to(real.dtype), mix.view(-1, 1, 1, 1)).requires_grad_()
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
    config, device = run.config, run.device
    data = run.once(ImageData)  # it reads the images, and can score a generator against them
    bf16 = config.precision == "bfloat16" or (
        config.precision == "auto" and has_fast_bfloat16(device)
    )
    # The bf16 kernels want channels last. The float32 ones gain little from it.
    layout: Any = {"memory_format": torch.channels_last if bf16 else torch.contiguous_format}
    G, D = generator(config).to(device, **layout), discriminator(config).to(device, **layout)
    opt = run.optimizer(G, D)  # or, for example, ExtraGradient(players(G, D), lr=..., base=...)

    def batch() -> tuple[Tensor, ...]:
        """Real images, noise, and where WGAN-GP takes its penalty between real and fake."""
        count = config.batch_size
        real = data.draw(count).contiguous(**layout)
        return real, torch.randn(count, config.latent), torch.rand(count)

    def generate(noise: Tensor) -> Tensor:
        with torch.autocast(device.type, torch.bfloat16, enabled=bf16):
            return G(noise)

    def judge(images: Tensor) -> Tensor:
        with torch.autocast(device.type, torch.bfloat16, enabled=bf16):
            return D(images).float()

    run.start(
        G,
        D,
        opt,
        partial(gan_losses, generate, judge, config),
        batch=batch,
        sample=data.sample,
        measure=lambda G: data.score(G, final=run.step == config.steps),
        prepare=partial(recompute_batch_norm, latent=config.latent),
        real_scores=data.real_scores,
        title="Images",
    )
    for step in run:  # it resumes, sets the rate, measures and saves
        # R1 falls on the last step of its period, and a lazy correction on the first of its own.
        # Together they would cost a third derivative.
        penalty = config.penalty_every if (step + 1) % config.penalty_every == 0 else 0
        closure = run.closure(penalty=penalty)  # it returns gan_losses on one new batch
        run.log(opt.step(closure))


if __name__ == "__main__":
    sys.exit(run_script(train, "cifar10-all"))
