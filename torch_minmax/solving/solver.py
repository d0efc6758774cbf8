"""One call that solves a variational inequality or a saddle problem."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from ..constraints import Projection, has_tangent
from ..errors import check_choice, check_count, check_number
from ..optim.core.optimizer import MinMaxOptimizer
from . import implicit
from .attempt import Attempt, Method
from .multipliers import LinearConstraints
from .problem import Linearisation, OutOfTime, Problem, is_outside_autograd
from .statement import OUTSIDE_AUTOGRAD, state
from .surroundings import Surroundings

Point = TypeVar("Point", Tensor, tuple[Tensor, ...])


@dataclass(frozen=True)
class Solution(Generic[Point]):
    """The result of ``solve``.

    With ``batch=True``, ``residual`` and ``converged`` are tensors and ``status`` is a list, each
    with an entry for each problem. The counts are those of the whole batch.

    Attributes:
        point: the solution, or else the point of least residual that was seen. It is shaped like
            ``start``.
        residual: ``‖z − P(z − F(z))‖`` measured there, which is ``‖F‖`` without constraints. With
            linear constraints, it is that of the point and the multipliers together.
        status: ``"converged"``, ``"max_steps"``, ``"time_limit"``, ``"stopped"`` (by the callback),
            ``"stalled"`` (the residual stopped falling, or the field is random) or ``"non_finite"``
            (the field or an iterate was NaN or infinite). A callback sees ``"running"``. In a
            batch, a problem whose constraints cannot be met is ``"infeasible"``.
        steps: iterations taken.
        evaluations: calls of the field, those that measure the residual included.
        hvps: products with the Jacobian or a higher derivative. A dense Jacobian counts one
            for each variable.
        equality_multipliers: ``λ`` in ``F(z) + Aᵀλ + Gᵀμ``, if there are equalities.
        inequality_multipliers: ``μ >= 0``, if there are inequalities.
    """

    point: Point
    residual: Any
    status: Any
    steps: int
    evaluations: int
    hvps: int
    equality_multipliers: Tensor | None = None
    inequality_multipliers: Tensor | None = None

    @property
    def converged(self) -> Any:
        """Whether the status is ``"converged"``."""
        if isinstance(self.status, str):
            return self.status == "converged"
        return torch.tensor([x == "converged" for x in self.status], device=self.residual.device)


def solve(
    field: Callable[..., Any],
    start: Point,
    *,
    tol: float | None = None,
    constraint: Projection | Sequence[Projection | None] | None = None,
    equalities: tuple[Tensor, Tensor] | None = None,
    inequalities: tuple[Tensor, Tensor] | None = None,
    differentiable: bool = False,
    batch: bool = False,
    method: str | type[MinMaxOptimizer] | None = None,
    max_steps: int | None = None,
    patience: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Solution[Point]], bool | None] | None = None,
    progress: bool = False,
    output: str = "last",
    **options: Any,
) -> Solution[Point]:
    """Find ``z`` in the set with ``⟨F(z), u − z⟩ >= 0`` for every ``u`` in it.

    The default method tries Newton's method with a line search, and then an interior-point method.
    A proximal-point method follows for singular or flat fields, and Levenberg and Marquardt's for
    problems that are not monotone. Past 6,000 variables it never forms the Jacobian, which rules
    out the second and the fourth. Nothing depends on the clock but ``time_limit``.

    Without ``tol``, each entry must come within 4 times its measured rounding error. A method that
    is stuck near there is allowed 1e-8 of the field's terms in float64, and 7e-5 in float32. Units
    that differ by more than about 1e7 within one float32 tensor can defeat that rule. A field that
    only dies away, as a logistic loss's does on separable data, has no solution, and needs a
    ``tol``. The error in the point is up to the Jacobian's condition number times that in the
    field.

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
        inequalities: ``(G, h)`` for ``G z <= h``. An infinite entry of ``h`` binds nothing.
        differentiable: give the point and the multipliers gradients with respect to the tensors
            that the field and the linear constraints use. It raises a ``RuntimeError`` if the
            solution was not found or is not the only one nearby. In a batch, such a problem gets
            a gradient of 0, with a warning.
        batch: the first dimension of each start indexes independent problems. The field is given
            the whole batch, and may return a loss for each problem. The constraints hold for each.
            One that the loss leaves out adds nothing to any gradient, even if its data are NaN,
            unless they pass through a checkpoint or your own ``autograd.Function``, which draws a
            warning. The problems share ``max_steps`` and ``time_limit``. Those that resist the
            first two methods are solved one by one, which is slow if there are many.
        method: an optimiser's class or name. The default is a combination of Newton-type methods
            that needs no constants.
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
    check_choice("output", output, ("last", "average", "best"))
    if tol is not None:
        check_number("tol", tol)
    if max_steps is not None:
        check_count("max_steps", max_steps, least=0)
    if patience is not None:
        check_count("patience", patience)
    if time_limit is not None:
        check_number("time_limit", time_limit, positive=True)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}: give a function of one Solution")
    deadline = time.monotonic() + (time_limit or math.inf)
    with (surroundings := Surroundings(start)).left(), _progress_bar(progress) as bar:
        given = map(surroundings.ordinary, (field, start, equalities, inequalities))
        field, start, equalities, inequalities = given
        plain = state(field, start, constraint, batch)
        linear = LinearConstraints.read(plain, equalities, inequalities)
        problem = Problem(linear.added_to(plain))
        default = method is None
        blind = (differentiable or default) and is_outside_autograd(problem, plain)
        if differentiable and blind:
            raise ValueError(OUTSIDE_AUTOGRAD)
        if differentiable:
            _require_reverse_mode(problem)
        # The optimiser itself warns of a missing Jacobian, and may do without.
        combined = default and not (blind or output != "last" or options.keys() - {"dense_limit"})
        choice = None if combined else method or "SecondOrderPerseus"
        chosen = Method(choice, options, output, tol, max_steps, patience, deadline)
        attempt = Attempt(problem, plain, linear, chosen)
        run = attempt.run

        def result(model: Linearisation, point: Tensor, statuses: list[str]) -> Solution[Point]:
            pieces, residual = problem.unflatten(point), problem.residual(model, 1.0)
            own: Any = pieces[0] if isinstance(start, Tensor) else tuple(pieces[: len(start)])
            counts = run.steps, problem.evaluations, problem.hvps
            if batch:
                return Solution(own, residual[:, 0], statuses, *counts, *linear.split(pieces[-1]))
            return Solution(own, float(residual), statuses[0], *counts, *linear.split(pieces[-1]))

        def watch(model: Linearisation) -> bool:
            if bar is not None:
                worst = float(problem.residual(run.best, 1.0).max())
                bar.set_postfix(residual=worst, refresh=False)
                bar.update()
            return bool(callback and callback(result(model, model.point, run.statuses("running"))))

        statuses: list[str] = attempt.statuses(watch)
        if blind and max_steps is None and {*statuses} - {"converged", "time_limit", "stopped"}:
            raise ValueError(OUTSIDE_AUTOGRAD)
        if batch and "time_limit" in statuses:  # the problems that did converge are still finished
            problem.deadline = math.inf
        statuses = attempt.confirmed(statuses)
        found = result(run.best, run.best.point, statuses)
        if differentiable and not batch and not found.converged:
            raise RuntimeError(
                f"no solution was found to differentiate: the status is {found.status!r}, with a "
                f"residual of {found.residual:.2g} after {run.steps} steps"
            )
        if not (differentiable and torch.is_grad_enabled()):
            return found
        solved = torch.as_tensor(found.converged, device=problem.start.device)[..., None]
        try:
            point = implicit.attach(run.systems, run.best.point, solved)
        except OutOfTime:
            raise RuntimeError(
                "the time_limit passed while the solution's derivative was being prepared"
            ) from None
        problem.deadline = math.inf  # the backward pass comes when the user chooses
        return result(run.best, point, statuses)


def _require_reverse_mode(problem: Problem) -> None:
    if torch.autograd.forward_ad._current_level < 0:
        return
    variables = problem.variables(problem.start)
    with torch.enable_grad():
        results = [*tree_leaves(problem.statement.function(*variables))]
    pairs = zip(problem.statement.constraints, variables, strict=True)
    results += [own(variable) for own, variable in pairs if own is not None]
    held = any(getattr(own, "_detached", False) for own in problem.statement.constraints)
    if held or any(has_tangent(x) for x in results if isinstance(x, Tensor)):
        raise RuntimeError(
            "solve has no forward-mode derivative: use backward() or torch.autograd.grad"
        )


def _progress_bar(wanted: bool) -> Any:
    if not wanted:
        return contextlib.nullcontext()
    from tqdm.auto import tqdm

    return tqdm(desc="solve", unit=" steps")
