"""Mixtures of narrow Gaussians in the plane: a ring of 8, or a 5×5 grid."""

import math

import numpy as np
import torch
from matplotlib import colormaps
from torch import Tensor, nn

from ..config.schema import MixtureConfig
from .adversarial import Adversarial
from .networks import activation, mlp

_SAMPLES, _PIXELS = 10_000, 256
# A mode is covered if at least this much of its fair share of samples lies within 3 deviations.
_COVERED = 0.2


class Mixture(Adversarial):
    def __init__(self, config: MixtureConfig, device: torch.device) -> None:
        super().__init__(config, device)
        self.config = config
        if config.shape == "ring":
            angles = torch.arange(8) * (2 * math.pi / 8)
            self.centres = config.extent * torch.stack([angles.cos(), angles.sin()], 1)
        else:
            ticks = torch.linspace(-config.extent, config.extent, 5)
            self.centres = torch.cartesian_prod(ticks, ticks)

    def build(self) -> None:
        config, bend = self.config, activation(self.config.activation)
        self.generator = mlp(config.latent, config.width, config.depth, 2, bend).to(self.device)
        self.discriminator = mlp(2, config.width, config.depth, 1, bend).to(self.device)

    def real(self, count: int) -> Tensor:
        centres = self.centres[torch.randint(len(self.centres), (count,))]
        return centres + self.config.deviation * torch.randn(count, 2)

    def score(self, samples: Tensor) -> dict[str, float]:
        distances, nearest = (samples[:, None] - self.centres).norm(dim=2).min(1)
        close = distances <= 3 * self.config.deviation
        shares = nearest[close].bincount(minlength=len(self.centres)) / len(samples)
        return {
            "modes": float((shares >= _COVERED / len(self.centres)).sum()),
            "within_3_deviations": float(close.double().mean()),
        }

    def measure(self, module: nn.Module, final: bool = False) -> dict[str, float]:
        return self.score(self._samples(module))

    def references(self) -> dict[str, float]:
        return {"modes": len(self.centres), "within_3_deviations": 1 - math.exp(-9 / 2)}

    def picture(self, module: nn.Module) -> Tensor:
        """The logarithm of the samples' density, with a cross beside each true mode."""
        reach, samples = 1.4 * self.config.extent, self._samples(module).nan_to_num().numpy()
        counts = np.histogramdd(samples, _PIXELS // 2, [(-reach, reach)] * 2)[0]
        density = np.log1p(counts).repeat(2, 0).repeat(2, 1)
        image = colormaps["magma"](density / max(density.max(), 1), bytes=True)[..., :3]
        for x, y in ((self.centres / reach + 1) * _PIXELS / 2).long().tolist():
            image[[x - 9, x + 9, x, x], [y, y, y - 9, y + 9]] = 255
        return torch.from_numpy(image).permute(2, 1, 0).flip(1)

    def _samples(self, module: nn.Module) -> Tensor:
        return module(self.fixed_noise(_SAMPLES).to(self.device)).cpu()
