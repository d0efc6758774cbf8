"""Generators and discriminators: MLPs for points, and DCGAN and ResNet for images."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrizations import spectral_norm
from torch.optim.swa_utils import update_bn

from torch_minmax.methods import match_name

from ..config.schema import ImageConfig

Factory = Callable[[], nn.Module]

_ACTIVATIONS: dict[str, Factory] = {
    "relu": nn.ReLU,
    "leaky-relu": partial(nn.LeakyReLU, 0.2),
    "silu": nn.SiLU,
    "tanh": nn.Tanh,
}


def activation(name: str) -> Factory:
    return _ACTIVATIONS[match_name("activation", name, [*_ACTIVATIONS])]


def mlp(inputs: int, width: int, depth: int, outputs: int, bend: Factory) -> nn.Module:
    """``depth`` hidden layers, with Xavier's initialisation."""
    layers: list[nn.Module] = []
    for before, after in pairwise([inputs, *[width] * depth, outputs]):
        linear = nn.Linear(before, after)
        nn.init.xavier_uniform_(linear.weight)
        nn.init.zeros_(linear.bias)
        layers += [linear, bend()]
    return nn.Sequential(*layers[:-1])


def image_networks(config: ImageConfig) -> tuple[nn.Module, nn.Module]:
    def before_generator_layer(channels: int) -> nn.Module:
        norm = [nn.BatchNorm2d(channels)] if config.batch_norm else []
        return nn.Sequential(*norm, activation(config.activation)())

    build = _dcgan if config.model == "dcgan" else _resnet
    generator, discriminator = build(config, before_generator_layer, activation(config.activation))
    if config.spectral_norm:
        for layer in list(discriminator.modules()):
            if isinstance(layer, nn.Conv2d | nn.Linear):
                spectral_norm(layer)
    return generator, discriminator


def recompute_batch_norm(generator: nn.Module, latent: int) -> None:
    """Running statistics lag behind the last weights, and do not fit averaged ones at all."""
    noise = torch.randn(8, 128, latent, generator=torch.Generator().manual_seed(0))
    update_bn(noise, generator, next(generator.parameters()).device)


def _dcgan(
    config: ImageConfig, prepare: Callable[[int], nn.Module], bend: Factory
) -> tuple[nn.Module, nn.Module]:
    channels = [config.channels, *(config.width * min(2**i, 8) for i in range(_doublings(config)))]
    generator = _seed_image(config.latent, channels[-1])
    for wide, narrow in pairwise(reversed(channels)):
        generator += [prepare(wide), nn.ConvTranspose2d(wide, narrow, 4, 2, 1)]
    discriminator: list[nn.Module] = []
    for narrow, wide in pairwise(channels):
        discriminator += [nn.Conv2d(narrow, wide, 4, 2, 1), bend()]
    discriminator += [nn.Flatten(), nn.Linear(16 * channels[-1], 1)]
    return nn.Sequential(*generator, nn.Tanh()), nn.Sequential(*discriminator)


def _resnet(
    config: ImageConfig, prepare: Callable[[int], nn.Module], bend: Factory
) -> tuple[nn.Module, nn.Module]:
    width, colours = config.width, config.channels

    def conv(inputs: int = width, outputs: int = width) -> nn.Module:
        return nn.Conv2d(inputs, outputs, 3, padding=1)

    up, down = partial(nn.Upsample, scale_factor=2), partial(nn.AvgPool2d, 2)
    generator = _seed_image(config.latent, width)
    for _ in range(_doublings(config)):
        branch = [prepare(width), up(), conv(), prepare(width), conv()]
        generator.append(_Residual(branch, [nn.Conv2d(width, width, 1), up()]))
    generator += [prepare(width), conv(outputs=colours), nn.Tanh()]
    discriminator = [
        _Residual([conv(colours), bend(), conv(), down()], [down(), nn.Conv2d(colours, width, 1)]),
        *(
            _Residual(
                [bend(), conv(), bend(), conv(), down()], [down(), nn.Conv2d(width, width, 1)]
            )
            for _ in range(_doublings(config) - 2)
        ),
        *(_Residual([bend(), conv(), bend(), conv()], []) for _ in range(2)),
        *(bend(), nn.AvgPool2d(8), nn.Flatten(), nn.Linear(width, 1)),
    ]
    return nn.Sequential(*generator), nn.Sequential(*discriminator)


def _doublings(config: ImageConfig) -> int:
    """From the seed image's 4 pixels to the whole side."""
    return (config.image_size // 8).bit_length()


def _seed_image(latent: int, channels: int) -> list[nn.Module]:
    return [nn.Linear(latent, 16 * channels), nn.Unflatten(1, (channels, 4, 4))]


class _Residual(nn.Module):
    def __init__(self, branch: list[nn.Module], shortcut: list[nn.Module]) -> None:
        super().__init__()
        self.branch, self.shortcut = nn.Sequential(*branch), nn.Sequential(*shortcut)

    def forward(self, x: Tensor) -> Tensor:
        return self.branch(x) + self.shortcut(x)
