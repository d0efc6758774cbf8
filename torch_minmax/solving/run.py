"""Taking a method's iterates until there is a reason to stop."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from ..numerics.taylor_model import norm
from .polyhedron import polyhedron
from .problem import Local, OutOfTime, Problem
from .stopping import RoundingRule

Watch = Callable[[Local], bool]  # called with each iterate, and returns true to stop


@dataclass(frozen=True)
class Limits:
    tol: float | None
    max_steps: int
    patience: int


class Run:
    """Measures each iterate independently of the method, and keeps the best.

    Args:
        automatic: the method is the default, which starts from the Jacobian at ``first``.
    """

    def __init__(self, problem: Problem, limits: Limits, *, automatic: bool) -> None:
        self.problem, self.limits = problem, limits
        first = problem.at(problem.start, derivatives=automatic)
        if automatic and not first.finite and (region := polyhedron(problem)):
            first = problem.at(region.just_inside(problem.start))  # as log(0) needs
        self.first = self.best = self.last = first
        if limits.tol is None and problem.domain.constrained and first.finite:
            # A tiny field would be lost in the rounding of the projection.
            problem.stride = max(norm(first.point) / (norm(first.value) or math.inf), 1.0)
        self.initial = self.least = problem.residual(self.first)
        self.rule = RoundingRule(problem, self.first, exacting=automatic)
        self.steps = 0

    def through(self, stages: Iterable[Iterator[Local]], watch: Watch = lambda _: False) -> str:
        """Go from stage to stage, and return the status."""
        if not self.first.finite:
            return "non_finite"
        if self.least <= (self.limits.tol or 0):
            return "converged"
        status = "stalled"
        try:
            for stage in stages:
                status = self._follow(stage, watch)
                if status in ("stalled", "max_steps") and self._settled():
                    return "converged" if self.limits.tol is None else status
                if status != "stalled":
                    break
        except OutOfTime:
            return "time_limit"
        return status

    def _follow(self, stage: Iterator[Local], watch: Watch) -> str:
        # Where the wait for a smaller residual began, and the steps and the way since.
        record, anchor, waited, path = math.inf, self.last.point, 0, 0.0
        while self.steps < self.limits.max_steps:
            if time.monotonic() > self.problem.deadline:
                raise OutOfTime
            local = next(stage, None)
            if local is None:
                return "stalled"
            if not local.finite:
                return "non_finite"
            residual, move = self.problem.residual(local), norm(local.point - self.last.point)
            self.last, self.steps = local, self.steps + 1
            if residual < self.least:
                self.best, self.least = local, residual
            stop, tol = watch(local), self.limits.tol
            if self.rule.after_step(local, residual, move) if tol is None else residual <= tol:
                self.best, self.least = local, residual
                return "converged"
            if stop:
                return "stopped"
            waited, path = waited + 1, path + move
            if waited >= self.limits.patience and residual >= record:
                # Across a flat stretch of the field, steady travel is progress too.
                if norm(local.point - anchor) <= path / 2:
                    return "stalled"
                anchor, waited, path = local.point, 0, 0.0
            if residual < record:
                record, anchor, waited, path = residual, local.point, 0, 0.0
        return "max_steps"

    def _settled(self) -> bool:
        """Whether a stage that goes no further has come so near that no other need try."""
        if self.limits.tol is not None:
            return self.rule.is_rounding(self.best)
        for local in [self.last] if self.last is self.best else [self.last, self.best]:
            if self.rule.at_end(local):
                self.best, self.least = local, self.problem.residual(local)
                return True
        return False
