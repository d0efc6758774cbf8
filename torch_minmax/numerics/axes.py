"""What a weight's dimensions mean, as its group states or as its shape suggests.

A layout has a letter for each dimension: ``o`` for outputs, ``i`` for inputs, ``k`` for a kernel's
positions, and ``s`` for a stack of separate weights.
"""

import functools
from typing import Any, NamedTuple

from torch import Tensor

_ORDER = "soki"  # inputs come last, so that a channels_last kernel needs no copy
_FEATURES = 32  # a dimension this long is more often a layer's width than a kernel's side
_DEPTH = 8  # and one this long is more often input channels than a 3-D kernel's depth


class Axes(NamedTuple):
    """A weight with its dimensions sorted, and those of one letter merged."""

    order: tuple[int, ...]
    sizes: dict[str, int]  # by letter
    letters: str  # those of ``shape``
    shape: tuple[int, ...]

    def arrange(self, x: Tensor) -> Tensor:
        x = self.sort(x)
        return x if x.shape == self.shape else x.reshape(self.shape)

    def sort(self, x: Tensor) -> Tensor:
        """A view, whose entries are in the order of the arranged tensor's."""
        return x if self.order in ((), (0,), (0, 1)) else x.permute(self.order)

    def restore(self, x: Tensor, like: Tensor) -> Tensor:
        """The inverse of ``arrange``."""
        back = [self.order.index(dim) for dim in range(like.dim())]
        return x.view(self.sort(like).shape).permute(back)


@functools.cache
def read(shape: tuple[int, ...], layout: str) -> Axes:
    if len(layout) != len(shape):
        raise ValueError(
            f"layout is {layout!r} but a weight has shape {tuple(shape)}: give a letter for each "
            "dimension, and put weights with other layouts in other groups"
        )
    order = sorted(range(len(shape)), key=lambda dim: _ORDER.index(layout[dim]))
    sizes = dict.fromkeys(sorted(layout, key=_ORDER.index), 1)
    for letter, size in zip(layout, shape, strict=True):
        sizes[letter] *= size
    if sizes.get("s") == 1:
        del sizes["s"]
    # A stack has all four dimensions, so that its state is never taken for a kernel's.
    letters = _ORDER if "s" in sizes else "".join(sizes)
    merged = tuple(sizes.get(letter, 1) for letter in letters)
    return Axes(tuple(order), sizes, letters, merged)


def plain(dims: int) -> str:
    """The layout of torch's biases, linear layers and convolutions."""
    return "oi"[:dims] + "k" * (dims - 2)


def guess(shape: tuple[int, ...]) -> str:
    """The plain layout, unless a convolution is unlikely to have this shape."""
    match shape:
        case (1, 1, width) | (1, 1, 1, width) if width >= _FEATURES:  # a token
            return "s" * (len(shape) - 1) + "o"
        case (1, _, width) if width >= _FEATURES:  # a table of positions
            return "soi"
        case (1, rows, columns, width) if rows in (1, columns) and columns != width >= _FEATURES:
            return "sooi"
        case (count, rows, columns) if min(rows, columns) >= max(_FEATURES, count + 1):  # experts
            return "soi"
        case (1, _, inputs, *sides) if len(sides) > 1 and inputs >= _DEPTH and inputs > max(sides):
            return "s" + plain(len(shape) - 1)  # a modulated kernel
    return plain(len(shape))


def check_layout(layout: Any) -> None:
    if layout is not None and not (isinstance(layout, str) and layout and {*layout} <= {*_ORDER}):
        raise ValueError(
            f"layout is {layout!r}: give a letter for each dimension, from o (outputs), "
            "i (inputs), k (a kernel's positions) and s (a stack), as in 'oikk'"
        )
