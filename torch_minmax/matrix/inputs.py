"""Conversion and checks of what the user passes in."""

import operator
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


class _HasArray(Protocol):
    def __array__(self) -> Any: ...


ArrayLike: TypeAlias = Tensor | _HasArray | Sequence[Any]


def real_tensor(name: str, values: ArrayLike, ndim: int) -> Tensor:
    """Return ``values`` as a finite, non-empty, real tensor, with no entry rounded to float32."""
    kind = "matrix" if ndim == 2 else "vector"
    try:
        tensor = _to_tensor(values)
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise ValueError(
            f"{name} is not a {kind} of numbers; pass a tensor, an array or rectangular lists "
            "of floats or 64-bit integers"
        ) from error
    if tensor.ndim != ndim or tensor.numel() == 0:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}; pass a {kind} with at least one entry"
        )
    if tensor.is_complex():
        raise ValueError(f"{name} is complex; pass real numbers")
    if not tensor.isfinite().all():
        index = (~tensor.isfinite()).nonzero()[0].tolist()
        raise ValueError(f"{name}{index} is {tensor[tuple(index)].item()}; use finite entries")
    return tensor


def _to_tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().to_dense()
    if hasattr(values, "__array__"):
        # torch cannot wrap reversed or read-only arrays, and a copy is neither.
        return torch.from_numpy(values.__array__().copy())
    if isinstance(values, Sequence):
        values = [row.tolist() if hasattr(row, "tolist") else row for row in values]
    tensor = torch.tensor(values)
    return torch.tensor(values, dtype=torch.float64) if tensor.is_floating_point() else tensor


def positive_integer(name: str, value: Any) -> int:
    """Return ``value`` as an ``int``, accepting numpy and tensor integers too."""
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool):
        raise TypeError(f"{name} is {value!r}, not an integer; pass an int such as 1000")
    if number < 1:
        raise ValueError(f"{name} is {number}; pass at least 1")
    return number


def per_player(name: str, value: T | tuple[T, T]) -> tuple[T, T]:
    """Spread one value over both players, or check that a pair has one for each."""
    if not isinstance(value, tuple | list):
        return value, value
    if len(value) != 2:
        raise ValueError(f"{name} has length {len(value)}; pass one value or a (row, column) pair")
    return value[0], value[1]
