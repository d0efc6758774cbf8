"""The problem as one equation, and Newton's direction for it.

With ``z = P(w)``, Robinson's normal map ``F(z) + (w − z) / t`` is zero where ``z`` is a solution.
The field is thus only ever called inside the set. Without constraints the map is ``F`` itself.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..constraints import Box
from ..numerics.taylor_model import Operator
from .batches import diagonal
from .linear_systems import LinearSystems
from .problem import Linearisation, Problem


@dataclass(frozen=True)
class Probe:
    outside: Tensor  # w
    model: Linearisation
    normal: Tensor  # in the set's normal cone at the point
    residual: Tensor


@dataclass(frozen=True)
class NormalMap:
    """That of ``F(z) + pull · (z − centre) / units²``, with ``t = units² / (1 + pull)``."""

    systems: LinearSystems
    units: Tensor
    pull: float = 0.0
    centre: Tensor | float = 0.0

    @property
    def problem(self) -> Problem:
        return self.systems.problem

    @property
    def stride(self) -> Tensor:
        return self.units**2 / (1 + self.pull)

    def probe(self, outside: Tensor) -> Probe:
        point = self.problem.domain.project(outside)
        return self.known(self.problem.at(point), (outside - point) / self.stride, outside)

    def known(self, model: Linearisation, normal: Tensor, outside: Tensor | None = None) -> Probe:
        outside = model.point + self.stride * normal if outside is None else outside
        pulled = self.pull * (model.point - self.centre) / self.units**2
        return Probe(outside, model, normal, model.value + normal + pulled)

    def begin(self, model: Linearisation) -> Probe:
        """Guess the active constraints by a projected step, if the field is finite there."""
        here = self.known(model, torch.zeros_like(model.point))
        if self.problem.domain.constrained:
            outside = model.point - self.stride * model.value
            free = self.problem.domain.project(outside) == outside
            probe = self.probe(torch.where(free, model.point, outside))
            return self.choose(probe.model.finite, probe, here)
        return here

    def choose(self, flags: Tensor, chosen: Probe, other: Probe) -> Probe:
        if flags.all() or not flags.any():
            return chosen if flags.all() else other
        model = self.problem.choose(flags, chosen.model, other.model)
        normal = chosen.normal.where(flags, other.normal)
        return self.known(model, normal, chosen.outside.where(flags, other.outside))

    def direction(self, probe: Probe, tolerance: float, wanted: Tensor) -> Tensor:
        """NaN for a problem that is not ``wanted``, or whose system is singular or too hard."""
        operator, matrix = self.operator(probe), partial(self.matrix, probe)
        target = -probe.residual.where(wanted, 0)
        found = self.systems.solve(operator, matrix, target, tolerance, self.units)
        return found.where(wanted, torch.nan)

    def operator(self, probe: Probe) -> Operator:
        """The map's derivative: ``J D + (1 + pull − D) / units²``, where ``D`` is that of ``P``."""
        squares = self.units**2

        def apply(vector: Tensor) -> Tensor:
            move = self.problem.domain.derivative(probe.outside, vector)
            return probe.model.product(move) + (vector - move + self.pull * vector) / squares

        return apply

    def matrix(self, probe: Probe, among: Any = ...) -> Tensor:
        """The operator's, for the problems that ``among`` indexes."""
        jacobian, domain = self.systems.jacobian(probe.model), self.problem.domain
        inverse = self.units**-2
        if all(type(own) is Box for _, _, own in domain.parts):  # D is diagonal
            free = domain.derivative(probe.outside, torch.ones_like(inverse))
            matrix = jacobian[among] * free[among][..., None, :]
            diagonal(matrix).add_((inverse * (1 - free + self.pull))[among])
            return matrix
        diagonal(matrix := jacobian.clone()).sub_(inverse)
        # Each row times D, which is symmetric.
        matrix = domain.derivative(probe.outside, matrix.movedim(-2, 0)).movedim(0, -2)
        diagonal(matrix).add_(inverse, alpha=1 + self.pull)
        return matrix[among]
