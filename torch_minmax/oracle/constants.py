"""Values that a closure declares constant for the length of a step."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

Value = TypeVar("Value")

_thread = threading.local()


def constant(value: Value) -> Value:
    """``value.detach()``, and fixed on purpose: later calls within the step get the first one's.

    Use it for an adaptive loss weight, a target network's output, or the vectors of a spectral
    norm of your own. ``check_game`` then holds the value fixed too. Outside a step's closure it
    only detaches.

    Args:
        value: a tensor or a number, or a tuple, list or dict of them.

    >>> from torch_minmax import ExtraGradient, players
    >>> x, y = torch.ones((), requires_grad=True), torch.ones((), requires_grad=True)
    >>> seen = []
    >>> def loss():
    ...     seen.append(constant(2 * x))
    ...     return seen[-1] * x * y
    >>> _ = ExtraGradient(players(x, y), lr=0.1).step(loss)
    >>> seen
    [tensor(2.), tensor(2.)]
    """
    if callable(value):
        raise TypeError("constant got a function: pass the value, as in constant(weight())")
    held: Constants | None = getattr(_thread, "held", None)
    return _copy(value) if held is None else held.next(value)


class Constants:
    """One step's, in the order that the closure declares them."""

    def __init__(self, repeated: bool) -> None:
        self._repeated, self._values = repeated, list[Any]()
        self._place: int | None = None  # None while they are being recorded
        self._traced = False

    @contextlib.contextmanager
    def call(self, *, reuse: bool, traced: bool) -> Iterator[None]:
        outer, self._traced = getattr(_thread, "held", None), traced
        self._place, self._values = (0, self._values) if reuse else (None, [])
        try:
            _thread.held = self if self._repeated else None
            yield
        finally:
            _thread.held = outer
        if reuse and self._place != len(self._values):
            raise _out_of_order()

    def next(self, value: Any) -> Any:
        if self._traced or _is_checkpointed():
            raise RuntimeError(
                "constant() cannot hold a value in a checkpointed block or in compile_losses: "
                "compute the value outside, and pass it in"
            )
        if self._place is None:
            self._values.append(_copy(value))
            return _copy(value)
        if self._place == len(self._values) or _shapes(value) != _shapes(self._values[self._place]):
            raise _out_of_order()
        self._place += 1
        return _copy(self._values[self._place - 1])


def _copy(value: Any) -> Any:
    return tree_map_only(Tensor, lambda x: x.detach().clone(), value)


def _shapes(value: Any) -> list[Any]:
    return [getattr(x, "shape", None) for x in tree_leaves(value)]


def _is_checkpointed() -> bool:
    """Such a block runs again in the backward pass, where the order of the values is unknown."""
    hooks = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", lambda _: None)(True)
    return hooks is not None and "_checkpoint_hook" in getattr(hooks[0], "__qualname__", "")


def _out_of_order() -> Exception:
    return RuntimeError(
        "a later call of the closure declared other constants than its first call: "
        "call constant() as often, in the same order and with the same shapes, each time"
    )
