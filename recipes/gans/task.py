"""What the training loop needs from a recipe."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

# For each TensorBoard tag, the steps and values that were logged.
History = dict[str, list[tuple[int, float]]]
FIELD_NORM = "convergence/field_norm"  # the tag of ‖ξ‖
FIXED_FIELD_NORM = "convergence/fixed_sample_field_norm"


class Task(ABC):
    """A game's data, losses and measures. ``build`` gives each optimiser fresh players."""

    title: str
    headline: str  # the measure that TensorBoard shows first
    solvable = True  # whether ``error`` can reach 0
    digest: str | None = None  # of the data, if a user gave them
    log_scale: tuple[str, ...] = ()  # measures to plot on a logarithmic axis

    generator: nn.Module
    discriminator: nn.Module
    device: torch.device

    @abstractmethod
    def build(self) -> None:
        """Initialise ``generator`` and ``discriminator`` from the global random state."""

    @abstractmethod
    def batch(self) -> tuple[Tensor, ...]:
        """Draw all that is random in one step, from the global random state."""

    def penalty_at(self, step: int) -> float:
        """The factor on lazily applied penalties at a step, counted from 0. Its mean is 1."""
        return 0

    @abstractmethod
    def losses(self, *batch: Tensor, penalty: float = 1) -> Any:
        """What a closure returns."""

    def own_loss(self, player: int, *batch: Tensor, penalty: float = 1) -> Tensor:
        """One player's loss alone, for alternating updates."""
        value = self.losses(*batch, penalty=penalty)
        return value[player] if isinstance(value, tuple) else (1 - 2 * player) * value

    def judged(self) -> nn.Module:
        """The module that is measured, and whose moving average is measured too."""
        return self.generator

    @abstractmethod
    def measure(self, module: nn.Module, final: bool = False) -> dict[str, float]:
        """Quality by name, with the costly measures if ``final``. It draws nothing globally."""

    def prepare(self, module: nn.Module) -> None:  # noqa: B027
        """Fit the buffers to the weights, as averaging does not."""

    def error(self, measures: dict[str, float]) -> float:
        """How far from the solution these measures are."""
        return measures[self.headline]

    def tag(self, which: str, name: str) -> str:
        """TensorBoard sorts by name, opens the first two sections, and cuts long names short."""
        section = {"last": "1 Last iterate", "average": "2 Moving average"}[which]
        return f"{section}/{self.title.removesuffix('-GAN')} {name}"

    def references(self) -> dict[str, float]:
        """What real data scores on the measures."""
        return {}

    def picture(self, module: nn.Module) -> Tensor | None:
        """Samples as a uint8 image with channels first."""
        return None

    def compare(self, histories: dict[str, History], folder: Path) -> None:  # noqa: B027
        """Write any plots of the recipe's own."""
