"""A GAN on CIFAR-10, or on any images brought to 32×32."""

import torch
from torch import Tensor, nn
from torchvision.utils import make_grid

from ..config.schema import CifarConfig
from .adversarial import Adversarial
from .image_metrics import Inception, SlicedWasserstein
from .images import load_images
from .networks import image_networks

_CHUNK = 256


class Cifar10(Adversarial):
    log_scale = ("sliced_wasserstein",)

    def __init__(self, config: CifarConfig, device: torch.device) -> None:
        super().__init__(config, device)
        self.config = config
        self.inception = Inception(device) if config.fid_images else None
        self.train, test = load_images(config.data)
        shuffle = torch.Generator().manual_seed(0)
        order = torch.randperm(len(self.train), generator=shuffle)
        if test is self.train:  # the floor needs two sets with no image in common
            self.count = min(config.metric_images, len(test) // 2)
            held = test[order.flip(0)[: self.count]]
        else:
            self.count = min(config.metric_images, len(test), len(self.train))
            held = test[torch.randperm(len(test), generator=shuffle)[: self.count]]
        if not self.count:
            raise ValueError(f"{config.data} holds a single image: give at least two")
        self.distance = SlicedWasserstein(_as_floats(held))
        self.floor = self.distance(_as_floats(self.train[order[: self.count]]))

    def build(self) -> None:
        networks = image_networks(self.config)
        self.generator, self.discriminator = (each.to(self.device) for each in networks)

    def real(self, count: int) -> Tensor:
        return _as_floats(self.train[torch.randint(len(self.train), (count,))])

    def measure(self, module: nn.Module) -> dict[str, float]:
        chunks = self.fixed_noise(self.count).split(_CHUNK)
        images = torch.cat([module(noise.to(self.device)).cpu() for noise in chunks])
        return {"sliced_wasserstein": self.distance(images)}

    def references(self) -> dict[str, float]:
        return {"sliced_wasserstein": self.floor}

    def final_measures(self, module: nn.Module) -> dict[str, float]:
        if self.inception is None:
            return {}
        chunks = self.fixed_noise(self.config.fid_images).split(_CHUNK)
        fake = (_as_bytes(module(noise.to(self.device))) for noise in chunks)
        return self.inception(self.train.split(_CHUNK), fake)

    def picture(self, module: nn.Module) -> Tensor:
        return make_grid(_as_bytes(module(self.fixed_noise(64).to(self.device))).cpu())


def _as_floats(images: Tensor) -> Tensor:
    return images.contiguous() / 127.5 - 1


def _as_bytes(images: Tensor) -> Tensor:
    return ((images + 1) * 127.5).round().clamp(0, 255).byte()
