"""One problem or one batch, from its statement to its status."""

from dataclasses import dataclass, replace
from typing import Any

from ..oracle.remedies import warn
from . import automatic, named, rounding
from .linear_systems import LinearSystems
from .multipliers import LinearConstraints
from .problem import Linearisation, OutOfTime, Problem
from .run import Limits, Run, Watch
from .statement import Statement

_NEWTON_STEPS, _FIRST_ORDER_STEPS = 1_000, 100_000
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
    max_steps: int | None
    patience: int | None
    deadline: float

    def limits(self, first_order: bool) -> Limits:
        budget = _FIRST_ORDER_STEPS if first_order else _NEWTON_STEPS
        max_steps = budget if self.max_steps is None else self.max_steps
        patience = budget // 10 if self.patience is None else self.patience
        return Limits(self.tol, max_steps, patience, self.deadline)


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
        elif problem.batch and not first_order:
            self._stages = iter([])  # it would take the batch for one large problem
        else:
            self._stages = iter([named.iterates(problem, optimizer, method.output)])

    def statuses(self, watch: Watch) -> list[str]:
        """Solve, and give each problem's status. ``run.best`` then holds their points."""

        def watched(model: Linearisation) -> bool:
            if self.run.steps == _SUSPICIOUS_STEPS:
                self._require_feasible()
            return watch(model)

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
        if status not in ("stalled", "non_finite"):
            return statuses
        points, values = run.best.point.clone(), run.best.value.clone()
        residuals = problem.residual(run.best, 1.0)
        # Steps that were shared count against each problem's own limit.
        method = replace(self._method, max_steps=max(run.limits.max_steps - shared, 0))
        for index in problem.unsolved.flatten().nonzero()[:, 0].tolist():
            if status in ("time_limit", "stopped"):
                statuses[index] = status
                continue
            plain, linear = self._plain.one(index), self._linear.one(index)
            alone = Attempt(Problem(linear.added_to(plain)), plain, linear, method)

            def watched(model: Linearisation, index: int = index) -> bool:
                run.steps += 1
                points[index], values[index] = model.point, model.value
                return watch(replace(run.best, point=points, value=values))

            try:
                (status,) = alone.statuses(watched)
            except Infeasible:
                status = "infeasible"
            statuses[index] = status
            problem.evaluations += alone.problem.evaluations
            problem.hvps += alone.problem.hvps
            best = alone.run.best
            if status == "converged" or alone.problem.residual(best, 1.0) < residuals[index]:
                points[index], values[index] = best.point, best.value
            else:
                points[index], values[index] = run.best.point[index], run.best.value[index]
        run.best = replace(run.best, point=points, value=values)
        return statuses

    def _require_feasible(self) -> None:
        """A batch leaves this to its stragglers."""
        linear, pieces = self._linear, self.problem.unflatten(self.run.best.point)[:-1]
        if self.problem.batch or not len(linear) or not linear.violated(pieces):
            return
        problem = Problem(linear.least_violation(self._plain))
        limits = Limits(None, _NEWTON_STEPS, _NEWTON_STEPS // 10, self.run.limits.deadline)
        run = Run(LinearSystems(problem, None), limits, automatic=True)
        run.through(automatic.stages(run))
        if run.converged and (missed := linear.violated(problem.unflatten(run.best.point)[:-1])):
            raise Infeasible(
                "the feasible set is empty: the point that comes nearest to meeting every "
                f"constraint misses {', '.join(missed[:5])}{' and more' if missed[5:] else ''}"
            )
