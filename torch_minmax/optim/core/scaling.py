"""``torch.amp.GradScaler``, which reaches an optimiser in one of two ways.

Given to ``backward``, it scales each backward pass, and then treats ``.grad`` like any other.
If the user scaled the loss instead, its ``step`` sets ``grad_scale`` and ``found_inf`` on the
optimiser, and leaves the rest to us. That is right only for a direction linear in the loss.
"""

import contextlib
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...oracle.snapshot import overridden


@dataclass
class Scaling:
    scaler: Any = None  # the one that was given to backward
    caller: int = 0  # the id of the optimiser, or of the wrapper that backward was called on
    scale: Tensor | None = None

    @staticmethod
    def of(scaler: Any, caller: object, device: torch.device) -> "Scaling":
        if scaler is None or not scaler.is_enabled():
            return Scaling(None, id(caller))
        return Scaling(scaler, id(caller), scaler.scale(torch.ones((), device=device)))

    @contextlib.contextmanager
    def backward_pass(self) -> Iterator[None]:
        """Fabric refuses a backward pass but its own, lest the loss go unscaled. Ours is scaled."""
        with contextlib.ExitStack() as stack:
            for name in ("lightning.fabric.wrappers", "lightning_fabric.wrappers"):
                if self.scaler and hasattr(module := sys.modules.get(name), "_in_fabric_backward"):
                    stack.enter_context(overridden(module, "_in_fabric_backward", True))
            yield

    def check(self, optimizer: object, linear: bool) -> None:
        if not self._times_unscaled(optimizer):
            raise RuntimeError("the direction is scaled by a GradScaler: call scaler.step(opt)")
        if found_inf(optimizer) is not None and not linear:
            raise RuntimeError(
                f"{type(optimizer).__name__} cannot undo GradScaler's factor on an already scaled "
                "loss: call opt.backward(loss, scaler=scaler) with the unscaled loss"
            )

    def unscaled(self, optimizer: object, direction: Tensor) -> Tensor:
        if self._times_unscaled(optimizer) > 1:
            direction = self.scaler.scale(direction)
        scale = vars(optimizer).get("grad_scale")
        return direction if scale is None else direction.div_(scale.to(direction.device))

    def _times_unscaled(self, optimizer: object) -> int:
        """A GradScaler tells an optimiser from its wrapper, and would unscale for each."""
        if not self.scaler:
            return 1
        states = self.scaler._per_optimizer_states
        keys = {id(optimizer), self.caller} & states.keys()
        return sum(states[key]["stage"].name == "UNSCALED" for key in keys)


def found_inf(optimizer: object) -> Tensor | None:
    """None unless this is ``scaler.step`` on a loss that the user scaled."""
    return vars(optimizer).get("found_inf")


def forget(optimizer: object) -> None:
    """After a failed step, or else the GradScaler would take these for ours, and scale twice."""
    for name in ("grad_scale", "found_inf"):
        vars(optimizer).pop(name, None)
