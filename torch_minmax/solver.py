"""One call that solves a variational inequality or a saddle problem."""

import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from .constraints import Projection
from .errors import NonFiniteError, SubproblemWarning, check_choice, check_count, check_number
from .groups import FIELD_KEY, Group, prepare_group
from .methods import METHODS, match_name
from .numerics.model import norm
from .optim.core.optimizer import MinMaxOptimizer
from .optim.core.taylor import TaylorMethod
from .optim.gradient_norm import GradientNormNewton
from .oracle.closure import Closure
from .oracle.derivatives import Field
from .oracle.game import Game
from .oracle.layout import Layout

Point = TypeVar("Point", Tensor, tuple[Tensor, ...])

_DENSE_LIMIT = 2500
_MAX_RETREATS = 20


@dataclass(frozen=True)
class Solution(Generic[Point]):
    """The result of ``solve``.

    Attributes:
        point: the point of least residual that was seen, shaped like ``start``.
        residual: ``‖z − P(z − F(z))‖`` measured there, which is ``‖F‖`` without constraints.
        status: ``"converged"``, ``"max_steps"``, ``"stalled"`` (the residual stopped falling) or
            ``"non_finite"`` (the field or an iterate was NaN or infinite).
        steps: iterations taken.
        evaluations: calls of the field, those that measure the residual included.
        hvps: products with the Jacobian or a higher derivative. A dense Jacobian counts one
            for each variable.
    """

    point: Point
    residual: float
    status: str
    steps: int
    evaluations: int
    hvps: int

    @property
    def converged(self) -> bool:
        return self.status == "converged"


def solve(
    field: Callable[..., Any],
    start: Point,
    *,
    tol: float | None = None,
    constraint: Projection | Sequence[Projection | None] | None = None,
    method: str | type[MinMaxOptimizer] = "SecondOrderPerseus",
    max_steps: int | None = None,
    patience: int | None = None,
    output: str = "last",
    **options: Any,
) -> Solution[Point]:
    """Find ``z`` in the set with ``⟨F(z), u − z⟩ >= 0`` for every ``u`` in it.

    Args:
        field: ``F``, from a tensor to one of the same shape, written in torch operations. If
            ``start`` is a tuple, it takes one argument for each player and returns what an
            optimiser's closure would: a scalar to min-maximise, or each player's loss.
        start: a floating-point tensor, or a tuple of them. It is not changed.
        tol: the residual to reach. The default is 1e-8 in float64 and 1e-4 otherwise.
        constraint: ``Box``, ``Ball``, ``Simplex`` or a projection; one for each player, or None,
            if ``start`` is a tuple.
        method: an optimiser's class or name. The default needs no constants.
        max_steps: by default 1,000 for methods of order 2 and 3, and 100,000 for the rest.
        patience: stop after this many steps with no smaller residual or steady travel; by
            default a tenth of the default ``max_steps``.
        output: the iterate to measure and return: ``"last"``, ``"average"`` or ``"best"``.
        options: the optimiser's arguments, such as ``lr``. ``order`` defaults to 2.

    >>> import torch
    >>> rotation = torch.tensor([[0.0, 1.0], [-1.0, 0.0]])
    >>> solve(lambda z: rotation @ z - 1, torch.zeros(2), tol=1e-6).point
    tensor([-1.,  1.])
    """
    check_choice("output", output, ("last", "average", "best"))
    groups, closure = _pose(field, start, constraint)
    layout = Layout(groups)
    tol = (1e-8 if layout.epsilon < 1e-10 else 1e-4) if tol is None else tol
    check_number("tol", tol)
    optimizer = _build(method, groups, tol, options)
    newton = isinstance(optimizer, TaylorMethod) and optimizer.defaults.get("order", 2) > 1
    budget = 1_000 if newton else 100_000
    max_steps = budget if max_steps is None else max_steps
    patience = budget // 10 if patience is None else patience
    check_count("max_steps", max_steps, least=0)
    check_count("patience", patience)

    run = _Run(optimizer, closure, layout, output)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SubproblemWarning)  # the residual is the judge here
        status = run.until(tol, max_steps, patience)
    pieces = tuple(piece.clone() for piece in layout.unflatten(run.best))
    point: Any = pieces[0] if isinstance(start, Tensor) else pieces
    return Solution(point, run.least, status, run.steps, run.evaluations, run.hvps)


