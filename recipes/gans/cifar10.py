"""A GAN on CIFAR-10, or on any images brought to 32×32."""

import warnings
from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torchvision.utils import make_grid

from ..config.schema import CifarConfig
from .adversarial import Adversarial
from .features import Backbone, Unreachable
from .image_metrics import FeatureScores, Inception, SlicedWasserstein
from .images import as_bytes, as_floats, load_images
from .networks import image_networks, recompute_batch_norm

_CHUNK, _MOST_REAL = 256, 10_000


class Cifar10(Adversarial):
    def __init__(self, config: CifarConfig, device: torch.device) -> None:
        super().__init__(config, device)
        self.config = config
        self.bfloat16 = config.precision == "bfloat16" or (
            config.precision == "auto" and has_fast_bfloat16(device)
        )
        # The bf16 kernels want channels last. The float32 ones gain little from it.
        self.layout = torch.channels_last if self.bfloat16 else torch.contiguous_format
        self.inception = Inception(device) if config.fid_images else None
        self.train, test = load_images(config.data)
        shuffle = torch.Generator().manual_seed(0)
        order = torch.randperm(len(self.train), generator=shuffle)
        if test is self.train:  # the floor needs two sets with no image in common
            held = test[order.flip(0)[: min(len(test) // 2, max(config.metric_images, _MOST_REAL))]]
        else:
            held = test[torch.randperm(len(test), generator=shuffle)]
        self.count = min(config.metric_images, len(held), len(self.train))
        if not self.count:
            raise ValueError(f"{config.data} holds a single image: give at least two")
        self.distance = SlicedWasserstein(as_floats(held[: self.count]))
        self.floors = {
            "sliced_wasserstein": self.distance(as_floats(self.train[order[: self.count]]))
        }
        self.scores = self._feature_scores(held[:_MOST_REAL])
        if self.scores is not None:
            others = order[: len(order) - len(held) if test is self.train else None]
            features = self.backbone(self.train[others[: config.feature_images]].split(_CHUNK))
            floors = {"frechet_distance": self.scores.frechet_distance(features)}
            self.floors = floors | self.floors
        self.log_scale = tuple(self.floors)

    def _feature_scores(self, real: Tensor) -> FeatureScores | None:
        name = self.config.backbone
        if name is None:
            return None
        if min(len(real), len(self.train)) < FeatureScores.FEWEST:
            problem = f"{len(real)} held-out images are too few"
        else:
            try:
                self.backbone = Backbone(name, self.config.feature_size, self.device)
                return FeatureScores(self.backbone(real.split(_CHUNK)))
            except Unreachable:
                problem = f"the weights of {name} could not be downloaded"
        warnings.warn(
            f"{problem}, so there is no Fréchet distance: this run is scored by sliced "
            "Wasserstein alone, which sees texture and not objects",
            stacklevel=2,
        )
        return None

    def build(self) -> None:
        self.generator, self.discriminator = (
            each.to(self.device, memory_format=self.layout)  # type: ignore[call-overload]
            for each in image_networks(self.config)
        )

    def real(self, count: int) -> Tensor:
        images = as_floats(self.train[torch.randint(len(self.train), (count,))])
        return images.contiguous(memory_format=self.layout)

    def measure(self, module: nn.Module, final: bool = False) -> dict[str, float]:
        found = {}
        if self.scores is not None:
            samples = self._samples(module, self.config.feature_images)
            features = self.backbone(map(as_bytes, samples))
            found["frechet_distance"] = self.scores.frechet_distance(features)
            found |= self.scores.precision_and_recall(features) if final else {}
        images = torch.cat([x.cpu() for x in self._samples(module, self.count)])
        found["sliced_wasserstein"] = self.distance(images)
        if final and self.inception is not None:
            fake = map(as_bytes, self._samples(module, self.config.fid_images))
            found |= self.inception(self.train.split(_CHUNK), fake)
        return found

    def prepare_average(self, module: nn.Module) -> None:
        recompute_batch_norm(module, self.config.latent)

    def references(self) -> dict[str, float]:
        return self.floors

    def picture(self, module: nn.Module) -> Tensor:
        return make_grid(as_bytes(next(self._samples(module, 64))).cpu())

    def _samples(self, module: nn.Module, count: int) -> Iterator[Tensor]:
        return (module(noise.to(self.device)) for noise in self.fixed_noise(count).split(_CHUNK))


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether the hardware has bf16 instructions. Emulated, bf16 is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return device.type == "cpu" and torch.backends.mkldnn.is_available() and native()
