"""Newton's linear systems: by GMRES or by factorising, whichever the clock finds cheaper."""

import math
import time
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from ..errors import check_count
from ..numerics.krylov import restarted_gmres
from ..numerics.taylor_model import Operator, identity, norm
from .problem import Local, Problem
from .scaling import Factorisation

# Unless dense_limit says otherwise: always factorise up to the first size, never past the second.
_SMALL, _LARGE = 64, 6000
_SHARE = 0.6  # of a factorisation's time, which GMRES may spend first
_QUICK = 2e-3  # seconds in which GMRES would get nowhere


class _TooSlow(Exception):
    pass


class LinearSystems:
    """GMRES gets a share of the time that a factorisation would take, so neither loses by much.

    It is preconditioned by the last factorisation, which thus serves until the matrix has changed
    too much. Each time GMRES loses, it sits out twice as many systems.
    """

    def __init__(self, problem: Problem, dense_limit: int | None) -> None:
        if dense_limit is not None:
            check_count("dense_limit", dense_limit, least=0)
        self.problem = problem
        self.can_factorise = problem.size <= (_LARGE if dense_limit is None else dense_limit)
        self._must_factorise = self.can_factorise and (
            dense_limit is not None or problem.size <= _SMALL
        )
        self.factors: Factorisation | None = None
        self._seconds: float | None = None  # for a Jacobian and its factorisation
        self._losses = self._rest = 0
        self._known: tuple[Local, Tensor] | None = None
        self._fingerprint: tuple[Tensor, Tensor] | None = None

    @property
    def is_dense(self) -> bool:
        """Whether Jacobians are being formed."""
        return self._must_factorise or self._known is not None

    def jacobian(self, local: Local) -> Tensor:
        """An affine field's is formed once: one product shows that it has not changed."""
        if self._known is not None:
            known, matrix = self._known
            probe = self._fingerprint
            if known is local or (probe and torch.equal(local.transposed(probe[0]), probe[1])):
                return matrix
        self._known = None  # frees it first
        matrix = local.transposed(identity(local.value))
        self._known = local, matrix
        if self.problem.size > _SMALL:
            rows = torch.linalg.vector_norm(matrix, dim=1)
            vector = self.problem.random() / torch.where(rows > 0, rows, 1)
            self._fingerprint = vector, local.transposed(vector)
        return matrix

    def solve(
        self,
        local: Local,
        operator: Operator,
        matrix: Callable[[], Tensor],
        target: Tensor,
        tolerance: float,
        units: Tensor,
    ) -> Tensor | None:
        """Solve ``operator(x) = target``, or return None if it is singular or too hard.

        ``matrix`` gives the operator's. ``units`` scales both the variables and the equations
        until there is a factorisation to go by.
        """
        if not self._must_factorise and self._rest <= 0 and (self.factors or not self.is_dense):
            found = self._iterate(operator, target, tolerance, units, local)
            if found is not None or not self.can_factorise:
                self._losses = 0
                return found
            self._rest, self._losses = 2**self._losses, self._losses + 1
        self._rest -= 1
        began = self._clock()
        self.factors = Factorisation(matrix())
        found = self.factors.solve(target)
        self._seconds = self._clock() - began
        return found if self.factors.trusts(found, target, self.problem.epsilon) else None

    def _iterate(
        self, operator: Operator, target: Tensor, tolerance: float, units: Tensor, local: Local
    ) -> Tensor | None:
        allowed = _SHARE * self._dense_seconds(local) if self.can_factorise else math.inf
        if allowed < _QUICK:
            return None
        deadline, factors = time.perf_counter() + allowed, self.factors
        weights = units if factors is None else factors.rows

        def precondition(vector: Tensor) -> Tensor:
            return units * vector if factors is None else factors.solve(vector / weights)

        def apply(vector: Tensor) -> Tensor:
            if time.perf_counter() > deadline:
                raise _TooSlow
            return weights * operator(precondition(vector))

        first = norm(weights * target)
        try:
            solution, after = restarted_gmres(apply, weights * target, tolerance * first, 0.5)
        except (_TooSlow, FloatingPointError):
            return None
        enough = tolerance if self.can_factorise else 0.9
        return precondition(solution) if after <= enough * first else None

    def _dense_seconds(self, local: Local) -> float:
        if self._seconds is None:
            size, count = self.problem.size, min(self.problem.size // 8, 32)
            _, few, many = (self._timed(local, rows) for rows in (2, 2, 2 + count))  # one warms up
            jacobian = few + max(many - few, 0) * size / count
            # At the size that was timed, about a quarter of the work is cubic.
            scale = size / 256
            rate = _factorising_seconds(local.point.device, local.point.dtype)
            self._seconds = jacobian + rate * (scale**2 + scale**3 / 4)
        return self._seconds

    def _timed(self, local: Local, count: int) -> float:
        began = self._clock()
        local.transposed(local.value.new_ones(count, self.problem.size))
        return self._clock() - began

    def _clock(self) -> float:
        torch.get_device_module(self.problem.layout.device).synchronize()
        return time.perf_counter()


@cache
def _factorising_seconds(device: torch.device, dtype: torch.dtype) -> float:
    matrix, times = torch.eye(256, device=device, dtype=dtype) + 1, []
    for _ in range(3):
        began = time.perf_counter()
        norm(Factorisation(matrix).solve(matrix[0]))
        times.append(time.perf_counter() - began)
    return min(times)
