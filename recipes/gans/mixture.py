"""Mixtures of narrow Gaussians in the plane: a ring of 8, or a 5×5 grid."""

import math

import torch
from torch import Tensor, nn

from ..config.schema import MixtureConfig
from ..plots import CARD, as_image, panels
from .adversarial import Adversarial
from .networks import activation, mlp

_SAMPLES, _SHOWN = 10_000, 2000
# A mode is covered if at least this much of its fair share of samples lies within 3 deviations.
_COVERED = 0.2


class Mixture(Adversarial):
    headline = "modes"

    def __init__(self, config: MixtureConfig, device: torch.device) -> None:
        super().__init__(config, device)
        self.config, self.title = config, config.shape.capitalize()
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

    def error(self, measures: dict[str, float]) -> float:
        return max(1 - measures[name] / best for name, best in self.references().items())

    def references(self) -> dict[str, float]:
        return {"modes": len(self.centres), "within_3_deviations": 1 - math.exp(-9 / 2)}

    def picture(self, module: nn.Module) -> Tensor:
        """Samples as dots, and a circle around each true mode."""
        figure, (axes,) = panels(1, 1, CARD)
        reach = 1.4 * self.config.extent
        axes.scatter(*self.centres.T, s=260, facecolors="none", edgecolors="0.5", label="true mode")
        axes.scatter(
            *self._samples(module)[:_SHOWN].T, s=4, alpha=0.3, linewidths=0, label="sample"
        )
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), xticks=[], yticks=[], aspect="equal")
        figure.legend(loc="outside right center", fontsize=9, labelspacing=1.2, frameon=False)
        return as_image(figure)

    def _samples(self, module: nn.Module) -> Tensor:
        return module(self.fixed_noise(_SAMPLES).to(self.device)).cpu()
