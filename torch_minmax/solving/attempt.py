"""One problem or one batch, from its statement to its status."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ..oracle.remedies import warn
from . import automatic, named, rounding
from .linear_systems import LinearSystems
from .multipliers import LinearConstraints
from .problem import Local, OutOfTime, Problem
from .run import Limits, Run, Watch
from .statement import Statement

NEWTON_STEPS = 1_000
_SUSPICIOUS_STEPS = 40  # after which it is worth asking whether the constraints can be met


class Infeasible(ValueError):
    """No point meets every constraint."""


@dataclass(frozen=True)
class Method:
    """``choice`` is an optimiser's class or name, or None for the default combination."""

    choice: Any
    options: dict[str, Any]
    output: str
    tol: float | None
    limits: Callable[[bool], Limits]  # given whether the method is of first order


class Attempt:
    def __init__(
        self, problem: Problem, plain: Statement, linear: LinearConstraints, method: Method
    ) -> None:
        self.problem, self._plain, self._linear, self._method = problem, plain, linear, method
        optimizer = None
        if method.choice is not None:
            optimizer = named.build(problem, method.choice, method.tol, method.options)
        first_order = optimizer is not None and named.is_first_order(optimizer)
        systems = LinearSystems(problem, method.options.get("dense_limit"))
        self.run = Run(systems, method.limits(first_order), automatic=optimizer is None)
        if optimizer is None:
            problem.require_independent(self.run.first)
            self._stages = automatic.stages(self.run)
        else:  # a Newton-type optimiser would take a batch for one large problem
            together = first_order or not problem.batch
            self._stages = iter([named.iterates(problem, optimizer, method.output)] * together)

    def statuses(self, watch: Watch) -> list[str]:
        """Solve, and give each problem's status. ``run.best`` then holds their points."""

        def watched(local: Local) -> bool:
            if self.run.steps == _SUSPICIOUS_STEPS:
                self._require_feasible()
            return watch(local)

        status = self.run.through(self._stages, watched)
        if self.problem.batch:
            return self._with_stragglers(status, watch)
        if status not in ("time_limit", "stopped"):
            self._require_feasible()
        return self.run.statuses(status)

    def confirmed(self, statuses: list[str]) -> list[str]:
        """A random field can pass the stopping rule by luck."""
        if "converged" not in statuses:
            return statuses
        try:
            flags = rounding.is_random(self.run.systems, self.run.best, self._method.tol)
        except OutOfTime:
            return ["time_limit" if x == "converged" else x for x in statuses]
        pairs = zip(statuses, flags.flatten().tolist(), strict=True)
        checked = ["stalled" if x == "converged" and random else x for x, random in pairs]
        if checked != statuses:
            warn(
                "the field is random, so it has no one solution: put dropout in eval mode, and "
                "draw any noise outside the field"
            )
        return checked

    def _with_stragglers(self, status: str, watch: Watch) -> list[str]:
        """Each problem that the batch's steps left is solved alone, with all the methods."""
        problem, run = self.problem, self.run
        statuses, shared = run.statuses("stalled" if status == "converged" else status), run.steps
        points, values = run.best.point.clone(), run.best.value.clone()
        residuals = problem.residual(run.best, 1.0)
        # Steps that were shared count against each problem's own limit.
        limits = replace(run.limits, max_steps=max(run.limits.max_steps - shared, 0))
        method = replace(self._method, limits=lambda _: limits)
        left = problem.unsolved.flatten().nonzero()[:, 0].tolist()
        for index in left if status in ("stalled", "non_finite") else ():
            if status in ("time_limit", "stopped"):
                statuses[index] = status
                continue
            plain, linear = self._plain.one(index), self._linear.one(index)
            alone = Attempt(Problem(linear.added_to(plain)), plain, linear, method)

            def watched(local: Local, index: int = index) -> bool:
                run.steps += 1
                points[index], values[index] = local.point, local.value
                return watch(replace(run.best, point=points, value=values))

            try:
                (status,) = alone.statuses(watched)
            except Infeasible:
                status = "infeasible"
            statuses[index] = status
            problem.evaluations += alone.problem.evaluations
            problem.hvps += alone.problem.hvps
            own = alone.run.best
            nearer = alone.problem.residual(own, 1.0) < residuals[index]
            if not (nearer or status == "converged"):
                own = replace(own, point=run.best.point[index], value=run.best.value[index])
            points[index], values[index] = own.point, own.value
        run.best = replace(run.best, point=points, value=values)
        return statuses

    def _require_feasible(self) -> None:
        """A batch leaves this to its stragglers."""
        linear, pieces = self._linear, self.problem.unflatten(self.run.best.point)[:-1]
        if self.problem.batch or not len(linear) or not linear.violated(pieces):
            return
        problem = Problem(linear.least_violation(self._plain))
        limits = Limits(None, NEWTON_STEPS, NEWTON_STEPS // 10, self.run.limits.deadline)
        run = Run(LinearSystems(problem, None), limits, automatic=True)
        run.through(automatic.stages(run))
        if run.converged and (missed := linear.violated(problem.unflatten(run.best.point)[:-1])):
            raise Infeasible(
                "the feasible set is empty: the point that comes nearest to meeting every "
                f"constraint misses {', '.join(missed[:5])}{' and more' if missed[5:] else ''}"
            )
