"""A factor on the rate that falls when one step changes the field by too large a share.

It is the step rule of Khobotov (1987) and of Solodov and Svaiter (1999), applied one step late, so
that no step is taken twice and nothing waits for the device.
"""

import torch
from torch import Tensor

from ...errors import check_number
from ...groups import Group
from .step import Step

_START = 0.02  # so that it is also the warm-up
_RESPONSE = 0.3  # the power of the excess by which one step moves it
_OPENS, _CLOSES = 1.05, 0.25  # the most that one step may move it
_LEAST = 1e-12  # from 0 it could never open again


class Brake:
    """A view of an optimiser's brake during one step. Without a ``brake`` setting it stays at 1."""

    def __init__(self, step: Step) -> None:
        self._state, self._limit = step.state, step.setting("brake")
        self.is_on = self._limit is not None
        self.factor: Tensor | float = 1.0
        if self.is_on:
            dtype, device = step.game.layout.dtype, step.game.layout.device
            saved = step.state.get("brake", {}).get("factor")
            if saved is None:
                saved = torch.full((), _START, dtype=dtype, device=device)
            self.factor = step.stats["brake"] = saved.to(device, dtype)

    def adjust(self, change: Tensor, steps: int = 1) -> None:
        """``change`` is the share of the field by which this step changed it. NaN is 0 / 0."""
        response = (self._limit / change.nan_to_num()) ** _RESPONSE
        factor = self.factor * response.clamp(_CLOSES, _OPENS**steps)
        self._state["brake"] = {"factor": factor.clamp(_LEAST, 1)}


def check_settings(group: Group) -> None:
    for name in ("brake", "reach"):
        if group.get(name) is not None:
            check_number(name, group[name], positive=True)
