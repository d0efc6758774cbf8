"""Sliced Wasserstein, the Fréchet distance, precision and recall, and FID."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..errors import InputError

_PATCH, _PATCHES_PER_IMAGE, _DIRECTIONS = 7, 16, 128


class SlicedWasserstein:
    """The sliced Wasserstein-1 distance between 7×7 patches in [−1, 1], times 1000.

    It needs no trained network. It sees local colour and texture, and not objects. Directions
    and patch positions are fixed, so equal images give equal scores in every run.
    """

    def __init__(self, real: Iterable[Tensor], count: int, shape: tuple[int, int, int]) -> None:
        """``real`` is batches of ``count`` images in all, each of this ``shape``."""
        generator, (channels, side, _) = torch.Generator().manual_seed(0), shape
        directions = torch.randn(channels * _PATCH**2, _DIRECTIONS, generator=generator)
        self._directions = directions / directions.norm(dim=0)
        corners = (2, count, _PATCHES_PER_IMAGE)
        self._corners = torch.randint(side + 1 - _PATCH, corners, generator=generator)
        self._real = self._sorted_projections(real)

    def __call__(self, batches: Iterable[Tensor]) -> float:
        """The distance of as many images as there were real ones."""
        return 1000 * float((self._sorted_projections(batches) - self._real).abs().mean())

    def _sorted_projections(self, batches: Iterable[Tensor]) -> Tensor:
        patches, done = [], 0
        for images in batches:
            windows = images.cpu().unfold(2, _PATCH, 1).unfold(3, _PATCH, 1)
            rows, columns = self._corners[:, done : (done := done + len(images))]
            patches.append(windows[torch.arange(len(images))[:, None], :, rows, columns])
        flat = torch.cat(patches).reshape(-1, len(self._directions))
        projections = (flat @ self._directions).T.float().contiguous()
        projections.numpy().sort()  # in place, and many times faster than torch's on a CPU
        return projections


class FeatureScores:
    """Compares the features of generated images with those of real ones, in float64 on the CPU."""

    _NEIGHBOUR = 3
    FEWEST = _NEIGHBOUR + 1

    def __init__(self, real: Tensor) -> None:
        self._real = real.double()
        self._covariance = self._real.T.cov()
        values, vectors = torch.linalg.eigh(self._covariance)
        self._root = (vectors * values.clamp(min=0).sqrt()) @ vectors.T

    def frechet_distance(self, features: Tensor) -> float:
        """The squared Wasserstein-2 distance between Gaussians fitted to the two sets."""
        features = features.double()
        covariance = features.T.cov()
        overlap = torch.linalg.eigvalsh(self._root @ covariance @ self._root).clamp(min=0).sqrt()
        spread = covariance.trace() + self._covariance.trace() - 2 * overlap.sum()
        return float((features.mean(0) - self._real.mean(0)).square().sum() + spread)

    def precision_and_recall(self, features: Tensor) -> dict[str, float]:
        """Kynkäänniemi et al. (2019), with the third neighbour and sets of equal size.

        Precision is the share of samples that lie among real images. Recall is the reverse, and
        falls when the generator collapses.
        """
        fake, real = features.double()[: len(self._real)], self._real[: len(features)]
        return {"precision": self._inside(fake, real), "recall": self._inside(real, fake)}

    def _inside(self, points: Tensor, others: Tensor) -> float:
        nearest = [torch.cdist(x, others).kthvalue(self._NEIGHBOUR + 1) for x in others.split(1024)]
        radii = torch.cat([found.values for found in nearest])
        within = [(torch.cdist(x, others) <= radii).any(1) for x in points.split(1024)]
        return float(torch.cat(within).double().mean())


class Inception:
    """FID and Inception Score from torchmetrics, which downloads Inception's weights."""

    def __init__(self, device: torch.device) -> None:
        # The metric keeps float64 sums, which Apple's GPUs do not have.
        device = torch.device("cpu") if device.type == "mps" else device
        try:
            from torchmetrics.image.fid import FrechetInceptionDistance
            from torchmetrics.image.inception import InceptionScore

            self._fid = FrechetInceptionDistance(sync_on_compute=False).to(device)
            self._score = InceptionScore(sync_on_compute=False).to(device)
        except ImportError:
            raise InputError("fid_images needs the 'fid' extra: pip install '.[fid]'") from None
        except OSError as error:
            raise InputError(f"no Inception weights ({error}): set fid_images=0") from None
        self._device = device

    def __call__(self, real: Iterable[Tensor], fake: Iterable[Tensor]) -> dict[str, float]:
        """Both are batches of uint8 images."""
        self._fid.reset()
        self._score.reset()
        for images in real:
            self._fid.update(images.to(self._device).expand(-1, 3, -1, -1), real=True)
        for images in fake:
            self._fid.update(images.to(self._device).expand(-1, 3, -1, -1), real=False)
            self._score.update(images.to(self._device).expand(-1, 3, -1, -1))
        return {
            "fid": float(self._fid.compute()),
            "inception_score": float(self._score.compute()[0]),
        }
