"""What hooks see of optimisers as they step, since rates and ``.grad`` may change right after."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch


class StepWatch:
    """For one min-max optimiser, or for each player's ordinary one.

    Attributes:
        rates: each player's ``lr`` at its last step, or its first group's.
        ended: when the last step did, or None once that has been read.
    """

    def __init__(self, optimizers: Sequence[Any]) -> None:
        self.rates: dict[int, Any] = {}
        self.ended: float | None = None
        self._hooks = [x.register_step_post_hook(self._after) for x in optimizers]
        self._hooks += [
            x.register_step_pre_hook(partial(self._before, place))
            for place, x in enumerate(optimizers)
        ]

    def _before(self, place: int, optimizer: Any, args: Any, kwargs: Any) -> Any:
        for group in reversed(optimizer.param_groups):
            lr = group.get("lr")
            self.rates[group.get("player", place)] = lr.clone() if torch.is_tensor(lr) else lr

    def _after(self, *_: Any) -> None:
        self.ended = time.perf_counter()

    def close(self) -> None:
        for hook in self._hooks:
            hook.remove()


class Baseline(StepWatch):
    """It also gives ordinary optimisers ``stats``. Some overwrite ``.grad`` within their step."""

    def __init__(self, optimizers: Sequence[Any]) -> None:
        super().__init__(optimizers)
        self._stats: dict[str, Any] = {"evaluations": 0, "hvps": 0}

    def _before(self, place: int, optimizer: Any, args: Any, kwargs: Any) -> Any:
        super()._before(place, optimizer, args, kwargs)
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        if closure is None:
            return self._read(place, optimizer)
        return args[:1], {**kwargs, "closure": partial(self._call, closure, place, optimizer)}

    def _call(self, closure: Callable[[], Any], place: int, optimizer: Any) -> Any:
        loss = closure()
        self._read(place, optimizer)
        return loss

    def _read(self, place: int, optimizer: Any) -> None:
        gradients = [p.grad for group in optimizer.param_groups for p in group["params"]]
        entries = [x.coalesce().values() if x.is_sparse else x for x in gradients if x is not None]
        size, scale = torch.nn.utils.get_total_norm(entries), getattr(optimizer, "grad_scale", None)
        self._stats[f"field_norm_{place}"] = size if scale is None else size / scale
        self._stats["evaluations"] += 1

    @property
    def stats(self) -> dict[str, float]:
        found = {name: float(value) for name, value in self._stats.items()}
        norms = (x for name, x in found.items() if name.startswith("field_norm"))
        return {"field_norm": math.hypot(*norms), **found}
