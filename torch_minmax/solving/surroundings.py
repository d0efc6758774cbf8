"""Calling the user's field as ordinary autograd code, whichever of torch's modes is on."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only


class Surroundings(TorchFunctionMode):
    """Newton's method needs a graph, and more digits than autocast leaves.

    So ``inference_mode`` and autocast are turned off. The tensors that the field holds may have
    been made under them, and are copied or widened as each operation reads them.
    """

    def __init__(self, start: Any) -> None:
        super().__init__()
        if torch._C._are_functorch_transforms_active():
            raise RuntimeError(
                "solve does not work inside torch.func's transforms: use batch=True in place of "
                "vmap, and backward() or torch.autograd.grad for derivatives"
            )
        tensors = [x for x in tree_leaves(start) if isinstance(x, Tensor)]
        self._kind = tensors[0].device.type if tensors else "cpu"
        self._inference, self._grad = torch.is_inference_mode_enabled(), torch.is_grad_enabled()
        self._autocast = torch.is_autocast_enabled(self._kind)
        self._dtype = torch.float64 if any(x.itemsize == 8 for x in tensors) else torch.float32

    @contextlib.contextmanager
    def left(self) -> Iterator[None]:
        with (
            torch.inference_mode(False),
            torch.set_grad_enabled(self._grad),
            torch.autocast(self._kind, enabled=False),
        ):
            yield

    def ordinary(self, given: Any) -> Any:
        """The same with its tensors converted, or for a function, those that it reads."""
        if not (self._inference or self._autocast):
            return given
        return self._within(given) if callable(given) else tree_map_only(Tensor, self._plain, given)

    def _within(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*variables: Tensor) -> Any:
            with self:
                return self.ordinary(function(*variables))

        return call

    def _plain(self, tensor: Tensor) -> Tensor:
        tensor = tensor.detach().clone() if tensor.is_inference() else tensor
        narrow = self._autocast and tensor.dtype in (torch.float16, torch.bfloat16)
        return tensor.to(self._dtype) if narrow else tensor

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        # A tensor that is written to, or asked whether it can be, must stay itself.
        in_place = name.endswith("_") and not name.endswith("__")
        written = int(in_place or name in ("__setitem__", "is_inference"))
        read, kwargs = tree_map_only(Tensor, self._plain, (args[written:], kwargs or {}))
        return func(*args[:written], *read, **kwargs)
