"""A factor on the rate that falls when one step changes the field by too large a share.

It is the step rule of Khobotov (1987) and of Solodov and Svaiter (1999), applied one step late, so
that no step is taken twice and nothing waits for the device. Two settings bound it:

- With ``settle_after``, it stays under ``√(settle_after / t)`` at step ``t``, since no constant
  rate settles under noise.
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
from ...oracle.layout import Layout
from .step import Step

_START = 0.02  # so that it is also the warm-up
_RESPONSE = 0.3  # the power of the excess by which one step moves it
_OPENS, _CLOSES = 1.05, 0.25  # the most that one step may move it
_LEAST = 1e-12  # from 0 it could never open again
_LAZY_RESPONSE = 0.5  # in place of the first, if steps have passed since it was last measured


class Brake:
    """A view of an optimiser's brake during one step.

    Attributes:
        factor: 1 if no setting asks for one. With a floor, it has an entry for each weight.
    """

    def __init__(self, step: Step) -> None:
        self._step, self._saved = step, step.state.get("brake", {})
        self._limit, self._layout = step.setting("brake"), step.game.layout
        self._steps = self._saved.get("steps", 0)
        self._ceiling = min(
            1, math.sqrt((step.setting("settle_after") or math.inf) / max(self._steps, 1))
        )
        self.factor: Any = self._ceiling
        if self._limit is not None:
            dtype, device = self._layout.dtype, self._layout.device
            if (saved := self._saved.get("factor")) is None:
                saved = torch.full((), _START, dtype=dtype, device=device)
            self.factor = self._common = saved.to(device, dtype)
        if self._limit is not None or step.setting("settle_after"):
            step.stats["brake"] = self.factor
        if self._limit is not None and step.setting("floor") and "floors" in self._saved:
            factors = self._of_tensors("floors").maximum(self._common)
            self.factor = spread(factors, [p.numel() for p in self._layout.params])
            step.stats["brake"] = factors.mean()

    def count(self) -> None:
        """Call this once the step is taken."""
        if self._step.setting("settle_after") or self._step.setting("floor"):
            self._store(steps=self._steps + 1)

    def adjust(self, change: Tensor, field: Tensor, steps: int = 1) -> None:
        """``change`` is the share of ``field`` by which this step changed it. NaN is 0 / 0.

        ``steps`` is how many steps this measurement stands for.
        """
        power = _LAZY_RESPONSE if steps > 1 and self._step.setting("floor") else _RESPONSE
        response = (self._limit * self._scheduled() / change).nan_to_num_(math.inf) ** power
        factor = self._common * response.clamp_(_CLOSES, _OPENS**steps)
        least = (
            self._floors(field).amin().clamp_(min=_LEAST) if self._step.setting("floor") else _LEAST
        )
        self._store(factor=factor.clamp_(min=least).clamp_(max=self._ceiling))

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

    def _floors(self, field: Tensor) -> Tensor:
        sizes = torch.stack(torch._foreach_norm(self._layout.split(field)))
        peaks = sizes.maximum(self._of_tensors("peaks"))
        warm_up = _START * _OPENS ** min(self._steps, 100)
        floors = (sizes / peaks).nan_to_num_(0.0) * (
            self._step.setting("floor") * min(warm_up, self._ceiling)
        )
        self._store(peaks=self._by_player("peaks", peaks), floors=self._by_player("floors", floors))
        return floors

    def _of_tensors(self, name: str) -> Tensor:
        """A number for each tensor. A player whose tensors have changed starts again from 0."""
        layout, saved = self._layout, dict(self._saved.get(name, ()))
        parts = []
        for player, count in _runs(layout):
            part = saved.get(player)
            fits = part is not None and len(part) == count
            parts.append(
                part.to(layout.device, layout.dtype) if fits else self._common.new_zeros(count)
            )
        return torch.cat(parts)

    def _by_player(self, name: str, values: Tensor) -> tuple[tuple[Any, Tensor], ...]:
        runs = _runs(self._layout)
        now = zip((player for player, _ in runs), values.split([n for _, n in runs]), strict=True)
        return tuple((dict(self._saved.get(name, ())) | dict(now)).items())

    def _store(self, **entries: Any) -> None:
        self._step.state["brake"] = {**self._step.state.get("brake", {}), **entries}


def _runs(layout: Layout) -> list[tuple[int, int]]:
    return [
        (layout.places[id(group)], sum(p.requires_grad for p in group["params"]))
        for group, _, _ in layout.spans
    ]


def check_settings(group: Group) -> None:
    for name in ("brake", "reach", "floor", "rebalance"):
        if group.get(name) is not None:
            check_number(name, group[name], positive=True)
    if group.get("settle_after") is not None:
        check_count("settle_after", group["settle_after"])
