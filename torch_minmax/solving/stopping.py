"""The default stopping rule: the residual cannot be told from the field's rounding error."""

import math

import torch
from torch import Tensor

from . import rounding
from .batches import length
from .linear_systems import LinearSystems
from .problem import Local

_ROUNDINGS = 4.0  # a residual within this many rounding errors is as good as zero
_IDLE_STEPS = 12  # without halving the residual, after which it may be as small as it can get
_HOPELESS = 60


class RoundingRule:
    """A test costs a few evaluations, so it is made only when it may pass.

    A method that falls short of rounding is allowed more, once it has cut the residual by ``√ε``.
    Each test flags the problems that pass it.

    Args:
        exacting: the method is the default, which gets that allowance only after ``relax``.
    """

    def __init__(self, systems: LinearSystems, first: Local, *, exacting: bool) -> None:
        self.systems, self.exacting = systems, exacting
        self.problem = problem = systems.problem
        # The field's norm, and not the residual, in which bounds may hide its largest entries.
        self.initial, self.size = length(first.value), length(first.point)
        self.far_enough = math.sqrt(problem.epsilon) * self.initial
        self.allowance = problem.epsilon ** (-0.3 if exacting else -0.4)
        self.underflowed = problem.filled(0) > 0
        # Players and multipliers have units of their own, but only exact steps get each one to 0.
        self._peers = problem.spans if exacting else [slice(None)]
        # The residual at its last halving, and the steps since.
        self._mark, self._idle = problem.residual(first), problem.filled(0)
        self._relaxed = not exacting
        tiny = torch.finfo(problem.layout.dtype).tiny / problem.epsilon
        self._tiny = self.far_enough.clamp(max=tiny)

    def after_step(self, local: Local, residual: Tensor, move: Tensor) -> Tensor:
        epsilon, size = self.problem.epsilon, length(local.point)
        stepped = self.problem.stepping & self.problem.unsolved
        halved = stepped & (residual <= self._mark / 2)
        self._mark = residual.where(halved, self._mark)
        self._idle = idle = torch.where(halved, 0, self._idle + stepped)
        # A field that only dies away, as exp(−z) does, would end at an exact zero.
        travelling = stepped & (move > epsilon * size.maximum(self.size))
        self.underflowed |= travelling & (residual > 0) & (residual < self._tiny)
        if not self.exacting:
            return self._within(local, residual, halved, self._allowed(residual))
        ending = (idle == _IDLE_STEPS) | (idle == _HOPELESS)
        # On an ill-conditioned problem the residual is down to rounding before the error is.
        closing = (idle < _IDLE_STEPS) & (move <= epsilon**0.4 * (size + epsilon * self.size))
        roundings = self._allowed(residual).where(ending, _ROUNDINGS)
        return self._within(local, residual, stepped & (ending | closing), roundings, idle <= 2)

    def at_end(self, local: Local) -> Tensor:
        """For a point from which the method goes no further."""
        residual = self.problem.residual(local)
        return self._within(local, residual, self.problem.unsolved, self._allowed(residual))

    def relax(self) -> None:
        """The methods that usually get down to rounding have been tried, and are stuck."""
        self._relaxed, self._idle = True, self._idle.clamp(min=2)

    def is_rounding(self, local: Local) -> Tensor:
        roundings = self.problem.filled(_ROUNDINGS)
        return self._within(local, self.problem.residual(local), self.problem.unsolved, roundings)

    def _allowed(self, residual: Tensor) -> Tensor:
        epsilon, most = self.problem.epsilon, self.problem.filled(self.allowance)
        # The field or a projection may itself be computed to a tolerance.
        most = most.where(self._idle < _HOPELESS, max(self.allowance, 1e-8 / epsilon))
        # A start near the solution leaves little to cut.
        earned = (residual <= self.far_enough) & self._relaxed
        most = most.where(earned, max(_ROUNDINGS, epsilon**-0.2 / 8))
        return most.where(self._is_stuck(), _ROUNDINGS)

    def _is_stuck(self) -> Tensor:
        return self._idle >= (2 if self.exacting else 0)

    def _within(
        self,
        local: Local,
        residual: Tensor,
        asked: Tensor,
        roundings: Tensor,
        converging: Tensor | None = None,
    ) -> Tensor:
        exact = (residual == 0) & ~self.underflowed
        if not asked.any():
            return exact
        # Any residual is within the rounding of a point that has run far enough away.
        ceiling = self.far_enough
        if converging is not None:
            ceiling = torch.where(converging, self.problem.epsilon**0.2 * self.initial, ceiling)
        away = (length(local.point) > 4 * self.size) & (residual > ceiling)
        if not (asked := asked & (residual > 0) & ~away).any():
            return exact
        lenient = self._is_stuck() & ((residual <= self.far_enough) | (self._idle >= _IDLE_STEPS))
        enough = roundings.where(asked, math.inf)
        found = rounding.measure(self.systems, local, enough, self._peers, lenient)
        return exact | (asked & (found.excess <= roundings))
