"""The problem on one flat vector, in the widest dtype that its device has."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import torch
from torch import Tensor

from ..constraints import Ball, Box, Constraint, Simplex, _Custom
from ..numerics.domain import Domain
from ..numerics.taylor_model import Operator
from ..oracle.evaluation import Evaluation
from ..oracle.graph import leaves, nodes_of
from ..oracle.layout import Layout
from .batches import COUPLED, Balls, Simplices, every, largest, length
from .function import differentiate
from .statement import Statement

BUILT_IN = Ball, Balls, Box, Simplex, Simplices  # they take any dtype, and have exact derivatives
_ENTRIES = 2**21  # vectorised products copy each problem's matrices: about this many numbers


class OutOfTime(Exception):
    """The time limit has passed."""


@dataclass(frozen=True)
class Linearisation:
    """The field at a point, and its derivatives there. Those that are not finite count as 0."""

    point: Tensor
    value: Tensor
    product: Operator  # u ↦ J u
    transposed: Operator  # u ↦ Jᵀ u

    @cached_property
    def finite(self) -> Tensor:
        return (self.value + self.point).sum(-1, keepdim=True).isfinite()


Iterates = Iterator[Linearisation]  # the points that a method visits


class Problem:
    """The field and the projections are called in the start's dtype. All else is in float64.

    Attributes:
        size: the variables of one problem of the batch.
        spans: the entries of each player, and of the multipliers.
        epsilon: that of the field's dtype.
        stride: converts the field's units to the point's, in the residual that measures progress.
        deadline: the reading of ``time.monotonic`` after which any work raises ``OutOfTime``.
        unsolved: the problems that a method should work on. The run keeps it up to date.
        stepping: those that the method's last step was for. The method keeps it up to date.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement, self.layout = statement, Layout(statement.groups())
        self.batch, self._count = statement.batch, math.prod(statement.batch)
        self.size, self.epsilon = self.layout.size // self._count, self.layout.epsilon
        self.dtype = torch.float32 if self.layout.device.type == "mps" else torch.float64
        self.spans = [self._own(at) for _, at, _ in self.layout.spans if at.stop > at.start]
        parts = [
            (self._own(at), shape, x if type(x) in BUILT_IN else _Narrow(x, self.layout.dtype))
            for at, shape, x in self.layout.domain.parts
        ]
        self.domain = Domain(parts)
        self.start = self.domain.project(self.flatten(self.layout.params))
        self.evaluations = self.hvps = 0
        self.is_double = self.epsilon <= torch.finfo(torch.float64).eps
        self.stride, self.deadline = self.filled(1.0), math.inf
        self.unsolved = self.stepping = self.stride > 0
        self._generator = torch.Generator().manual_seed(0)

    def filled(self, number: float) -> Tensor:
        return self.start.new_full((*self.batch, 1), number)

    def flatten(self, pieces: list[Tensor]) -> Tensor:
        return self.by_problem(self.layout.flatten(pieces).detach()).to(self.dtype)

    def unflatten(self, point: Tensor) -> list[Tensor]:
        flat = self._by_player(point.to(self.layout.dtype))
        return [x.clone() for x in self.layout.unflatten(flat)]

    def by_problem(self, flat: Tensor) -> Tensor:
        """From the layout's order, in which each player's whole batch lies together."""
        if not self.batch:
            return flat
        parts = flat.split([self._count * (x.stop - x.start) for x in self.spans], -1)
        return torch.cat([part.unflatten(-1, (self._count, -1)) for part in parts], -1)

    def _by_player(self, rows: Tensor) -> Tensor:
        return torch.cat([rows[..., x].flatten(-2) for x in self.spans], -1) if self.batch else rows

    def _own(self, span: slice) -> slice:
        return slice(span.start // self._count, span.stop // self._count)

    def variables(self, point: Tensor) -> list[Tensor]:
        return [x.requires_grad_() for x in self.unflatten(point)]

    def random(self, *shape: int) -> Tensor:
        """Normal draws, by default one for each variable. The user's random state is left alone."""
        draws = torch.randn(shape or self.start.shape, generator=self._generator, device="cpu")
        return draws.to(self.start)

    def at(self, point: Tensor, *, derivatives: bool = True) -> Linearisation:
        """The result's point is rounded as the field saw it."""
        variables = self.variables(point)
        point = self.flatten(variables)
        if not (finite := every(point.isfinite())).all():
            if not finite.any():
                return Linearisation(point, point, torch.zeros_like, torch.zeros_like)
            others = self.at(point.where(finite, self.start), derivatives=derivatives)
            return replace(others, point=point, value=others.value.where(finite, point))
        self.spend(evaluations=1)
        found = differentiate(self.statement.function, variables, graph=derivatives)
        here = Evaluation(found.field().detach(), found, self._counted)
        calls = self.statement.calls
        most = max(_ENTRIES // (calls * self.size**2), 1) if calls > 1 else math.inf

        def cast(operator: Operator) -> Operator:
            def apply(rows: Tensor) -> Tensor:
                flat = self._by_player(rows.to(here.value))
                if flat.dim() == 1 or len(flat) <= most:
                    flat = operator(flat)
                elif most < 4:
                    flat = torch.stack([*map(operator, flat)])
                else:
                    flat = torch.cat([*map(operator, flat.split(int(most)))])
                return self.by_problem(flat).to(rows).nan_to_num_(0, 0, 0)

            return apply

        value = self.by_problem(here.value).to(point)
        return Linearisation(point, value, cast(here.product), cast(here.transposed))

    def choose(self, flags: Tensor, chosen: Linearisation, other: Linearisation) -> Linearisation:
        """``torch.where`` on problems. The field is called again only if derivatives are needed."""
        if chosen is other or flags.all():
            return chosen
        if not flags.any():
            return other
        point = chosen.point.where(flags, other.point)
        again = cache(lambda: self.at(point))
        return Linearisation(
            point,
            chosen.value.where(flags, other.value),
            lambda rows: again().product(rows),
            lambda rows: again().transposed(rows),
        )

    def residual(self, model: Linearisation, stride: Tensor | float | None = None) -> Tensor:
        """``‖z − P(z − t F)‖ / t``, where ``t`` is the problem's stride unless one is given."""
        if not model.finite.any():
            return self.filled(math.inf)
        stride = self.stride if stride is None else stride
        point, value = (x.where(model.finite, self.start) for x in (model.point, model.value))
        found = length(self.domain.natural_map(point, stride * value)) / stride
        return found.where(model.finite, math.inf)

    @cached_property
    def term_sizes(self) -> Tensor:
        """How large the terms of each player's field are at the start, such as costs."""
        start = self.at(self.start)
        terms = start.value.abs() + start.product(start.point * self.random()).abs()
        parts = [terms[..., span] for span in self.spans]
        return torch.cat([largest(part).expand_as(part) for part in parts], -1)

    def require_independent(self, model: Linearisation) -> None:
        """Scaling each problem's direction must scale its product alike. Powers of 2 are exact."""
        if self._count > 1:
            direction, scales = self.random(), 2 ** self.random(self._count, 1).mul(3).round()
            scales[0], scales[-1] = 1 / 4, 4
            plain, scaled = model.transposed(direction), model.transposed(scales * direction)
            usable = model.finite & every((plain == 0) == (scaled == 0))  # neither overflowed
            if (usable & (largest(scaled / scales - plain) > 1e-2 * largest(plain))).any():
                raise ValueError(COUPLED.format("field"))

    def spend(self, evaluations: int = 0, hvps: int = 0) -> None:
        if time.monotonic() > self.deadline:
            raise OutOfTime
        self.evaluations += evaluations
        self.hvps += hvps

    def _counted(self, compute: Callable[[], Tensor], count: int) -> Tensor:
        self.spend(hvps=count)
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
    return not torch.equal(value.nan_to_num(), plain.function(elsewhere).value.nan_to_num())


class _Narrow(_Custom):
    """A user's projection, which may hold tensors of the start's dtype."""

    projection: Constraint

    def __init__(self, constraint: Constraint, dtype: torch.dtype) -> None:
        self.projection, self.dtype = constraint, dtype

    def __call__(self, point: Tensor) -> Tensor:
        narrow = point.to(self.dtype)
        projected = self.projection(narrow).detach()
        return torch.where(projected == narrow, point, projected)

    @torch.no_grad()
    def derivative(self, point: Tensor, rows: Tensor) -> Tensor:
        return self.projection.derivative(point.to(self.dtype), rows.to(self.dtype)).to(rows)

    def pooled(self, values: Tensor, *, mean: bool = False) -> Tensor:
        return self.projection.pooled(values, mean=mean)
