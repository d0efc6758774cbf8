"""Where a training framework would otherwise drop or stop a step. None of them is imported here."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from ...errors import GameWarning


def warn_of_skipped_batches() -> None:
    """Accelerate's wrapper drops the closure on all but the last batch of an accumulation."""
    shared = getattr(sys.modules.get("accelerate.state"), "GradientState", None)
    if shared is not None and shared._shared_state and shared().num_steps > 1:
        warnings.warn(
            "under accelerator.accumulate, step(closure) skips all batches but the last: call "
            "opt.optimizer.backward(*losses, weight=1 / gradient_accumulation_steps) and then "
            "opt.step(), or use a larger batch if the method needs a closure",
            GameWarning,
            stacklevel=2,
        )


@contextlib.contextmanager
def scaled_backward() -> Iterator[None]:
    """Fabric refuses a backward pass but its own, lest the loss go unscaled. Ours is scaled."""
    names = ("lightning.fabric.wrappers", "lightning_fabric.wrappers")
    modules: list[Any] = [sys.modules[name] for name in names if name in sys.modules]
    try:
        for module in modules:
            module._in_fabric_backward = True
        yield
    finally:
        for module in modules:
            module._in_fabric_backward = False
