"""What a weight's dimensions mean, as its group states or as its shape suggests.

A layout has a letter for each dimension: ``o`` for outputs, ``i`` for inputs, ``k`` for a kernel's
positions, and ``s`` for a stack of separate weights.
"""

import functools
from typing import Any, NamedTuple

_ORDER = "soki"  # of a state's dimensions
_FEATURES = 32  # a dimension this long is more often a layer's width than a kernel's side
_DEPTH = 8  # and one this long is more often input channels than a 3-D kernel's depth


class Axes(NamedTuple):
    """A weight whose dimensions of one letter are merged.

    It is *arranged* with its rotated dimensions first, which most weights already are. A rotation
    moves those to the end. Its state is in neither order, but has ``shape``.
    """

    sizes: dict[str, int]  # by letter
    shape: tuple[int, ...]
    arranged: tuple[int, ...]  # the dimensions of ``shape``, in the arranged order
    rotated: tuple[int, ...]  # the first of those
    order: tuple[int, ...] | None  # the permutation that arranges the weight, if it needs one
    is_vector: bool

    @property
    def sides(self) -> tuple[int, ...]:
        return tuple(self.shape[dim] for dim in self.rotated)


@functools.cache
def read(shape: tuple[int, ...], layout: str, rotate_positions: bool, max_side: int) -> Axes:
    if len(layout) != len(shape):
        raise ValueError(
            f"layout is {layout!r} but a weight has shape {tuple(shape)}: give a letter for each "
            "dimension, and put weights with other layouts in other groups"
        )
    sizes = dict.fromkeys(layout, 1)
    for letter, size in zip(layout, shape, strict=True):
        sizes[letter] *= size
    if sizes.get("s") == 1:
        del sizes["s"]
    # A stack has all four dimensions, so that its state is never taken for a kernel's.
    letters = [x for x in _ORDER if x in sizes or "s" in sizes]
    is_vector = len(sizes.keys() - {"s"}) < 2
    wanted = "" if is_vector else "oik" if rotate_positions else "oi"
    rotated = [x for x in sizes if x in wanted and 1 < sizes[x] <= max_side]
    arranged = [*dict.fromkeys([*rotated, *layout, *letters])]
    order = sorted(range(len(shape)), key=lambda dim: arranged.index(layout[dim]))
    return Axes(
        sizes,
        shape=tuple(sizes.get(x, 1) for x in letters),
        arranged=tuple(letters.index(x) for x in arranged if x in letters),
        rotated=tuple(letters.index(x) for x in rotated),
        order=None if order == sorted(order) else tuple(order),
        is_vector=is_vector,
    )


def plain(dims: int) -> str:
    """The layout of torch's biases, linear layers and convolutions."""
    return "oi"[:dims] + "k" * (dims - 2)


@functools.cache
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
