"""Where a training framework would otherwise drop or stop a step. None of them is imported here."""

import contextlib
import sys
from collections.abc import Iterator

from ...oracle.remedies import warn
from ...oracle.snapshot import overridden


def warn_of_skipped_batches() -> None:
    """Accelerate's wrapper drops the closure on all but the last batch of an accumulation."""
    shared = getattr(sys.modules.get("accelerate.state"), "GradientState", None)
    if shared is not None and shared._shared_state and shared().num_steps > 1:
        warn(
            "under accelerator.accumulate, step(closure) skips all batches but the last: call "
            "opt.optimizer.backward(*losses, weight=1 / gradient_accumulation_steps) and then "
            "opt.step(), or use a larger batch if the method needs a closure"
        )


@contextlib.contextmanager
def scaled_backward() -> Iterator[None]:
    """Fabric refuses a backward pass but its own, lest the loss go unscaled. Ours is scaled."""
    with contextlib.ExitStack() as stack:
        for name in ("lightning.fabric.wrappers", "lightning_fabric.wrappers"):
            if hasattr(module := sys.modules.get(name), "_in_fabric_backward"):
                stack.enter_context(overridden(module, "_in_fabric_backward", True))
        yield
