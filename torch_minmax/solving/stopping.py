"""The default stopping rule: the residual cannot be told from the field's rounding error."""

import math

import torch

from ..numerics.taylor_model import norm
from . import rounding
from .problem import Local, Problem

_ROUNDINGS = 4.0  # a residual within this many rounding errors is as good as zero
_IDLE_STEPS = 12  # without halving the residual, after which it may be as small as it can get
_HOPELESS = 60


class RoundingRule:
    """A test costs a few evaluations, so it is made only when it may pass.

    A method that falls short of rounding is allowed more, once it has cut the residual by ``√ε``.

    Args:
        exacting: the method is the default, which gets that allowance only when it is stuck.
    """

    def __init__(self, problem: Problem, first: Local, *, exacting: bool) -> None:
        self.problem, self.exacting = problem, exacting
        # The field's norm, and not the residual, in which bounds may hide its largest entries.
        self.initial, self.size = norm(first.value), norm(first.point)
        self.far_enough = math.sqrt(problem.epsilon) * self.initial
        self.allowance = problem.epsilon ** (-0.3 if exacting else -0.4)
        self.underflowed = False
        # Players and multipliers have units of their own, but only exact steps get each one to 0.
        self._peers = problem.spans if exacting else [slice(None)]
        self._mark, self._idle = problem.residual(first), 0  # at the last halving, and steps since
        self._tiny = torch.finfo(problem.layout.dtype).tiny / problem.epsilon

    def after_step(self, local: Local, residual: float, move: float) -> bool:
        halved = residual <= self._mark / 2
        self._mark, self._idle = (residual, 0) if halved else (self._mark, self._idle + 1)
        # A field that only dies away, as exp(−z) does, would end at an exact zero.
        epsilon = self.problem.epsilon
        travelling = move > epsilon * max(norm(local.point), self.size)
        self.underflowed |= travelling and 0 < residual < min(self._tiny, self.far_enough)
        if residual == 0:
            return not self.underflowed
        if not self.exacting:
            return halved and self.at_end(local)
        if self._idle >= _IDLE_STEPS:
            return self._idle in (_IDLE_STEPS, _HOPELESS) and self.at_end(local)
        # On an ill-conditioned problem the residual is down to rounding before the error is.
        if move > epsilon**0.4 * (norm(local.point) + epsilon * self.size):
            return False
        return self._within(local, _ROUNDINGS, converging=self._idle <= 2)

    def at_end(self, local: Local) -> bool:
        """For a point from which the method goes no further."""
        if not self._is_stuck():
            return self._within(local, _ROUNDINGS)
        epsilon = self.problem.epsilon
        if self.problem.residual(local) > self.far_enough:  # as after a start near the solution
            return self._within(local, max(_ROUNDINGS, epsilon**-0.2 / 8))
        # The field or a projection may itself be computed to a tolerance.
        most = max(self.allowance, 1e-8 / epsilon if self._idle >= _HOPELESS else 0)
        return self._within(local, most)

    def is_rounding(self, local: Local) -> bool:
        return self._within(local, _ROUNDINGS)

    def _is_stuck(self) -> bool:
        return self._idle >= 2 or not self.exacting

    def _within(self, local: Local, roundings: float, *, converging: bool = False) -> bool:
        residual = self.problem.residual(local)
        if residual == 0:
            return not self.underflowed
        # Any residual is within the rounding of a point that has run far enough away.
        ceiling = self.problem.epsilon**0.2 * self.initial if converging else self.far_enough
        if norm(local.point) > 4 * self.size and residual > ceiling:
            return False
        lenient = self._is_stuck() and (residual <= self.far_enough or self._idle >= _IDLE_STEPS)
        peers = self._peers if lenient else []
        return rounding.measure(self.problem, local, roundings, peers).excess <= roundings
