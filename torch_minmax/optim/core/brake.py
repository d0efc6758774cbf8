"""A factor on the rate that falls when one step changes the field by too large a share.

It is the step rule of Khobotov (1987) and of Solodov and Svaiter (1999), applied one step late, so
that no step is taken twice and nothing waits for the device. Two settings bound it:

- With ``settle_after``, both its highest value and that share fall by ``√(settle_after / t)`` at
  step ``t``, since no constant rate settles under noise.
- At a kink, as of an L1 term, even the shortest step changes the field, and the factor would fall
  to 0. With ``floor``, each tensor's factor falls only as far as its gradient has.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ...errors import check_count, check_number
from ...groups import Group, rate
from ...numerics.segments import spread
from .step import Step

_START = 0.02  # so that it is also the warm-up
_RESPONSE = 0.3  # the power of the excess by which one step moves it
_LAZY_RESPONSE = 0.5  # in its place, if steps have passed since the change was last measured
_OPENS, _CLOSES = 1.05, 0.25  # the most that one step may move it
_LEAST = 1e-12  # from 0 it could never open again


class Brake:
    """A view of an optimiser's brake during one step.

    Attributes:
        factor: 1 if no setting asks for one. With a floor, it has an entry for each weight.
    """

    def __init__(self, step: Step) -> None:
        self._step, self._saved = step, step.state.get("brake", {})
        self._limit, self._layout = step.setting("brake"), step.game.layout
        self._steps, self._floor = self._saved.get("steps", 0), step.setting("floor")
        settle_after = step.setting("settle_after")
        self._ceiling = min(1, math.sqrt((settle_after or math.inf) / max(self._steps, 1)))
        self.factor: Any = self._ceiling
        if self._limit is not None:
            dtype, device = self._layout.dtype, self._layout.device
            if (saved := self._saved.get("factor")) is None:
                saved = torch.full((), _START, dtype=dtype, device=device)
            self.factor = self._common = saved.to(device, dtype)
        if self._limit is not None or settle_after:
            step.stats["brake"] = self.factor
        if self._limit is not None and self._floor and "floors" in self._saved:
            factors = self._of_tensors("floors").maximum(self._common)
            self.factor = spread(factors, [p.numel() for p in self._layout.params])
            step.stats["brake"] = factors.mean()

    def count(self) -> None:
        """Call this once the step is taken."""
        if self._step.setting("settle_after") or self._floor:
            self._store(steps=self._steps + 1)

    def adjust(self, change: Tensor, field: Tensor, steps: int = 1) -> None:
        """``change`` is the share of ``field`` by which this step changed it. NaN is 0 / 0.

        ``steps`` is how many steps this measurement stands for.
        """
        power = _LAZY_RESPONSE if steps > 1 and self._floor else _RESPONSE
        limit = self._limit * self._scheduled() * self._ceiling
        response = (limit / change).nan_to_num_(math.inf) ** power
        factor = self._common * response.clamp_(_CLOSES, _OPENS**steps)
        if self._floor:
            factor.clamp_(min=self._new_floors(field).amin())
        self._store(factor=factor.clamp_(_LEAST, self._ceiling))

    def _scheduled(self) -> Tensor | float:
        """The rate over its peak. The limit falls with it, or the brake would undo a scheduler."""
        device = self._layout.device
        rates = [rate(group) for group in self._step.groups if group["params"]]
        now = sum(x.to(device) if isinstance(x, Tensor) else x for x in rates) / len(rates)
        peak = self._saved.get("peak_rate", now)
        if isinstance(now, Tensor):
            peak = now.clamp(min=peak.to(device) if isinstance(peak, Tensor) else peak)
        else:
            peak = max(now, float(peak))
        self._store(peak_rate=peak)
        return now / (peak + 1e-30)

    def _new_floors(self, field: Tensor) -> Tensor:
        """``floor`` times each gradient's size over its peak. It warms up and settles too."""
        sizes = torch.stack(torch._foreach_norm([*self._layout.split(field)]))
        peaks = sizes.maximum(self._of_tensors("peaks"))
        highest = min(_START * _OPENS ** min(self._steps, 100), self._ceiling)
        floors = (sizes / peaks).nan_to_num_(0.0) * (self._floor * highest)
        self._store(peaks=self._by_group("peaks", peaks), floors=self._by_group("floors", floors))
        return floors

    def _of_tensors(self, name: str) -> Tensor:
        """A number for each tensor. A group whose tensors have changed starts again from 0."""
        saved, parts = dict(self._saved.get(name, ())), []
        for place, count in self._counts().items():
            fits = len(saved.get(place, ())) == count
            parts.append(saved[place].to(self._common) if fits else self._common.new_zeros(count))
        return torch.cat(parts)

    def _by_group(self, name: str, values: Tensor) -> tuple[tuple[int, Tensor], ...]:
        """As pairs, since a distributed checkpoint would turn a dict's keys into strings."""
        counts = self._counts()
        now = zip(counts, values.split([*counts.values()]), strict=True)
        return tuple((dict(self._saved.get(name, ())) | dict(now)).items())

    def _counts(self) -> dict[int, int]:
        """How many tensors each group moves, by its place among the groups."""
        return {
            self._layout.places[id(group)]: sum(p.requires_grad for p in group["params"])
            for group, _, _ in self._layout.spans
        }

    def _store(self, **entries: Any) -> None:
        self._step.state["brake"] = {**self._step.state.get("brake", {}), **entries}


def check_settings(group: Group) -> None:
    for name in ("brake", "reach", "floor", "rebalance"):
        if isinstance(value := group.get(name), int | float) and value == 0:
            raise ValueError(f"{name} is 0: give a number > 0, or None (null in a config) for none")
        if value is not None:
            check_number(name, value, positive=True)
    if group.get("settle_after") is not None:
        check_count("settle_after", group["settle_after"])
