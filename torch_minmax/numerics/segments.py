"""A flat vector in pieces, each of which gets a number of its own."""

from collections.abc import Sequence

import torch
from torch import Tensor


def spread(numbers: Tensor, sizes: Sequence[int]) -> Tensor:
    """Each piece's number, repeated over its entries."""
    return torch.cat([x.expand(size) for x, size in zip(numbers.unbind(), sizes, strict=True)])


class Spread:
    """``spread`` for sizes that stay the same, which saves the host most of its time."""

    def __init__(self, sizes: Sequence[int], like: Tensor) -> None:
        self.sizes, self._cells = list(sizes), like.new_empty(len(sizes))
        self._views = [self._cells[index].expand(size) for index, size in enumerate(sizes)]

    def __call__(self, numbers: Sequence[Tensor]) -> Tensor:
        torch.stack(list(numbers), out=self._cells)
        return torch.cat(self._views)


def scale_(pieces: Sequence[Tensor], factors: Sequence[Tensor | float]) -> None:
    """In place, and in one operation unless a factor is a tensor."""
    if not any(isinstance(factor, Tensor) for factor in factors):
        torch._foreach_mul_(list(pieces), list(factors))  # type: ignore[arg-type]
        return
    for piece, factor in zip(pieces, factors, strict=True):
        piece.mul_(factor.reshape(()).to(piece.device) if isinstance(factor, Tensor) else factor)
