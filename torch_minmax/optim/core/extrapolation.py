"""The outline that ``ExtraGradient`` and ``SecondOrderPerseus`` over a base share."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.parameter import is_lazy

from ...constraints import Box
from ...groups import Group
from ...oracle.game import Lead
from ...oracle.layout import Layout
from . import balance
from .adapter import State
from .brake import Brake
from .memory import Memory
from .step import Step

_KEY = "extrapolation"  # in the optimiser's state
_SHORT = 3e-3  # the step that tells which directions a set allows, as a share of the point's length
EXPERIMENT = {"same_trial": False}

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
        if EXPERIMENT["same_trial"] and "last_step" in step.state.get("method", {}).get(0, {}):
            game.move(start + step.setting("reach") * step.memory.get("last_step"))
            return length
        with step.bases.trial(step.groups, step.state):
            step.descend(_allowed(step, field), length)
        game.project()
        return length

    if game.origin is None:
        start = game.position()
        ahead, change = probe(step, take_trial)
    else:
        start, ahead, change = game.origin, game.evaluate().value, None
    ahead = _allowed(step, ahead)
    if change is not None:
        brake.adjust(change, ahead, min(since, every))
    game.move(start)
    step.descend(ahead, brake.factor)
    balance.decay(step, start, brake.factor)
    game.project()
    brake.count()
    if every > 1 or step.setting("noisy_every"):
        step.memory.update(last_step=game.position() - start)
        step.state[_KEY] = {
            "since": 0 if game.origin is None else since,
            "resting": (*game.resting,),
        }


def _allowed(step: Step, field: Tensor) -> Tensor:
    """With ``tangent``, the part of the field along which a set lets its group move.

    That is zero just at a solution. So a base may rescale it, where rescaling the whole field and
    then projecting would settle elsewhere. A ``Box`` has no need of this.
    """
    parts = [x for x in step.game.domain.parts if not isinstance(x[2], Box)]
    if not (parts and step.setting("tangent")):
        return field
    field = field.clone()
    for span, shape, constraint in parts:
        own = field[span]
        point = constraint(step.game.position()[span].view(shape)).flatten()
        length = _SHORT * (vector_norm(point) + _SHORT) / vector_norm(own).clamp(min=1e-30)
        moved = constraint((point - length * own).view(shape)).flatten()
        torch.div(point - moved, length, out=own)
    return field
