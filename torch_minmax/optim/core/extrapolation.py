"""The outline that ``ExtraGradient`` and ``SecondOrderPerseus`` over a base share."""

from collections.abc import Callable, Sequence

from torch import Tensor
from torch.nn.parameter import is_lazy

from ...groups import Group
from ...oracle.game import Lead
from ...oracle.layout import Layout
from . import balance, noise
from .adapter import State
from .brake import Brake
from .memory import Memory
from .step import Step

_KEY = "extrapolation"  # in the optimiser's state

# It takes the base's trial step for a field, and returns that step's length in full steps.
Trial = Callable[[Tensor], Tensor | float]
# It returns the field at the trial point, and for a brake the share by which the field changed.
Probe = Callable[[Step, Trial], tuple[Tensor, Tensor | None]]


def lead(groups: Sequence[Group], state: State, every: int) -> Lead | None:
    """Where the next step calls the closure, if it takes its trial step from the step before."""
    saved = state.get(_KEY, {})
    if saved.get("since", every) + 1 >= every:
        return None
    playing = (x for x in groups if x["player"] not in saved["resting"])
    trained = [p for group in playing for p in group["params"] if p.requires_grad]
    if not trained or any(map(is_lazy, trained)):
        return None

    def point(layout: Layout, start: Tensor) -> Tensor:
        last = Memory(state, layout).get("last_step", 0.0)
        return layout.domain.project(start.add(last, alpha=groups[0].get("reach") or 1))

    return Lead(saved["resting"], point)


def extrapolate(step: Step, probe: Probe, every: int) -> None:
    """Look ahead, go back, and step with the field that was found there."""
    game, brake = step.game, Brake(step)
    since = step.state.get(_KEY, {}).get("since", 0) + 1

    def take_trial(field: Tensor) -> Tensor | float:
        length = (step.setting("reach") or 1.0) * brake.factor
        with step.bases.trial(step.groups, step.state):
            step.descend(field, length)
        game.project()
        return length

    if game.origin is None:
        start = game.position()
        ahead, change = probe(step, take_trial)
    else:
        start, ahead, change = game.origin, step.allowed(game.evaluate().value), None
    if change is not None:
        brake.adjust(change, ahead, min(since, every))
    if step.setting("noisy_every"):
        noise.remember(step, ahead.clone())
    game.move(start)
    step.descend(ahead, brake.factor)
    balance.decay(step, start, brake.factor)
    game.project()
    brake.count()
    if every > 1:
        step.memory.update(last_step=game.position() - start)
        step.state[_KEY] = {
            "since": 0 if game.origin is None else since,
            "resting": (*game.resting,),
        }
    else:
        step.state.pop(_KEY, None)
