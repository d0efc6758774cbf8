"""Weight decay for a second player that starts to win.

A discriminator that learns its data by heart gets ever steeper, so the generator's gradient
outgrows its own. Decay cures that, and harms a game that does not need it. So it rises from 0 to
``rebalance`` as ``‖ξ₀‖ / ‖ξ₁‖`` grows beyond the lowest that it has been. It leaves vectors alone,
since those may be multipliers or probabilities, whose size is the answer.
"""

import math

import torch
from torch import Tensor

from .step import Step

_KEY = "balance"  # in the optimiser's state
_NEWEST = 0.02  # the weight of one step in the running mean of the ratio's logarithm
_WAIT = 150  # steps, in which the ratio says more about the initial weights than about the game
_FROM, _TO = 1.4, 1.8  # the growth over which the decay rises


def decay(step: Step, start: Tensor, factor: Tensor | float) -> None:
    """Add the decay of a step that began at ``start``, with ``factor`` on its rate."""
    most, layout = step.setting("rebalance"), step.game.layout
    if most is None or 1 not in layout.active_players:
        return
    _observe(step)
    step.stats["decay"] = strength = most * _alarm(step)
    pairs = zip(layout.params, layout.owners, strict=True)
    kept = [float(player == 1 and p.squeeze().dim() > 1) for p, player in pairs]
    if any(kept):
        lost = layout.scale_(start * factor, "lr")
        torch._foreach_mul_([*layout.split(lost)], kept)
        step.game.move(torch.addcmul(step.game.position(), lost, strength, value=-1, out=lost))


def _alarm(step: Step) -> Tensor:
    """From 0 to 1, as the second player starts to win."""
    layout = step.game.layout
    if not (saved := step.state.get(_KEY)):
        return torch.zeros((), dtype=layout.dtype, device=layout.device)
    growth = (saved["mean"] - saved["lowest"]).to(layout.device, layout.dtype)
    return growth.sub_(math.log(_FROM)).div_(math.log(_TO / _FROM)).clamp_(0, 1)


def _observe(step: Step) -> None:
    first, second = (step.game.player_norms[f"field_norm_{player}"] for player in (0, 1))
    if not isinstance(first, Tensor):  # that player rests
        return
    saved, now = step.state.get(_KEY, {}), (first / second).log_().nan_to_num_(0, 0, 0)
    mean, steps = saved.get("mean", now).to(now).lerp(now, _NEWEST), saved.get("steps", 0) + 1
    lowest = mean if steps <= _WAIT else mean.minimum(saved["lowest"].to(now))
    step.state[_KEY] = {"mean": mean, "lowest": lowest, "steps": steps}
