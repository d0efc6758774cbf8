"""Running a user's closure in float64, whatever its own tensors are."""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

_NARROW = (torch.float32, torch.float16, torch.bfloat16)


@contextlib.contextmanager
def widened(params: Sequence[Tensor]) -> Iterator[None]:
    """The parameters are float64 copies within, and so is what every operation reads."""
    default, swapped = torch.get_default_dtype(), []
    try:
        for p in (p for p in params if p.is_floating_point()):
            # Giving p.data another dtype would cut p out of the graphs that the user holds.
            wide = p.detach().to(torch.float64, copy=True).requires_grad_(p.requires_grad)
            if p._backward_hooks:
                wide._backward_hooks = p._backward_hooks
            torch._C._swap_tensor_impl(p, wide)  # type: ignore[attr-defined]
            swapped.append((p, wide))
        torch.set_default_dtype(torch.float64)
        with _Widen(), _WidenInputs():
            yield
    finally:
        torch.set_default_dtype(default)
        for p, original in swapped:
            torch._C._swap_tensor_impl(p, original)  # type: ignore[attr-defined]


class Disguised(TorchFunctionMode):
    """Widened tensors say that they are float32."""

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        asked = result is torch.float64 and func == Tensor.dtype.__get__  # type: ignore[attr-defined]
        asker = sys._getframe(1).f_globals.get("__name__", "")
        # A recurrent layer compares its weights' dtype with its input's, as a user's check would.
        ours = asker.startswith("torch") and asker != "torch.nn.modules.rnn"
        return torch.float32 if asked and not ours else result


class _Widen(TorchDispatchMode):
    """It works beneath autograd, so it also covers backward passes and checkpointed blocks."""

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func.is_view:
            return func(*args, **kwargs)
        written = {x.name for x in func._schema.arguments if x.alias_info and x.alias_info.is_write}
        names = (x.name for x in func._schema.arguments)
        args = [x if name in written else _widen(x) for name, x in zip(names, args, strict=False)]
        kwargs = {name: x if name in written else _widen(x) for name, x in kwargs.items()}
        return func(*args, **kwargs)


class _WidenInputs(TorchFunctionMode):
    """What has to be widened above autograd.

    Convolutions, attention and RNNs refuse mixed dtypes before the other mode sees them. And a
    gradient takes its tensor's dtype, so a narrow one that requires it gets one wide stand-in.
    """

    def __init__(self) -> None:
        super().__init__()
        self._stand_ins: dict[Tensor, Tensor] = {}

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        in_place = name.endswith("_") and not name.endswith("__")
        if not (in_place or name.startswith(("__set", "__i")) or "out" in kwargs):
            args, kwargs = tree_map_only(Tensor, self._stand_in, (args, kwargs))
            tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
            if any(x.dtype == torch.float64 for x in tensors):
                args, kwargs = _widen((args, kwargs))
        return func(*args, **kwargs)

    def _stand_in(self, tensor: Tensor) -> Tensor:
        if tensor.dtype not in _NARROW or not tensor.requires_grad:
            return tensor
        if tensor not in self._stand_ins:
            self._stand_ins[tensor] = tensor.detach().double().requires_grad_()
        return self._stand_ins[tensor]


def _widen(argument: Any) -> Any:
    def one(value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.double() if value.dtype in _NARROW else value
        return torch.float64 if isinstance(value, torch.dtype) and value in _NARROW else value

    return tree_map(one, argument)
