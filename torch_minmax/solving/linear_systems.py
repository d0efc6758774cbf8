"""Newton's linear systems: by GMRES while that is cheap, and otherwise by factorising."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..errors import check_count
from ..numerics.krylov import restarted_gmres
from ..numerics.taylor_model import Operator
from .batches import length, or_one
from .problem import Linearisation, Problem
from .scaling import Factorisation

# Unless dense_limit says otherwise, a small system is always factorised, and so is a modest one
# with multipliers. Past that, the matrices may hold no more in all than one that is large.
_SMALL, _MODEST, _LARGE = 64, 256, 6000
_FEWEST = 8  # products in which GMRES could get anywhere


class _TooSlow(Exception):
    pass


class LinearSystems:
    """GMRES gets a share of the work that a factorisation would take, so neither loses by much.

    It is preconditioned by the last factorisation, which thus serves until the matrix has changed
    too much. Each time GMRES loses, it sits out twice as many systems. Work is counted and never
    timed, so that the same call takes the same steps.
    """

    def __init__(self, problem: Problem, dense_limit: int | None) -> None:
        self.problem, size = problem, problem.size
        if dense_limit is None:
            self.can_factorise = size <= _MODEST or problem.start.numel() * size <= _LARGE**2
        else:
            check_count("dense_limit", dense_limit, least=0)
            self.can_factorise = size <= dense_limit
        small = size <= (_MODEST if problem.statement.multipliers else _SMALL)
        self._must_factorise = self.can_factorise and (dense_limit is not None or small)
        self.factors: Factorisation | None = None
        self.weights: Tensor | None = None  # that give the last matrix's rows about unit length
        self._losses = self._rest = 0
        self._known: tuple[Linearisation, Tensor] | None = None
        self._squares: tuple[Tensor, Tensor] | None = None
        self._fingerprint: tuple[Tensor, Tensor] | None = None
        self.is_affine = False  # as far as is known: the last Jacobian has served at two points

    @property
    def is_dense(self) -> bool:
        """Whether Jacobians are being formed."""
        return self._must_factorise or self._known is not None

    def jacobian(self, model: Linearisation) -> Tensor:
        """An affine field's is formed once: one product shows that it has not changed."""
        if self._known is not None:
            known, matrix = self._known
            if known is model:
                return matrix
            probe = self._fingerprint
            self.is_affine = probe is not None and torch.equal(model.transposed(probe[0]), probe[1])
            if self.is_affine:
                self._known = model, matrix
                return matrix
        self._known = self._squares = None  # frees them first
        size, batch = self.problem.size, self.problem.batch
        own = size - self.problem.statement.multipliers
        matrix = model.value.new_zeros(*batch, size, size)
        identity = torch.eye(own, size).to(matrix).view(own, *[1] * len(batch), size)
        matrix[..., :own, :] = model.transposed(identity.expand(own, *batch, size)).movedim(0, -2)
        matrix[..., own:, :own] = -matrix[..., :own, own:].mT
        self._known = model, matrix
        if model.value.numel() > _SMALL:
            vector = self.problem.random() / or_one(length(matrix)[..., 0])
            self._fingerprint = vector, model.transposed(vector)
        return matrix

    def squares(self, model: Linearisation) -> Tensor:
        """The Jacobian's entries, squared."""
        matrix = self.jacobian(model)
        if self._squares is None or self._squares[0] is not matrix:
            self._squares = matrix, matrix.square()
        return self._squares[1]

    def solve(
        self,
        operator: Operator,
        matrix: Callable[..., Tensor],
        target: Tensor,
        tolerance: float,
        units: Tensor,
    ) -> Tensor:
        """Solve ``operator(x) = target``. It gives NaN where that is singular or too hard.

        ``matrix`` gives the operator's. ``units`` scales both the variables and the equations
        until there is a factorisation to go by.
        """
        if not self._must_factorise and self._rest <= 0 and (self.factors or not self.is_dense):
            factors = self.factors
            weights = units if factors is None else factors.rows

            def precondition(vector: Tensor) -> Tensor:
                return units * vector if factors is None else factors.solve(vector / weights)

            found, left = self.iterate(
                lambda x: weights * operator(precondition(x)), weights * target, tolerance, 0.5
            )
            if not self.can_factorise or (left <= tolerance).all():
                self._losses = 0
                return precondition(found).where(left <= 0.9, torch.nan)
            self._rest, self._losses = 2**self._losses, self._losses + 1
        self._rest -= 1
        wanted, epsilon = target.any(-1), self.problem.epsilon
        # Problems that are solved already are left out, unless GMRES may want their factors.
        among: Any = wanted if self.problem.batch and self._must_factorise else ...
        factors, found = Factorisation(matrix(among)), torch.zeros_like(target)
        own = factors.solve(target[among])
        found[among] = own.where(factors.trusts(own, target[among], epsilon), torch.nan)
        self.factors, self.weights = factors, units.clone()
        self.weights[among] = factors.rows
        return found

    def iterate(
        self, operator: Operator, target: Tensor, tolerance: float, progress: float
    ) -> tuple[Tensor, Tensor]:
        """GMRES within its allowance. Returns the solution, and the share of the residual left.

        A batch is solved as one system, in which each problem's target has unit length.
        """
        allowed, scale = self._allowance(), or_one(length(target))
        unit, wanted = (target / scale).nan_to_num(0), target.any(-1, keepdim=True)

        def apply(vector: Tensor) -> Tensor:
            nonlocal allowed
            if (allowed := allowed - 1) < 0:
                raise _TooSlow
            return operator(vector.view_as(unit)).where(wanted, 0).flatten()

        try:
            if allowed < _FEWEST:
                raise _TooSlow
            solution, after = restarted_gmres(apply, unit.flatten(), tolerance, progress)
        except (_TooSlow, FloatingPointError):
            return torch.zeros_like(target), self.problem.filled(math.inf)
        solution, left = solution.view_as(unit), self.problem.filled(after)
        if self.problem.batch and after > tolerance:  # it may be only some that are hard
            left = length(operator(solution) - unit).where(wanted, 0)
        return scale * solution, left

    def _allowance(self) -> float:
        """Products that cost about 60% of a dense solve, as measured on a CPU."""
        if not self.can_factorise:
            return math.inf
        size = self.problem.size
        # A batch has no fixed costs to save by vectorising the Jacobian's products.
        jacobian = 0 if self.is_affine else size / (2 if self.problem.batch else 24)
        return (jacobian + size**2 / 12000) / (1 if self.factors is None else 1 + size / 1000)
