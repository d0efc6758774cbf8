"""Taking the units out of a matrix, by Sinkhorn's iteration on its squared entries."""

from collections.abc import Callable

import torch
from torch import Tensor

from .batches import diagonal, length, times

_SWEEPS = 12


def _reciprocal(sums: Tensor) -> Tensor:
    return torch.where(sums > 1e-280, sums, 1).reciprocal()


def balance(squares: Callable[[Tensor], Tensor], weights: Tensor, sweeps: int = _SWEEPS) -> Tensor:
    """The ``d`` that gives the rows of ``diag(d) A diag(d)`` about unit length.

    ``squares(u)`` is ``A² u``, with ``A`` symmetric and squared entry by entry. ``weights``
    is a first guess of ``d²``.
    """
    for _ in range(sweeps):
        sums = squares(weights)
        weights = torch.where(sums > 0, weights.sqrt() * sums.rsqrt(), weights)
    return weights.sqrt()


class Factorisation:
    """LU factors of a matrix whose ``rows`` and ``columns`` are scaled to about unit length."""

    def __init__(self, matrix: Tensor) -> None:
        squares, columns = matrix.square(), matrix.new_ones(matrix.shape[:-1])
        for _ in range(_SWEEPS):
            rows, before = _reciprocal(times(squares, columns)), columns
            columns = _reciprocal(times(squares.mT, rows))
            if not ((columns / before).log().abs() >= 0.5).any():
                break
        self.rows, self.columns = rows.sqrt(), columns.sqrt()
        scaled = torch.mul(matrix, self.rows[..., None], out=squares)
        scaled.mul_(self.columns[..., None, :])
        # LAPACK reads by columns, so the transpose is the one that needs no rearranging.
        self._factors, self._pivots, _ = torch.linalg.lu_factor_ex(scaled.mT)
        # So that a singular system which has solutions gives one of them.
        pivots, least = diagonal(self._factors), 64 * torch.finfo(matrix.dtype).eps
        pivots.masked_fill_(pivots.abs() < least, least)

    def solve(self, target: Tensor, *, transposed: bool = False) -> Tensor:
        first, second = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        scaled = (first * target)[..., None]
        found = torch.linalg.lu_solve(self._factors, self._pivots, scaled, adjoint=not transposed)
        result: Tensor = second * found[..., 0]
        return result

    def trusts(
        self, solution: Tensor, target: Tensor, epsilon: float, *, transposed: bool = False
    ) -> Tensor:
        """False if errors of ``epsilon`` in the matrix could have made the solution so long."""
        first, second = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        return length(solution / second) * max(epsilon, 1e-12) <= length(first * target)
