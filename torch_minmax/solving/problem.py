"""The problem on one flat vector, in the widest dtype that its device has."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..constraints import Ball, Box, Constraint, Simplex
from ..numerics.domain import Domain
from ..numerics.taylor_model import Operator
from ..oracle.evaluation import Evaluation
from ..oracle.graph import leaves, nodes_of
from ..oracle.layout import Layout
from .function import differentiate
from .statement import Statement

BUILT_IN = Ball, Box, Simplex  # they take any dtype, and have exact derivatives


class OutOfTime(Exception):
    """The time limit has passed."""


@dataclass(frozen=True)
class Local:
    """The field at a point, and its derivatives there. Those that are not finite count as 0."""

    point: Tensor
    value: Tensor
    product: Operator  # u ↦ J u
    transposed: Operator  # u ↦ Jᵀ u

    @property
    def finite(self) -> bool:
        return math.isfinite(float(self.value.sum() + self.point.sum()))


class Problem:
    """The field and the projections are called in the start's dtype. All else is in float64.

    Attributes:
        spans: the entries of each player, and of the multipliers.
        epsilon: that of the field's dtype.
        stride: converts the field's units to the point's, in the residual that measures progress.
        deadline: the reading of ``time.monotonic`` after which derivatives raise ``OutOfTime``.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement, self.layout = statement, Layout(statement.groups())
        self.size, self.epsilon = self.layout.size, self.layout.epsilon
        self.dtype = torch.float32 if self.layout.device.type == "mps" else torch.float64
        parts = self.layout.domain.parts
        self.domain = Domain([(at, shape, _widened(x, self.layout)) for at, shape, x in parts])
        self.start = self.domain.project(self.flatten(self.layout.params))
        self.spans = [span for _, span, _ in self.layout.spans if span.stop > span.start]
        self.evaluations = self.hvps = 0
        self.stride, self.deadline = 1.0, math.inf
        self._generator = torch.Generator().manual_seed(0)

    def flatten(self, pieces: list[Tensor]) -> Tensor:
        return self.layout.flatten(pieces).detach().to(self.dtype)

    def unflatten(self, point: Tensor) -> list[Tensor]:
        return [x.clone() for x in self.layout.unflatten(point.to(self.layout.dtype))]

    def variables(self, point: Tensor) -> list[Tensor]:
        return [x.requires_grad_() for x in self.unflatten(point)]

    def random(self, *shape: int) -> Tensor:
        """Normal draws, by default one for each variable. The user's random state is left alone."""
        draws = torch.randn(shape or (self.size,), generator=self._generator, device="cpu")
        return draws.to(self.start)

    def at(self, point: Tensor, *, derivatives: bool = True) -> Local:
        """The result's point is rounded as the field saw it."""
        variables = self.variables(point)
        point = self.flatten(variables)
        if not point.isfinite().all():
            return Local(point, point, torch.zeros_like, torch.zeros_like)
        self.evaluations += 1
        found = differentiate(self.statement.function, variables, graph=derivatives)
        here = Evaluation(found.field().detach(), found, self._counted)

        def cast(operator: Operator) -> Operator:
            return lambda rows: operator(rows.to(here.value)).to(rows).nan_to_num_(0, 0, 0)

        return Local(point, here.value.to(point), cast(here.product), cast(here.transposed))

    @contextlib.contextmanager
    def until(self, deadline: float) -> Iterator[None]:
        self.deadline = deadline
        try:
            yield
        finally:
            self.deadline = math.inf

    def residual(self, local: Local, stride: float | None = None) -> float:
        """``‖z − P(z − t F)‖ / t``, where ``t`` is the problem's stride unless one is given."""
        if not local.finite:
            return math.inf
        stride = stride or self.stride
        return self.domain.residual(local.point, stride * local.value) / stride

    def _counted(self, compute: Callable[[], Tensor], count: int) -> Tensor:
        if time.monotonic() > self.deadline:
            raise OutOfTime
        self.hvps += count
        return compute()


@torch.enable_grad()
def is_outside_autograd(problem: Problem, plain: Statement) -> bool:
    """Whether the user's field changes with the point, though autograd finds no link."""
    if not plain.is_field:  # a loss with no graph has no gradient either, and is refused for that
        return False
    start = problem.variables(problem.start)[0]
    problem.evaluations += 1
    value = plain.function(start).value
    if value is start or id(start) in leaves(nodes_of([value])):
        return False
    moved = problem.start + (problem.start.abs() + 1) * problem.random() / 8
    problem.evaluations += 1
    elsewhere = problem.variables(problem.domain.project(moved))[0]
    return not torch.equal(value, plain.function(elsewhere).value)


class _Narrow(Constraint):
    """A user's projection, which may hold tensors of the start's dtype."""

    def __init__(self, constraint: Constraint, dtype: torch.dtype) -> None:
        self.constraint, self.dtype = constraint, dtype

    def __call__(self, point: Tensor) -> Tensor:
        narrow = point.to(self.dtype)
        projected = self.constraint(narrow).detach()
        return torch.where(projected == narrow, point, projected)

    @torch.no_grad()
    def derivative(self, point: Tensor, rows: Tensor) -> Tensor:
        return self.constraint.derivative(point.to(self.dtype), rows.to(self.dtype)).to(rows)

    def support(self, direction: Tensor) -> Tensor:
        return self.constraint.support(direction.to(self.dtype))


def _widened(own: Constraint, layout: Layout) -> Constraint:
    return own if type(own) in BUILT_IN else _Narrow(own, layout.dtype)
