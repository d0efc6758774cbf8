"""How far a run has come, and what its schedule asks for there."""

import math
from dataclasses import dataclass

from ..config.schema import GanConfig
from . import ranks


@dataclass
class Clock:
    """A run lasts for the config's ``seconds`` if it has them, and otherwise for its ``steps``."""

    config: GanConfig
    step: int = 0
    seconds: float = 0.0  # within steps, so that measuring and saving do not count

    def now(self) -> float:
        return self.seconds if self.config.seconds else self.step

    def left(self) -> float:
        return max(self.config.length() - self.now(), 0)

    def count(self, seconds: float) -> None:
        """The ranks must agree on when the time is up, so they all count the slowest one's."""
        self.seconds += ranks.meet(round(1e9 * seconds)) / 1e9 if self.config.seconds else seconds

    def measures(self) -> int:
        """How many are due so far. Under ``seconds``, as many as ever are spread over the time."""
        config = self.config
        steps = self.seconds / config.seconds * config.steps if config.seconds else self.step
        return math.floor(steps / config.measure_every)

    def rate(self) -> float:
        """The share of the full rate that the next step takes."""
        config = self.config
        falling = min(self.left() / (config.decay * config.length()), 1) if config.decay else 1
        return falling * (min((self.step + 1) / config.warmup, 1) if config.warmup else 1)

    def pull(self) -> float:
        """The share of the way to its average that the generator goes. It is 1 at the end."""
        span = self.config.settling()
        return 1 - self.left() / span if self.left() < span else 0.0
