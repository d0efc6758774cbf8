"""Weight decay for a second player that starts to win.

A discriminator that learns its data by heart gets ever steeper, so the generator's gradient
outgrows its own. Decay cures that, and harms a game that does not need it. So it rises from 0 to
``rebalance`` as ``‖ξ₀‖ / ‖ξ₁‖`` grows beyond the lowest that it has been.
"""

import math

import torch
from torch import Tensor

from .step import Step

_NEWEST = 0.02  # the weight of one step in the running mean of the ratio's logarithm
_WAIT = 150  # steps, in which the ratio says more about the initial weights than about the game
_FROM, _TO = 1.4, 1.8  # the growth over which the decay rises


def decay(step: Step, start: Tensor, factor: Tensor | float) -> None:
    """Move the game by the decay of a step that began at ``start``, and update its strength."""
    most, layout = step.setting("rebalance"), step.game.layout
    if most is None or 1 not in layout.active_players:
        return
    strength = _strength(step) * most
    step.stats["decay"] = strength
    point = step.game.position().clone()
    for (group, span, _), lr in zip(layout.spans, layout.settings("lr"), strict=True):
        if group["player"] == 1:
            own = factor[span] if isinstance(factor, Tensor) and factor.dim() else factor
            point[span].addcmul_(start[span], own * (strength * -lr))
    step.game.move(point)


def _strength(step: Step) -> Tensor:
    first, second = (step.game.player_norms[f"field_norm_{player}"] for player in (0, 1))
    assert isinstance(second, Tensor)
    saved = step.state.get("balance", {})
    if isinstance(first, Tensor):  # or else the first player rests
        now = (first / second).log_().nan_to_num_(0, 0, 0)
        mean = saved.get("mean", now).to(now).lerp(now, _NEWEST)
        steps = saved.get("steps", 0) + 1
        lowest = mean if steps <= _WAIT else mean.minimum(saved["lowest"].to(now))
        step.state["balance"] = saved = {"mean": mean, "lowest": lowest, "steps": steps}
    if not saved:
        return torch.zeros_like(second)
    growth = (saved["mean"] - saved["lowest"]).to(second)
    return growth.sub_(math.log(_FROM)).div_(math.log(_TO / _FROM)).clamp_(0, 1)
