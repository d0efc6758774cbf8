"""The default stopping rule: the residual cannot be told from the field's rounding error."""

import math

import torch
from torch import Tensor

from . import rounding
from .batches import length
from .linear_systems import LinearSystems
from .problem import Linearisation

_ROUNDINGS = 4.0  # a residual within this many rounding errors is as good as zero
_IDLE_STEPS = 12  # without halving the residual, after which it may be as small as it can get
_HOPELESS_STEPS = 60  # after which the field may itself be computed only to _FIELD_TOLERANCE
_FIELD_TOLERANCE = 1e-8

# Shares of the dtype's digits: ε to each of these powers is a relative size.
_CUT_DIGITS = 0.5  # cutting the residual by this many earns an allowance
_CONVERGING_CUT_DIGITS = 0.2  # enough for a far point, while the residual is still halving
_SETTLED_DIGITS = 0.4  # a step that leaves this many of the point unchanged is among the last
_ALLOWED_DIGITS, _EXACTING_ALLOWED_DIGITS = 0.4, 0.3  # what the allowance lets a method lose
_UNEARNED_DIGITS = 0.2  # what a stuck method may lose without it, less a factor of 8


class RoundingRule:
    """A test costs a few evaluations, so it is made only when it may pass.

    A method that falls short of rounding is allowed more, once it has cut the residual by ``√ε``.
    Each test flags the problems that pass it.

    Args:
        exacting: the method is the default, which gets that allowance only after ``relax``.
    """

    def __init__(self, systems: LinearSystems, first: Linearisation, *, exacting: bool) -> None:
        self.systems, self.exacting = systems, exacting
        self.problem = problem = systems.problem
        # The field's norm, and not the residual, in which bounds may hide its largest entries.
        self.initial, self.size = length(first.value), length(first.point)
        self.far_enough = problem.epsilon**_CUT_DIGITS * self.initial
        digits = _EXACTING_ALLOWED_DIGITS if exacting else _ALLOWED_DIGITS
        self.allowance = problem.epsilon**-digits
        self.underflowed = problem.filled(0) > 0
        # Players and multipliers have units of their own, but only exact steps get each one to 0.
        self._peers = problem.spans if exacting else [slice(None)]
        # The residual at its last halving, and the steps since.
        self._mark, self._idle = problem.residual(first), problem.filled(0)
        self._relaxed = not exacting
        tiny = torch.finfo(problem.layout.dtype).tiny / problem.epsilon
        self._tiny = self.far_enough.clamp(max=tiny)

    def after_step(self, model: Linearisation, residual: Tensor, move: Tensor) -> Tensor:
        epsilon, size = self.problem.epsilon, length(model.point)
        stepped = self.problem.stepping & self.problem.unsolved
        halved = stepped & (residual <= self._mark / 2)
        self._mark = residual.where(halved, self._mark)
        self._idle = idle = torch.where(halved, 0, self._idle + stepped)
        # A field that only dies away, as exp(−z) does, would end at an exact zero.
        travelling = stepped & (move > epsilon * size.maximum(self.size))
        self.underflowed |= travelling & (residual > 0) & (residual < self._tiny)
        if not self.exacting:
            return self._within(model, residual, halved, self._allowed(residual))
        ending = (idle == _IDLE_STEPS) | (idle == _HOPELESS_STEPS)
        # On an ill-conditioned problem the residual is down to rounding before the error is.
        settled = move <= epsilon**_SETTLED_DIGITS * (size + epsilon * self.size)
        closing = settled & (idle < _IDLE_STEPS)
        roundings = self._allowed(residual).where(ending, _ROUNDINGS)
        return self._within(model, residual, stepped & (ending | closing), roundings, idle <= 2)

    def at_end(self, model: Linearisation) -> Tensor:
        """For a point from which the method goes no further."""
        residual = self.problem.residual(model)
        return self._within(model, residual, self.problem.unsolved, self._allowed(residual))

    def relax(self) -> None:
        """The methods that usually get down to rounding have been tried, and are stuck."""
        self._relaxed, self._idle = True, self._idle.clamp(min=2)

    def is_rounding(self, model: Linearisation) -> Tensor:
        roundings = self.problem.filled(_ROUNDINGS)
        return self._within(model, self.problem.residual(model), self.problem.unsolved, roundings)

    def _allowed(self, residual: Tensor) -> Tensor:
        epsilon, most = self.problem.epsilon, self.problem.filled(self.allowance)
        hopeless = self._idle >= _HOPELESS_STEPS
        most = most.masked_fill(hopeless, max(self.allowance, _FIELD_TOLERANCE / epsilon))
        # A start near the solution leaves little to cut.
        earned = (residual <= self.far_enough) & self._relaxed
        most = most.where(earned, max(_ROUNDINGS, epsilon**-_UNEARNED_DIGITS / 8))
        return most.where(self._is_stuck(), _ROUNDINGS)

    def _is_stuck(self) -> Tensor:
        return self._idle >= (2 if self.exacting else 0)

    def _within(
        self,
        model: Linearisation,
        residual: Tensor,
        asked: Tensor,
        roundings: Tensor,
        converging: Tensor | bool = False,
    ) -> Tensor:
        exact = (residual == 0) & ~self.underflowed
        if not asked.any():
            return exact
        # Any residual is within the rounding of a point that has run far enough away.
        cut = self.problem.epsilon**_CONVERGING_CUT_DIGITS * self.initial
        near = (residual <= self.far_enough) | (converging & (residual <= cut))
        away = (length(model.point) > 4 * self.size) & ~near
        if not (asked := asked & (residual > 0) & ~away).any():
            return exact
        lenient = self._is_stuck() & ((residual <= self.far_enough) | (self._idle >= _IDLE_STEPS))
        enough = roundings.where(asked, math.inf)
        found = rounding.measure(self.systems, model, enough, self._peers, lenient)
        return exact | (asked & (found.excess <= roundings))
