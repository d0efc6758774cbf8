"""Taking a method's iterates until there is a reason to stop."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..numerics.taylor_model import norm
from .batches import length
from .linear_systems import LinearSystems
from .polyhedron import polyhedron
from .problem import Iterates, Linearisation, OutOfTime
from .stopping import RoundingRule

Watch = Callable[[Linearisation], bool]  # called with each iterate, and returns true to stop


@dataclass(frozen=True)
class Limits:
    tol: float | None
    max_steps: int
    patience: int
    deadline: float  # a reading of time.monotonic


class Run:
    """Measures each iterate independently of the method, and keeps each problem's best.

    Args:
        automatic: the method is the default, which starts from the Jacobian at ``first``.
    """

    def __init__(self, systems: LinearSystems, limits: Limits, *, automatic: bool) -> None:
        self.systems, self.limits = systems, limits
        self.problem = problem = systems.problem
        first = problem.at(problem.start, derivatives=automatic)
        if automatic and not first.finite.all() and (region := polyhedron(problem)):
            inside = region.just_inside(problem.start)  # as log(0) needs
            first = problem.at(problem.start.where(first.finite, inside))
        if (finite := problem.statement.finite) is not None:
            first = replace(first, value=first.value.where(finite, math.nan))
        self.first = self.best = self.last = first
        if limits.tol is None and problem.domain.constrained:
            # A tiny field would be lost in the rounding of the projection.
            problem.stride = (length(first.point) / length(first.value)).nan_to_num(1, 1).clamp(1)
        self.initial = self.least = problem.residual(self.first)
        self.rule = RoundingRule(systems, self.first, exacting=automatic)
        self.converged = self.least <= (limits.tol or 0)
        problem.unsolved = first.finite & ~self.converged
        self.steps = 0

    def through(self, stages: Iterable[Iterates], watch: Watch = lambda _: False) -> str:
        """Go from stage to stage, and say what stopped it, if any problem is left unsolved."""
        status, stages = "stalled", iter(stages)
        self.problem.deadline = self.limits.deadline
        try:
            while status == "stalled" and self.problem.unsolved.any():
                if (stage := next(stages, None)) is None:
                    break
                status = self._follow(stage, watch)
                if status in ("stalled", "max_steps"):
                    self.settle()
        except OutOfTime:
            return "time_limit"
        return status

    def statuses(self, others: str) -> list[str]:
        unsolved = [others if x else "non_finite" for x in self.first.finite.flatten().tolist()]
        pairs = zip(self.converged.flatten().tolist(), unsolved, strict=True)
        return ["converged" if converged else status for converged, status in pairs]

    def _follow(self, stage: Iterates, watch: Watch) -> str:
        problem, tol = self.problem, self.limits.tol
        # Where the wait for a smaller residual began, and the steps and the way since.
        record, anchor, waited, path = problem.filled(math.inf), self.last.point, 0, 0.0
        while self.steps < self.limits.max_steps:
            problem.spend()
            model = next(stage, None)
            if model is None:
                return "stalled"
            if not (model.finite & problem.unsolved).any():
                return "non_finite"
            model = problem.choose(model.finite, model, self.last)
            residual, move = problem.residual(model), length(model.point - self.last.point)
            self.last, self.steps = model, self.steps + 1
            self._keep(residual < self.least, model, residual)
            stop = watch(model)
            passed = self.rule.after_step(model, residual, move) if tol is None else residual <= tol
            self._accept(passed, model, residual)
            if not problem.unsolved.any():
                return "converged"
            if stop:
                return "stopped"
            waited, path = waited + 1, path + norm(move)
            if (problem.unsolved & (residual < record)).any():
                record, anchor, waited, path = record.minimum(residual), model.point, 0, 0.0
            elif waited >= self.limits.patience:
                # Across a flat stretch of the field, steady travel is progress too.
                if norm(model.point - anchor) <= path / 2:
                    return "stalled"
                anchor, waited, path = model.point, 0, 0.0
        return "max_steps"

    def _keep(self, flags: Tensor, model: Linearisation, residual: Tensor) -> None:
        flags = flags & self.problem.unsolved
        self.best = self.problem.choose(flags, model, self.best)
        self.least = torch.where(flags, residual, self.least)

    def _accept(self, flags: Tensor, model: Linearisation, residual: Tensor) -> None:
        if (flags := flags & self.problem.unsolved).any():
            self._keep(flags, model, residual)
            self.converged = self.converged | flags
            self.problem.unsolved = self.problem.unsolved & ~flags

    def settle(self) -> None:
        """Where a stage that goes no further has come so near, no other need try."""
        if not self.problem.unsolved.any():
            return
        if self.limits.tol is not None:
            self.problem.unsolved = self.problem.unsolved & ~self.rule.is_rounding(self.best)
            return
        candidates = [self.last] if self.last is self.best else [self.last, self.best]
        for model in candidates:
            self._accept(self.rule.at_end(model), model, self.problem.residual(model))
