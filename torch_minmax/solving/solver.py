"""One call that solves a variational inequality or a saddle problem."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from ..constraints import Projection
from ..errors import check_choice, check_count, check_number
from ..optim.core.optimizer import MinMaxOptimizer
from . import automatic, implicit, named
from .linear_systems import LinearSystems
from .multipliers import LinearConstraints
from .problem import Local, Problem, is_outside_autograd
from .run import Limits, Run
from .statement import OUTSIDE_AUTOGRAD, Statement, state

Point = TypeVar("Point", Tensor, tuple[Tensor, ...])

_NEWTON_STEPS, _FIRST_ORDER_STEPS = 1_000, 100_000
_SUSPICIOUS_STEPS = 40  # after which it is worth asking whether the constraints can be met


@dataclass(frozen=True)
class Solution(Generic[Point]):
    """The result of ``solve``.

    Attributes:
        point: the solution, or else the point of least residual that was seen. It is shaped like
            ``start``.
        residual: ``‖z − P(z − F(z))‖`` measured there, which is ``‖F‖`` without constraints. With
            linear constraints, it is that of the point and the multipliers together.
        status: ``"converged"``, ``"max_steps"``, ``"time_limit"``, ``"stopped"`` (by the callback),
            ``"stalled"`` (the residual stopped falling) or ``"non_finite"`` (the field or an
            iterate was NaN or infinite). A callback sees ``"running"``.
        steps: iterations taken.
        evaluations: calls of the field, those that measure the residual included.
        hvps: products with the Jacobian or a higher derivative. A dense Jacobian counts one
            for each variable.
        equality_multipliers: ``λ`` in ``F(z) + Aᵀλ + Gᵀμ``, if there are equalities.
        inequality_multipliers: ``μ >= 0``, if there are inequalities.
    """

    point: Point
    residual: float
    status: str
    steps: int
    evaluations: int
    hvps: int
    equality_multipliers: Tensor | None = None
    inequality_multipliers: Tensor | None = None

    @property
    def converged(self) -> bool:
        return self.status == "converged"


def solve(
    field: Callable[..., Any],
    start: Point,
    *,
    tol: float | None = None,
    constraint: Projection | Sequence[Projection | None] | None = None,
    equalities: tuple[Tensor, Tensor] | None = None,
    inequalities: tuple[Tensor, Tensor] | None = None,
    differentiable: bool = False,
    method: str | type[MinMaxOptimizer] = "SecondOrderPerseus",
    max_steps: int | None = None,
    patience: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Solution[Point]], bool | None] | None = None,
    progress: bool = False,
    output: str = "last",
    **options: Any,
) -> Solution[Point]:
    """Find ``z`` in the set with ``⟨F(z), u − z⟩ >= 0`` for every ``u`` in it.

    Args:
        field: ``F``, from a tensor to one of the same shape, written in torch operations. If
            ``start`` is a tuple, it takes one argument for each player and returns what an
            optimiser's closure would: a scalar to min-maximise, or each player's loss.
        start: a floating-point tensor, or a tuple of them. It is not changed.
        tol: the residual to reach. By default it is the field's own rounding error, entry by
            entry, whatever the units.
        constraint: ``Box``, ``Ball``, ``Simplex`` or a projection; one for each player, or None,
            if ``start`` is a tuple.
        equalities: ``(A, b)`` for ``A z = b``, with ``z`` flattened and the players joined.
        inequalities: ``(G, h)`` for ``G z <= h``.
        differentiable: give the point and the multipliers gradients with respect to the tensors
            that the field and the linear constraints use. It raises a ``RuntimeError`` if the
            solution was not found or has no derivative.
        method: an optimiser's class or name. The default name stands for a combination of
            Newton-type methods that needs no constants; the class gives that optimiser alone.
        max_steps: by default 1,000, or 100,000 for a first-order method.
        patience: give up on a method after this many steps with no smaller residual or steady
            travel; by default a tenth of the default ``max_steps``.
        time_limit: in seconds.
        callback: gets a ``Solution`` with the current iterate after each step, and may return
            True to stop.
        progress: show a progress bar.
        output: an optimiser's iterate to measure and return: ``"last"``, ``"average"`` or
            ``"best"``.
        options: the optimiser's arguments, such as ``lr``; ``order`` defaults to 2. Without a
            ``method``, any but ``dense_limit`` chooses ``SecondOrderPerseus``, as ``output`` does.

    >>> import torch
    >>> rotation = torch.tensor([[0.0, 1.0], [-1.0, 0.0]])
    >>> solve(lambda z: rotation @ z - 1, torch.zeros(2)).point
    tensor([-1.,  1.])
    """
    began = time.monotonic()
    _check(tol, time_limit, callback, output)
    plain = state(field, start, constraint)
    linear = LinearConstraints.read(plain, equalities, inequalities)
    problem = Problem(linear.added_to(plain) if len(linear.levels) else plain)
    default = method == "SecondOrderPerseus"
    blind = (differentiable or default) and is_outside_autograd(problem, plain)
    if blind and differentiable:
        raise ValueError(OUTSIDE_AUTOGRAD)
    # The optimiser itself warns of a missing Jacobian, and may do without.
    combined = default and not (blind or output != "last" or options.keys() - {"dense_limit"})
    optimizer = None if combined else named.build(problem, method, tol, options)
    first_order = optimizer is not None and named.is_first_order(optimizer)
    limits = _limits(tol, max_steps, patience, _FIRST_ORDER_STEPS if first_order else _NEWTON_STEPS)
    systems = LinearSystems(problem, options.get("dense_limit"))
    run = Run(problem, limits, automatic=optimizer is None)

    def result(local: Local, status: str, tracked: bool = False) -> Solution[Point]:
        point = implicit.attach(systems, local.point) if tracked else local.point
        pieces = problem.unflatten(point)
        own: Any = pieces[0] if isinstance(start, Tensor) else tuple(pieces[: len(start)])
        counts = run.steps, problem.evaluations, problem.hvps
        return Solution(
            own, problem.residual(local, 1.0), status, *counts, *linear.split(pieces[-1])
        )

    def watch(bar: Any, local: Local) -> bool:
        if run.steps == _SUSPICIOUS_STEPS:
            _require_feasible(linear, plain, problem.unflatten(run.best.point)[:-1])
        if bar is not None:
            bar.set_postfix(residual=problem.residual(run.best, 1.0), refresh=False)
            bar.update()
        return bool(callback and callback(result(local, "running")))

    if optimizer is None:
        stages = automatic.stages(run, systems)
    else:
        stages = iter([named.iterates(problem, optimizer, output)])
    with _progress_bar(progress) as bar, problem.until(began + (time_limit or math.inf)):
        status = run.through(stages, partial(watch, bar))

    if status not in ("time_limit", "stopped"):
        _require_feasible(linear, plain, problem.unflatten(run.best.point)[:-1])
        if blind and status != "converged" and max_steps is None:
            raise ValueError(OUTSIDE_AUTOGRAD)
    if differentiable and status != "converged":
        raise RuntimeError(
            f"no solution was found to differentiate: the status is {status!r}, with a residual "
            f"of {problem.residual(run.best, 1.0):.2g} after {run.steps} steps"
        )
    return result(run.best, status, tracked=differentiable and torch.is_grad_enabled())


def _check(tol: float | None, time_limit: float | None, callback: Any, output: str) -> None:
    check_choice("output", output, ("last", "average", "best"))
    if tol is not None:
        check_number("tol", tol)
    if time_limit is not None:
        check_number("time_limit", time_limit, positive=True)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}: give a function of one Solution")


def _limits(tol: float | None, max_steps: int | None, patience: int | None, budget: int) -> Limits:
    max_steps = budget if max_steps is None else max_steps
    patience = budget // 10 if patience is None else patience
    check_count("max_steps", max_steps, least=0)
    check_count("patience", patience)
    return Limits(tol, max_steps, patience)


def _progress_bar(wanted: bool) -> Any:
    if not wanted:
        return contextlib.nullcontext()
    from tqdm.auto import tqdm

    return tqdm(desc="solve", unit=" steps")


def _require_feasible(linear: LinearConstraints, plain: Statement, pieces: list[Tensor]) -> None:
    if not len(linear.levels) or not linear.violated(pieces):
        return
    problem = Problem(linear.least_violation(plain))
    run = Run(problem, _limits(None, None, None, _NEWTON_STEPS), automatic=True)
    if run.through(automatic.stages(run, LinearSystems(problem, None))) != "converged":
        return
    if missed := linear.violated(problem.unflatten(run.best.point)[:-1]):
        raise ValueError(
            "the feasible set is empty: the point that comes nearest to meeting every constraint "
            f"misses {', '.join(missed[:5])}{' and more' if missed[5:] else ''}"
        )
