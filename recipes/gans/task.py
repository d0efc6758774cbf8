"""What the training loop needs from a recipe."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar

from torch import Tensor, nn

# For each TensorBoard tag, the steps and values that were logged.
History = dict[str, list[tuple[int, float]]]
FIELD_NORM = "convergence/field_norm"  # the tag of ‖ξ‖


class Task(ABC):
    """A game's data, losses and measures. ``build`` gives each optimiser fresh players."""

    log_scale: ClassVar[tuple[str, ...]] = ()  # measures to plot on a logarithmic axis

    generator: nn.Module
    discriminator: nn.Module

    @abstractmethod
    def build(self) -> None:
        """Initialise ``generator`` and ``discriminator`` from the global random state."""

    @abstractmethod
    def batch(self) -> tuple[Tensor, ...]:
        """Draw all that is random in one step, from the global random state."""

    @abstractmethod
    def losses(self, *batch: Tensor) -> Any:
        """What a closure returns."""

    def own_loss(self, player: int, *batch: Tensor) -> Tensor:
        """One player's loss alone, for alternating updates."""
        value = self.losses(*batch)
        return value[player] if isinstance(value, tuple) else (1 - 2 * player) * value

    def judged(self) -> nn.Module:
        """The module that is measured, and whose moving average is measured too."""
        return self.generator

    @abstractmethod
    def measure(self, module: nn.Module) -> dict[str, float]:
        """Quality by name. It leaves the global random state alone."""

    def references(self) -> dict[str, float]:
        """What real data scores on the measures."""
        return {}

    def final_measures(self, module: nn.Module) -> dict[str, float]:
        """Measures too costly to take along the way."""
        return {}

    def picture(self, module: nn.Module) -> Tensor | None:
        """Samples as a uint8 image with channels first."""
        return None

    def compare(self, histories: dict[str, History], folder: Path) -> None:  # noqa: B027
        """Write any plots of the recipe's own."""
