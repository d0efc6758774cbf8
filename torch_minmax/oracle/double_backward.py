"""Getting a graph ready to be differentiated twice, or saying why it cannot be.

A second backward pass runs each hand-written ``backward`` again, and takes it for the derivative
of its ``forward``. Gradient reversal, straight-through estimators and native kernels break that
assumption without an error.
"""

import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.autograd import gradcheck, gradgradcheck
from torch.autograd.function import BackwardCFunction, once_differentiable
from torch.autograd.graph import get_gradient_edge
from torch.overrides import TorchFunctionMode

from . import remedies
from .decompositions import make_exact
from .graph import Node, nodes_between
from .ranks import world_size
from .snapshot import overridden

_ONCE = once_differentiable(print).__code__
_READ_GRADIENT = Tensor.grad.__get__  # type: ignore[union-attr]
_RNNS = (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu)
_verdicts: WeakKeyDictionary[type, bool] = WeakKeyDictionary()


def prepare(nodes: set[Node]) -> None:
    """Call this before a backward pass through ``nodes`` with ``create_graph=True``."""
    for node in nodes:
        if (name := type(node).__name__) in remedies.NO_DOUBLE_BACKWARD:
            raise RuntimeError(remedies.NO_DOUBLE_BACKWARD[name])
        if name == "BackwardHookFunctionBackward":
            node.register_hook(_watch_module_hook)
        if name == "EmbeddingBackward0" and node._saved_scale_grad_by_freq:
            remedies.refuse("scale_grad_by_freq makes second derivatives wrong: turn it off")
    for name, node in custom_functions(nodes).items():
        if _is_once_differentiable(node):
            raise RuntimeError(remedies.once_differentiable(name))
        if not is_verified(node):
            remedies.warn(
                f"{name} has a hand-written backward, which second derivatives rely on. If it is "
                "not the derivative of its forward (gradient reversal, straight-through) or "
                "builds no graph (a native kernel), they are wrong: give each player its own "
                "loss in plain torch operations, or use ExtraGradient. check_game() tells which"
            )
    make_exact(nodes)


def custom_functions(nodes: Iterable[Node]) -> dict[str, Node]:
    """One node for each ``autograd.Function`` that is not torch's own, by name."""
    found = {}
    for node in nodes:
        if isinstance(node, BackwardCFunction):
            kind = node._forward_cls  # type: ignore[attr-defined]
            if not kind.__module__.startswith(("torch.nn.", "torch.distributed.", "torch.utils.")):
                found[kind.__name__] = node
        elif type(node).__name__ == "CppFunction" and "CppNode" in node.name():
            found[node.name()] = node
    return found


def _is_once_differentiable(node: Node) -> bool:
    backward = getattr(getattr(node, "_forward_cls", None), "backward", None)
    while backward is not None and getattr(backward, "__code__", None) is not _ONCE:
        backward = getattr(backward, "__wrapped__", None)
    return backward is not None


def is_verified(node: Node) -> bool:
    """Whether the function passes a test on random inputs of this node's shapes.

    Only one whose arguments are all differentiable tensors can be called again. Over several
    ranks none is, since it might hold a collective.
    """
    if world_size() > 1 or not isinstance(node, BackwardCFunction):
        return False
    kind = node._forward_cls  # type: ignore[attr-defined]
    if kind not in _verdicts:
        try:
            like = [child._input_metadata[index] for child, index in node.next_functions]
            _verdicts[kind] = all(node.needs_input_grad) and _passes_gradcheck(kind.apply, like)
        except Exception:  # it fails, or takes other arguments, or no float64
            _verdicts[kind] = False
    return _verdicts[kind]


@torch.enable_grad()
def _passes_gradcheck(function: Callable[..., Tensor], like: list[Any]) -> bool:
    """torch's checks, on ``Σ sin(function + noise)`` along one random line. They raise if not."""
    generator, device = torch.Generator().manual_seed(0), like[0].device
    device = torch.device("cpu") if device.type == "mps" else device  # which has no float64

    def draw(shape: Any) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu").to(device)

    lines = [(draw(each.shape), draw(each.shape)) for each in like]

    def along(t: Tensor) -> Tensor:
        output = function(*(start + t * direction for start, direction in lines))
        generator.manual_seed(1)
        return (output + draw(output.shape)).sin().sum()

    t = torch.zeros((), dtype=torch.float64, device=device, requires_grad=True)
    close: Any = {"eps": 1e-7, "atol": 1e-6, "rtol": 1e-4, "nondet_tol": 1e-6}
    with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
        return gradcheck(along, t, **close) and gradgradcheck(along, t, **close)


class ClosureMode(TorchFunctionMode):
    """Prepares the gradients that a closure takes itself, as for a penalty.

    ``around`` are called in place of each torch function, with it and its arguments. Modes of
    their own would come and go, and make compiled modules compile again.
    """

    def __init__(
        self, second_order: bool, repeated: bool = False, around: Sequence[Callable[..., Any]] = ()
    ) -> None:
        super().__init__()
        self._around = around
        self.second_order, self.repeated = second_order, repeated
        self.clipped = False  # whether the closure used torch's clipping of gradients

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is torch.autograd.grad and kwargs.get("create_graph"):
            edges = [get_gradient_edge(x) if isinstance(x, Tensor) else x for x in args[1]]
            outputs = [x for x in args[0] if isinstance(x, Tensor)]
            prepare(nodes_between(outputs, [edge.node for edge in edges]))
        elif self.second_order and func is Tensor.register_hook:
            args = args[0], partial(_watch_hook, args[1])
        elif func in _RNNS and (self.second_order or (self.repeated and _has_dropout(args))):
            # cuDNN's have no second derivative, and a random state that cannot be replayed.
            with overridden(torch.backends.cudnn, "enabled", False):
                return func(*args, **kwargs)
        elif not torch.compiler.is_compiling() and func == _READ_GRADIENT:
            self.clipped |= _is_clipping()
        for outer in () if torch.compiler.is_compiling() else self._around:
            func = partial(outer, func)
        return func(*args, **kwargs)


def _has_dropout(arguments: Any) -> bool:
    return any(type(x) is float and x > 0 and training for x, training in pairwise(arguments))


def _is_clipping() -> bool:
    frame: Any = sys._getframe(2)
    while frame.f_back and frame.f_code.co_name == "__torch_function__":  # of other modes
        frame = frame.f_back
    return bool(frame.f_globals.get("__name__") == "torch.nn.utils.clip_grad")


def _watch_hook(hook: Callable[[Tensor], Tensor | None], gradient: Tensor) -> Tensor | None:
    result = hook(gradient)
    if _differ(result, gradient):
        _refuse_hook(f"the tensor hook {getattr(hook, '__name__', hook)}")
    return result


def _watch_module_hook(results: Iterable[Any], gradients: Iterable[Any]) -> None:
    """The node itself passes gradients on as they are, and the module's hook has run by now."""
    if any(map(_differ, results, gradients)):
        _refuse_hook("a module's backward hook")


def _differ(result: Tensor | None, gradient: Tensor | None) -> bool:
    if result is None or gradient is None or result is gradient:
        return False
    return not torch.allclose(result, gradient, rtol=0, atol=0, equal_nan=True)


def _refuse_hook(hook: str) -> None:
    remedies.refuse(
        f"{hook} changes a gradient, and changes second derivatives again on their way back, "
        "which makes them wrong: give each player its own loss in place of reversing a gradient, "
        "or use ExtraGradient"
    )
