"""What to tell the user when autograd cannot give what a method needs."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

from ..errors import GameWarning

_is_inspecting = ContextVar("is_inspecting", default=False)

NO_BACKWARD = "return the loss from the closure and do not call backward() on it"
REENTRANT = "reentrant checkpointing hides gradients: pass use_reentrant=False to checkpoint()"
_COMPILED = (
    "torch.compile does not support the double backward that this method or a penalty needs: "
    "use the uncompiled module, with torch_minmax.compile_losses for speed"
)
_RNN = (
    "the vendor's fused RNN kernel has no second derivative: run the forward pass under "
    "torch.backends.cudnn.flags(enabled=False), or use ExtraGradient without a penalty"
)
_MATH = "run the forward pass under torch.nn.attention.sdpa_kernel(SDPBackend.MATH)"

# By the name of a node's class.
NO_DOUBLE_BACKWARD = {
    "CheckpointFunctionBackward": REENTRANT,
    "CompiledFunctionBackward": _COMPILED,
    "CudnnRnnBackward0": _RNN,
    "MiopenRnnBackward0": _RNN,
    "LstmMpsBackward0": (
        "the LSTM kernel of Apple's GPUs has no second derivative: use nn.LSTMCell or nn.GRU, or "
        "ExtraGradient without a penalty"
    ),
    "SyncBatchNormBackward": (
        "SyncBatchNorm has no second derivative: use nn.BatchNorm2d or nn.GroupNorm there, or "
        "ExtraGradient without a penalty"
    ),
}
# By a pattern in autograd's own message.
_ERRORS = {
    "backward through the graph a second time": (
        f"the loss's graph was already freed: compute it afresh at each call, {NO_BACKWARD}"
    ),
    "does not currently support double backward|donated buffers": _COMPILED,
    "_cudnn_rnn_backward": _RNN,
    "derivative for '?aten::_scaled_dot_product": (
        f"fused attention has no second derivative here: {_MATH}"
    ),
    r"derivative for '?(?:aten::)?(\w+)'? is not implemented": (
        r"torch cannot differentiate \1, as this method or a gradient penalty needs: write that "
        "operation out or replace it, or use ExtraGradient without a penalty"
    ),
    "Recomputed values for the following|different number of tensors was saved": (
        "a checkpointed block ran differently when it was recomputed: if it holds attention or "
        "an RNN, choose the kernel inside the block, or around the whole step"
    ),
    r"modified by an inplace operation: (\[.*?\]\])": (
        r"a tensor that the gradient needs was changed in place, \1: remove inplace=True and "
        "operations such as += on it, make a new tensor of labels in place of label.fill_(), and "
        "do not step between the forward pass and backward()"
    ),
}


def explain(error: RuntimeError) -> RuntimeError | None:
    """A clearer error in place of one from autograd, if its cause is known."""
    for pattern, remedy in _ERRORS.items():
        if match := re.search(pattern, str(error)):
            return RuntimeError(match.expand(remedy))
    return None


def once_differentiable(name: str) -> str:
    return (
        f"{name} is only once differentiable, and this method or a gradient penalty needs two "
        "derivatives: replace it, or use ExtraGradient without a penalty"
    )


def warn(message: str) -> None:
    """For what may be meant."""
    warnings.warn(message, GameWarning, stacklevel=2)


def refuse(message: str) -> None:
    """For what would certainly give a wrong step."""
    if not _is_inspecting.get():
        raise RuntimeError(message)
    warnings.warn(message, GameWarning, stacklevel=2)


@contextlib.contextmanager
def inspecting() -> Iterator[None]:
    """No step will be taken, so a refusal only warns, and the search for faults goes on."""
    token = _is_inspecting.set(True)
    try:
        yield
    finally:
        _is_inspecting.reset(token)
