"""Seeing whether two calls of a closure play the same game.

A call's *inputs* are the tensors and floats that it combines with the parameters and that do not
depend on them: its batch, its noise and its losses' weights. They must be the same in each call.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import batch_norm, instance_norm
from torch.utils.weak import WeakTensorKeyDictionary

OTHER_INPUTS = (
    "the closure used other data when this method called it again within the step: take the batch "
    "before the step, and not with next() or a generator of your own inside the closure. Keep a "
    "running value, such as a mean, as a buffer of an nn.Module that the closure calls"
)
_SAMPLE = 256  # of a tensor's entries, which are compared beside the sum of them all
_ROUNDING = 1e-2  # of the largest entry, since a frozen network on a GPU need not repeat exactly


class Inputs:
    """The inputs of two calls."""

    def __init__(self) -> None:
        self._calls: list[list[Tensor]] = []
        self._dependent = WeakTensorKeyDictionary()  # on the parameters, though detached

    def next_call(self) -> Callable[..., Any]:
        """What to run each of its torch functions through."""
        self._calls.append([])
        return self._run

    def _run(self, func: Any, /, *args: Any, **kwargs: Any) -> Any:
        given = [*_values((*args, *kwargs.values()))]
        inputs = [x for x in given if not self._depends(x)]
        if len(inputs) == len(given):
            return func(*args, **kwargs)
        if func in (batch_norm, instance_norm):  # their running statistics follow the parameters
            inputs = [x for x in inputs if x is given[0]]
        self._calls[-1] += [_digest(x) for x in inputs if _can_read(x)]
        result = func(*args, **kwargs)
        self._dependent.update({x: True for x in _values(result) if isinstance(x, Tensor)})
        return result

    @property
    def is_full(self) -> bool:
        return len(self._calls) == 2

    def clear(self) -> None:
        self._calls.clear()

    def differ(self) -> bool:
        first, second = self._calls
        if [x.shape for x in first] != [x.shape for x in second]:
            return True
        pairs = zip(first, second, strict=True)
        return any(((x - y).abs() > _ROUNDING * x.abs().amax(-1, True)).any() for x, y in pairs)

    def _depends(self, value: Tensor | float) -> bool:
        return isinstance(value, Tensor) and (value.requires_grad or value in self._dependent)


def _values(nest: Any) -> Iterator[Tensor | float]:
    if isinstance(nest, Tensor | float):
        yield nest
    elif isinstance(nest, list | tuple):
        for part in nest:
            yield from _values(part)


def _can_read(value: Any) -> bool:
    if not isinstance(value, Tensor):
        return True
    is_plain = value.layout == torch.strided and not (value.is_meta or value.is_nested)
    is_wrapped = torch._C._functorch.is_functorch_wrapped_tensor(value)
    is_data = not (isinstance(value, nn.Parameter) or value.is_quantized or is_wrapped)
    return is_plain and is_data and not value.is_complex() and value.numel() > 0


def _digest(value: Tensor | float) -> Tensor:
    flat = torch.as_tensor(value).as_subclass(Tensor).flatten().float()
    sample = flat[:: len(flat) // _SAMPLE | 1]
    return torch.stack([sample, flat.abs().sum().expand_as(sample)])
