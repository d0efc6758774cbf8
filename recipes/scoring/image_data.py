"""A run's images, and a generator's scores against them."""

import warnings
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from ..config.schema import ImageConfig
from ..data.folder import load_images
from ..data.images import Images, as_bytes, as_floats
from ..errors import InputError, checking_input
from ..training.ranks import rank
from .backbone import Backbone, Unreachable
from .metrics import FeatureScores, Inception, SlicedWasserstein

_MOST_REAL = 10_000


class ImageData:
    """The images that a config names, or else CIFAR-10. Build it with ``run.once(ImageData)``.

    Attributes:
        real_scores: what as many training images score, which is the best to hope for.
        digest: of the images' content, so that a run is not resumed on others.
    """

    def __init__(self, config: ImageConfig, device: torch.device) -> None:
        if config.recipe == "images" and config.data is None:
            raise InputError("images needs your pictures: add --data FOLDER")
        self._config, self._device, self._chunk = config, device, 256 * 32 // config.image_size
        self._inception = Inception(device) if config.fid_images else None
        with checking_input():
            data = load_images(config.data, config.channels, config.image_size)
        if rank() == 0:
            print(data.report, flush=True)
        self._data, self._train, self.digest = data, data.train, data.digest()
        self._prepare_scores()

    @property
    def _order(self) -> bytes:
        """Which image each random index draws. It follows the files' names."""
        return self._data.train.order() + self._data.test.order()

    def _restore_order(self, order: bytes) -> None:
        """For a run that is resumed, whose files may have been renamed."""
        before, split = self._order, len(self._train.order())
        self._data.train.reorder(order[:split])
        self._data.test.reorder(order[split:])
        if self._order != before:
            self._prepare_scores()

    def _prepare_scores(self) -> None:
        config, data = self._config, self._data
        shuffle = torch.Generator().manual_seed(0)
        test, order = data.test or data.train, torch.randperm(len(data.train), generator=shuffle)
        if data.test:
            held, others = torch.randperm(len(test), generator=shuffle), order
        else:  # the floor needs two sets with no image in common
            held = order.flip(0)[: min(len(test) // 2, max(config.metric_images, _MOST_REAL))]
            others = order[: len(order) - len(held)]
        self._count = min(config.metric_images, len(held), len(data.train))
        if not self._count:
            raise InputError(f"{config.data} holds a single image: give at least two")
        real = map(as_floats, test.batches(self._chunk, held[: self._count]))
        self._distance = SlicedWasserstein(real, self._count, test.shape)
        self._scores = self._feature_scores(test, held[:_MOST_REAL])
        # The distance falls as the sample grows, so both sides get the same number of images.
        self._feature_count = min(config.feature_images, len(others))
        self.real_scores: dict[str, float] = {}
        if self._scores is not None:
            features = self._backbone(
                data.train.batches(self._chunk, others[: self._feature_count])
            )
            self.real_scores["frechet_distance"] = self._scores.frechet_distance(features)
        alike = map(as_floats, data.train.batches(self._chunk, order[: self._count]))
        self.real_scores["sliced_wasserstein"] = self._distance(alike)

    def draw(self, count: int) -> Tensor:
        """Training images with values from −1 to 1, chosen by the global random state."""
        return as_floats(self._train[torch.randint(len(self._train), (count,))])

    def sample(self, generator: nn.Module) -> Tensor:
        """Samples of fixed noise, as many as fit in one picture."""
        return next(self._samples(generator, {32: 64, 64: 25, 128: 9}[self._config.image_size]))

    def score(self, generator: nn.Module, final: bool = False) -> dict[str, float]:
        """The generator's measures by name. ``final`` adds the costly ones."""
        found = {}
        if self._scores is not None:
            features = self._backbone(map(as_bytes, self._samples(generator, self._feature_count)))
            found["frechet_distance"] = self._scores.frechet_distance(features)
            found |= self._scores.precision_and_recall(features) if final else {}
        found["sliced_wasserstein"] = self._distance(self._samples(generator, self._count))
        if final and self._inception is not None:
            fake = map(as_bytes, self._samples(generator, self._config.fid_images))
            found |= self._inception(self._train.batches(self._chunk), fake)
        return found

    def _samples(self, generator: nn.Module, count: int) -> Iterator[Tensor]:
        noise = torch.randn(count, self._config.latent, generator=torch.Generator().manual_seed(0))
        return map(generator, noise.to(self._device).split(self._chunk))

    def _feature_scores(self, test: Images, real: Tensor) -> FeatureScores | None:
        name = self._config.backbone
        if name is None:
            return None
        if min(len(real), len(self._train)) < FeatureScores.FEWEST:
            problem = f"{len(real)} held-out images are too few"
        else:
            try:
                self._backbone = Backbone(name, self._config.feature_size, self._device)
                return FeatureScores(self._backbone(test.batches(self._chunk, real)))
            except Unreachable:
                problem = f"the weights of {name} could not be downloaded"
        warnings.warn(
            f"{problem}, so there is no Fréchet distance: this run is scored by sliced "
            "Wasserstein alone, which sees texture and not objects",
            stacklevel=2,
        )
        return None