class _Run:
    """Steps an optimiser, and measures its residual independently of it."""

    def __init__(
        self, optimizer: MinMaxOptimizer, closure: Closure, layout: Layout, output: str
    ) -> None:
        self.optimizer, self.layout, self.output = optimizer, layout, output
        self.steps = self.evaluations = self.hvps = 0

        def counted() -> Any:
            self.evaluations += 1
            return closure()

        self.closure = counted
        with torch.no_grad():
            self.best = layout.domain.project(layout.flatten(layout.params))
        self.least = self._residual(self.best)

    def until(self, tol: float, max_steps: int, patience: int) -> str:
        if not math.isfinite(self.least):
            return "non_finite"
        best_step, point = 0, self.best
        anchor, path = point, 0.0  # where the wait for a smaller residual began, and the way since
        while self.least > tol:
            if self.steps >= max_steps:
                return "max_steps"
            if self.steps - best_step >= patience:
                # Across a flat stretch of the field, steady travel is progress too.
                if norm(point - anchor) <= path / 2:
                    return "stalled"
                best_step, anchor, path = self.steps, point, 0.0
            if not self._step():
                return "non_finite"
            previous, point = point, self.layout.flatten(self.optimizer.iterate(self.output))
            path += norm(point - previous)
            residual = self._residual(point)
            if not math.isfinite(residual):
                return "non_finite"
            if residual < self.least:
                self.best, self.least = point, residual
                best_step, anchor, path = self.steps, point, 0.0
        return "converged"

    def _step(self) -> bool:
        for _ in range(_MAX_RETREATS):
            try:
                self.optimizer.step(self.closure)
            except NonFiniteError:
                if (
                    isinstance(self.optimizer, TaylorMethod)
                    and self.optimizer._take_shorter_steps()
                ):
                    continue
                return False
            self.steps += 1
            self.hvps += int(self.optimizer.stats["hvps"])
            return True
        return False

    @torch.no_grad()
    def _residual(self, point: Tensor) -> float:
        current = self.layout.flatten(self.layout.params)
        self.layout.write(point)
        game = Game(self.optimizer.param_groups, (), distributed=False, check_finite=False)
        with game.transaction(self.closure):
            field = game.evaluate().value
        game.undo.restore()
        self.layout.write(current)
        return game.domain.residual(point, field) if field.isfinite().all() else math.nan


def _pose(field: Callable[..., Any], start: Any, constraint: Any) -> tuple[list[Group], Closure]:
    """Groups that hold copies of ``start``, and the closure that evaluates ``field`` on them."""
    starts = list(start) if isinstance(start, tuple | list) else [start]
    if not starts or not all(isinstance(x, Tensor) and x.is_floating_point() for x in starts):
        raise TypeError("start is not floating-point: give a float tensor, or a tuple of them")
    if not all(x.isfinite().all() for x in starts):
        raise ValueError("start holds NaN or infinity: give a finite starting point")
    points = [x.detach().clone().requires_grad_() for x in starts]
    if isinstance(start, Tensor):
        group = {"params": points, "player": 0, "constraint": constraint, FIELD_KEY: True}
        return [prepare_group(group, [])], lambda: _as_field(field(points[0]), start)
    sets = [None] * len(points) if constraint is None else constraint
    if not isinstance(sets, tuple | list) or len(sets) != len(points):
        raise ValueError(f"give a tuple of {len(points)} constraints, with None for a free player")
    groups = [{"params": [x], "player": i, "constraint": sets[i]} for i, x in enumerate(points)]
    return [prepare_group(group, []) for group in groups], lambda: field(*points)


def _as_field(value: Any, start: Tensor) -> Field:
    if not isinstance(value, Tensor) or value.shape != start.shape:
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(
            f"the field returned {found}: return a tensor of shape {tuple(start.shape)}, "
            "or give start as a tuple of players to solve a saddle problem"
        )
    return Field(value.to(start))


def _build(
    method: str | type[MinMaxOptimizer], groups: list[Group], tol: float, options: dict[str, Any]
) -> MinMaxOptimizer:
    kind = METHODS[match_name("method", method, [*METHODS])] if isinstance(method, str) else method
    if not isinstance(kind, type) or not issubclass(kind, MinMaxOptimizer):
        raise TypeError(f"method is {method!r}: give a torch_minmax optimiser's class or name")
    defaults: dict[str, Any] = {"distributed": False}
    if issubclass(kind, TaylorMethod):
        defaults["dense_limit"] = _DENSE_LIMIT
    if "order" in inspect.signature(kind).parameters:
        defaults["order"] = 2
    if issubclass(kind, GradientNormNewton):
        defaults["tol"] = tol
    return kind(groups, **{**defaults, **options})
