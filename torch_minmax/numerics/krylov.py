"""The Arnoldi process, and the linear solves and eigenvalues that it gives."""

import math
from operator import mul

import torch
from torch import Tensor
from torch.nn.functional import pad

from .taylor_model import Operator, norm, require_finite

_MAX_REPEATS = 4


def default_size(dimension: int) -> int:
    """How many basis vectors to allow: about 2²⁴ numbers, but between 32 and 512 vectors."""
    return max(32, min(512, 2**24 // max(dimension, 1)))


class Arnoldi:
    """An orthonormal basis ``Q`` of ``span(b, Ab, A²b, ...)`` with ``A Q[:k] = H Q[:k+1]``.

    The space is the same for every ``A + σI``, so one basis serves all shifts. ``H`` is small
    and stays on the CPU in float64.
    """

    def __init__(self, operator: Operator, start: Tensor, limit: int | None = None) -> None:
        self.operator = operator
        self.limit = min(limit or default_size(len(start)), len(start))
        self.length = norm(start)
        require_finite(self.length)
        self.size = 0
        self.exhausted = self.length == 0
        room = min(self.limit, 4)
        self._basis = start.new_empty(room + 1, len(start))
        torch.div(start, self.length or 1.0, out=self._basis[0])
        self._hessenberg = torch.zeros(room + 1, room, dtype=torch.float64, device="cpu")

    def grow(self, count: int | None = None) -> None:
        """Add ``count`` vectors. By default a quarter more, which keeps the small solves few."""
        for _ in range(count or 1 + self.size // 4):
            if not self.exhausted:
                self._extend()

    def _extend(self) -> None:
        k = self.size
        if k + 1 == len(self._basis):
            more = min(k, self.limit - k)
            larger = self._basis.new_empty(k + 1 + more, self._basis.shape[1])
            larger[: k + 1] = self._basis
            self._basis, self._hessenberg = larger, pad(self._hessenberg, (0, more, 0, more))
        basis = self._basis[: k + 1]
        vector = self.operator(basis[k])
        before = norm(vector)
        require_finite(before)
        column = basis @ vector
        vector = vector.addmv(basis.T, column, alpha=-1)
        # One pass of Gram-Schmidt loses orthogonality. Two do not, unless the vector all but lies
        # in the span: a long float32 sum can be off by 1e-3, which may be more than what is left.
        for _ in range(_MAX_REPEATS):
            again = basis @ vector
            vector.addmv_(basis.T, again, alpha=-1)
            column, after = column + again, norm(vector)
            invariant = after <= torch.finfo(vector.dtype).eps * before
            if invariant or norm(again) <= after:
                break
        self._hessenberg[: k + 1, k] = column.cpu()
        self._hessenberg[k + 1, k] = after
        self.size += 1
        self.exhausted = invariant or self.size == self.limit
        if not self.exhausted:
            torch.div(vector, after, out=self._basis[k + 1])

    @property
    def hessenberg(self) -> Tensor:
        return self._hessenberg[: self.size + 1, : self.size]

    def solve(self, shift: float = 0.0) -> tuple[Tensor, float]:
        """Coordinates of the ``x`` in the space with least ``‖(A + shift) x − b‖``, and that norm.

        Both are not finite if the shifted operator is singular on the space.
        """
        matrix = self.hessenberg.clone()
        matrix.diagonal().add_(shift)
        q, r = torch.linalg.qr(matrix)
        coordinates = torch.linalg.solve_triangular(r, self.length * q[:1].T, upper=True)[:, 0]
        residual = matrix @ coordinates
        residual[0] -= self.length
        return coordinates, norm(residual)

    def expand(self, coordinates: Tensor) -> Tensor:
        return coordinates.to(self._basis) @ self._basis[: self.size]

    def symmetric_spectrum(self) -> Tensor:
        """Ascending Ritz values of ``(A + Aᵀ)/2``. They lie within its true spectrum's range."""
        square = self.hessenberg[:-1]
        values: Tensor = torch.linalg.eigvalsh((square + square.T) / 2)
        return values


def gmres(
    operator: Operator, target: Tensor, goal: float, limit: int | None = None, shift: float = 0.0
) -> tuple[Tensor, float]:
    """Solve ``operator(x) + shift x = target`` to a residual norm of ``goal``.

    Returns x and that norm, which misses the goal if the space can grow no more.
    """
    space = Arnoldi(operator, target, limit)
    coordinates, residual = target.new_zeros(0), space.length
    # It is orthogonal to the columns of H + shift, so the least residual is length / ‖normal‖.
    normal = [1.0]
    while not space.exhausted and not residual <= goal:
        space.grow(1)
        *column, below = space.hessenberg[:, -1].tolist()
        if not space.exhausted:
            normal.append(-(sum(map(mul, normal, column)) + shift * normal[-1]) / below)
        if space.exhausted or space.length / math.hypot(*normal) <= goal:
            coordinates, residual = space.solve(shift)
    if not math.isfinite(residual):
        return torch.zeros_like(target), space.length
    return space.expand(coordinates), residual


def restarted_gmres(
    operator: Operator, target: Tensor, goal: float, progress: float
) -> tuple[Tensor, float]:
    """``gmres``, begun again for as long as each run leaves under ``progress`` of the residual."""
    solution, left, before = torch.zeros_like(target), target, norm(target)
    while True:
        more, after = gmres(operator, left, goal)
        solution += more
        if after <= goal or after >= progress * before:
            return solution, after
        left, before = target - operator(solution), after
