"""A GAN on CIFAR-10, or on any folder of images."""

import warnings
from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torchvision.utils import make_grid

from ..config.schema import ImageConfig
from ..data.folder import load_images
from ..data.images import Images, as_bytes, as_floats
from ..ranks import rank
from .adversarial import Adversarial
from .features import Backbone, Unreachable
from .image_metrics import FeatureScores, Inception, SlicedWasserstein
from .networks import image_networks, recompute_batch_norm

_MOST_REAL = 10_000


class ImageGan(Adversarial):
    title, solvable = "Images", False

    def __init__(self, config: ImageConfig, device: torch.device) -> None:
        super().__init__(config, device)
        if config.recipe == "images" and config.data is None:
            raise ValueError("images needs your pictures: add --data FOLDER")
        self.config, self.chunk = config, 256 * 32 // config.image_size
        self.bfloat16 = config.precision == "bfloat16" or (
            config.precision == "auto" and has_fast_bfloat16(device)
        )
        # The bf16 kernels want channels last. The float32 ones gain little from it.
        self.layout = torch.channels_last if self.bfloat16 else torch.contiguous_format
        self.inception = Inception(device) if config.fid_images else None
        data = load_images(config.data, config.channels, config.image_size)
        if rank() == 0:
            print(data.report, flush=True)
        self.train, self.digest, shuffle = (
            data.train,
            data.digest(),
            torch.Generator().manual_seed(0),
        )
        test, order = data.test or data.train, torch.randperm(len(data.train), generator=shuffle)
        if data.test:
            held, others = torch.randperm(len(test), generator=shuffle), order
        else:  # the floor needs two sets with no image in common
            held = order.flip(0)[: min(len(test) // 2, max(config.metric_images, _MOST_REAL))]
            others = order[: len(order) - len(held)]
        self.count = min(config.metric_images, len(held), len(self.train))
        if not self.count:
            raise ValueError(f"{config.data} holds a single image: give at least two")
        real, alike = (
            map(as_floats, images.batches(self.chunk, indices[: self.count]))
            for images, indices in ((test, held), (self.train, order))
        )
        self.distance = SlicedWasserstein(real, self.count, test.shape)
        self.floors = {"sliced_wasserstein": self.distance(alike)}
        self.scores = self._feature_scores(test, held[:_MOST_REAL])
        if self.scores is not None:
            features = self.backbone(
                self.train.batches(self.chunk, others[: config.feature_images])
            )
            self.floors = {
                "frechet_distance": self.scores.frechet_distance(features),
                **self.floors,
            }
        self.log_scale, self.headline = tuple(self.floors), next(iter(self.floors))

    def _feature_scores(self, test: Images, real: Tensor) -> FeatureScores | None:
        name = self.config.backbone
        if name is None:
            return None
        if min(len(real), len(self.train)) < FeatureScores.FEWEST:
            problem = f"{len(real)} held-out images are too few"
        else:
            try:
                self.backbone = Backbone(name, self.config.feature_size, self.device)
                return FeatureScores(self.backbone(test.batches(self.chunk, real)))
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
        found["sliced_wasserstein"] = self.distance(self._samples(module, self.count))
        if final and self.inception is not None:
            fake = map(as_bytes, self._samples(module, self.config.fid_images))
            found |= self.inception(self.train.batches(self.chunk), fake)
        return found

    def prepare(self, module: nn.Module) -> None:
        recompute_batch_norm(module, self.config.latent)

    def references(self) -> dict[str, float]:
        return self.floors

    def picture(self, module: nn.Module) -> Tensor:
        """Fewer samples of a larger size, so that TensorBoard does not shrink them much."""
        side = {32: 8, 64: 5, 128: 3}[self.config.image_size]
        return make_grid(as_bytes(next(self._samples(module, side**2))).cpu(), side)

    def _samples(self, module: nn.Module, count: int) -> Iterator[Tensor]:
        return map(module, self.fixed_noise(count).to(self.device).split(self.chunk))


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether the hardware has bf16 instructions. Emulated, bf16 is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return device.type == "cpu" and torch.backends.mkldnn.is_available() and native()
