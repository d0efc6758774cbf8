"""The outline that ``ExtraGradient`` and ``SecondOrderPerseus`` over a base share."""

from collections.abc import Callable

from torch import Tensor

from .brake import Brake
from .step import Step

# It takes the base's trial step for a field, and returns that step's length in full steps.
Trial = Callable[[Tensor], Tensor | float]
# It returns the field at the trial point, and for a brake the share by which the field changed.
Probe = Callable[[Step, Trial], tuple[Tensor, Tensor | None]]


def extrapolate(step: Step, probe: Probe) -> None:
    """Let ``probe`` look ahead, go back, and step with the field that it found there."""
    game, brake = step.game, Brake(step)
    start, length = game.position(), (step.setting("reach") or 1.0) * brake.factor

    def take_trial(field: Tensor) -> Tensor | float:
        with step.bases.trial(step.groups, step.state):
            step.descend(field, length)
        game.project()
        return length

    ahead, change = probe(step, take_trial)
    game.move(start)
    step.descend(ahead, brake.factor)
    game.project()
    if change is not None:
        brake.adjust(change)
