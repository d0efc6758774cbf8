"""Gradients of a solution, by the implicit function theorem.

A solution is ``z = P(w)`` at a zero of the normal map. If the field changes by ``δF`` there, then
``δz = −D M⁻¹ δF``, where ``D`` and ``M`` are the derivatives of ``P`` and of the map. At a kink of
either, they are those of one side.
"""

import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..errors import GameWarning
from ..oracle.graph import leaves, nodes_of
from . import rounding
from .batches import diagonal, every, largest, length, or_one
from .function import differentiate
from .linear_systems import LinearSystems
from .masking import guard_below
from .normal_map import NormalMap, Probe
from .problem import BUILT_IN, Problem
from .scaling import Factorisation
from .units import find_units

_AGREEMENT = 0.02  # between the derivative at the solution and one just beside it
_EASING = 1e-10  # added to the multipliers' diagonal, in balanced units
_GMRES_DIGITS = 2 / 3  # the share of the dtype's digits that a matrix-free gradient must have
_SINGULAR = (
    "the solution is not differentiable: it is not the only one nearby, or the Jacobian is "
    "singular or NaN there. Add a small strongly monotone term, such as an entropy or a square"
)


def attach(systems: LinearSystems, point: Tensor, solved: Tensor) -> Tensor:
    """``point``, as a function of whatever tensors the field uses."""
    problem = systems.problem
    model = problem.at(point)
    # The scale of a tiny probability would drown the Jacobian's other entries in rounding.
    equation = NormalMap(systems, find_units(systems, model, widest=True))
    if not systems.is_affine:  # a coupling may have been flat at the start
        problem.require_independent(model)
    probe = equation.known(model, -model.value)
    _require_constant_sets(problem)
    nudge = _nudge(equation, probe)
    inverse = _Inverse(equation, _off_kinks(problem, probe, nudge), solved)
    inverse.wanted = solved & _is_isolated(inverse, nudge)
    if not problem.batch and not inverse.wanted:
        raise RuntimeError(_SINGULAR + inverse.advice)
    variables = problem.variables(point)
    value = differentiate(problem.statement.function, variables, graph=True).field()
    if leaves(nodes_of([value])) <= set(map(id, variables)):  # nothing else asks for a gradient
        return point
    result: Tensor = _Implicit.apply(problem.by_problem(value), point, inverse)
    return result


class _Inverse:
    """From a gradient with respect to the solution to one with respect to the field's value.

    Redundant constraints make ``M`` singular in the multipliers alone. A tiny term on their
    diagonal picks the smallest answer, and one round of refinement takes its effect out again.
    """

    def __init__(self, equation: NormalMap, probe: Probe, wanted: Tensor) -> None:
        self.equation, self.probe, self.wanted = equation, probe, wanted
        self.multipliers = multipliers = equation.problem.statement.multipliers
        self.own = torch.arange(equation.problem.size).to(wanted.device).flip(0) >= multipliers
        self.advice = "" if equation.systems.can_factorise else ", or raise dense_limit"
        self._factors: Factorisation | None = None

    def at(self, probe: Probe) -> "_Inverse":
        return _Inverse(self.equation, probe, self.wanted)

    def moving(self, vector: Tensor) -> Tensor:
        return self.equation.problem.domain.derivative(self.probe.outside, vector)

    def __call__(self, gradient: Tensor) -> Tensor:
        """NaN for a problem in which there is no answer."""
        systems, units = self.equation.systems, self.equation.units
        epsilon, scale = systems.problem.epsilon, or_one(largest(gradient))
        target = self.moving(gradient / scale).where(self.wanted, 0)
        if self._factors is None and not systems.is_dense:
            found = self._by_gmres(units * target)
            if not systems.can_factorise or found.isfinite().all():
                return -scale * units * found
        easing = _EASING * ~self.own / units**2
        if self._factors is None:
            matrix = self.equation.matrix(self.probe)
            diagonal(matrix).add_(easing)
            self._factors = Factorisation(matrix)
        found = self._factors.solve(target, transposed=True)
        more = self._factors.solve(easing * found, transposed=True) if self.multipliers else 0
        sound = self._factors.trusts(found, target, epsilon, transposed=True)
        sound &= length(units * easing * more) <= 1e-4 * length(units * target)
        return -(scale * (found + more)).where(sound, torch.nan)

    def _by_gmres(self, target: Tensor) -> Tensor:
        """One singular problem spoils a joint solve, so a batch that fails is tried in halves."""
        systems, epsilon = self.equation.systems, self.equation.problem.epsilon
        goal = epsilon**_GMRES_DIGITS
        found, left = systems.iterate(self._scaled_transpose, target, goal, 0.9)
        sound = (left <= goal) & (length(found) * 16 * epsilon <= length(target))
        wanted = target.any(-1, keepdim=True)
        if systems.can_factorise or wanted.sum() <= 1 or (sound | ~wanted).all():
            return found.where(sound, torch.nan)
        half = wanted.cumsum(0) <= wanted.sum() / 2
        first, second = self._by_gmres(target * half), self._by_gmres(target * ~half)
        return first.where(half, second)

    def _scaled_transpose(self, vector: Tensor) -> Tensor:
        units = self.equation.units
        pulled = self.moving(self.probe.model.transposed(units * vector))
        return units * pulled + vector - self.moving(vector)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, point: Tensor, inverse: _Inverse) -> Tensor:
        ctx.inverse = inverse
        return point.to(value, copy=True)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            raise RuntimeError("solve gives first derivatives only: leave create_graph=True out")
        inverse: _Inverse = ctx.inverse
        problem, finite = inverse.equation.problem, every(gradient.isfinite())
        with torch.autocast(gradient.device.type, enabled=False):
            found = inverse(gradient.where(finite, 0).to(problem.dtype))
        sound = inverse.wanted & every(found.isfinite())
        used = gradient.any(-1, keepdim=True)
        if problem.batch and not (sound & used).all():
            guard_below(ctx)
        if (missing := (~sound & used).flatten()).any():
            if not problem.batch:
                raise RuntimeError(
                    "the multipliers are not differentiable: redundant constraints leave them "
                    "open, or the Jacobian is nearly singular. Remove such constraints"
                    + inverse.advice
                )
            warnings.warn(
                f"{int(missing.sum())} of {len(missing)} problems get a gradient of 0, such as "
                f"number {int(missing.nonzero()[0])}: see whether they converged. If so, their "
                "solution is not the only one nearby, to this precision",
                GameWarning,
                stacklevel=2,
            )
        # An overflow is passed on, so that a GradScaler skips the step.
        return found.where(sound, 0).where(finite, torch.nan).to(gradient), None, None


def _require_constant_sets(problem: Problem) -> None:
    parts = zip(problem.statement.constraints, problem.unflatten(problem.start), strict=True)
    for own, start in parts:
        if own is not None and (getattr(own, "_detached", False) or own(start).requires_grad):
            raise ValueError(
                "a constraint holds a tensor that requires a gradient, which it would not get: "
                "detach it, or state that constraint in equalities or inequalities"
            )


def _nudge(equation: NormalMap, probe: Probe) -> Tensor:
    """A random move just beyond what is known of the solution, given rounding and its residual."""
    problem, affine = equation.problem, equation.systems.is_affine
    known = rounding.measure(equation.systems, probe.model, math.inf if affine else 0.0)
    error = problem.domain.pooled((probe.model.point - problem.domain.project(probe.outside)).abs())
    reach = 16 * (known.grain + equation.stride * known.noise + error)
    reach = reach.clamp(min=math.sqrt(torch.finfo(problem.layout.dtype).tiny))
    step = math.sqrt(problem.epsilon)  # of the difference that is a user's projection's derivative
    for span, _, own in problem.domain.parts:
        if type(own) not in BUILT_IN:
            reach[..., span] += 4 * step * or_one(largest(probe.outside[..., span]))
    return reach * (1 + problem.random().abs()) * problem.random().sign()


def _off_kinks(problem: Problem, probe: Probe, nudge: Tensor) -> Probe:
    """A difference across a kink of a user's projection belongs to neither side."""
    if all(type(own) in BUILT_IN for _, _, own in problem.domain.parts):
        return probe
    along = problem.random().sign()
    forward, backward = (problem.domain.derivative(probe.outside, x) for x in (along, -along))
    smooth = largest(forward + backward) <= _AGREEMENT
    return replace(probe, outside=probe.outside.where(smooth, probe.outside + nudge))


def _is_isolated(inverse: _Inverse, nudge: Tensor) -> Tensor:
    """Whether the derivative exists here and on the other side of each bound that is as near."""
    equation, probe = inverse.equation, inverse.probe
    problem, units = equation.problem, equation.units
    gradient, along = inverse.own * problem.random() / units, problem.random()
    isolated, free = every(inverse(gradient).isfinite()), inverse.moving(along)
    for outside in (probe.outside + nudge, probe.outside - nudge):
        other = inverse.at(replace(probe, outside=outside))
        if (inverse.wanted & (largest(other.moving(along) - free) > _AGREEMENT)).any():
            isolated &= every(other(gradient).isfinite())
    return isolated & _settles(inverse, nudge, inverse.wanted & isolated)


def _settles(inverse: _Inverse, nudge: Tensor, wanted: Tensor) -> Tensor:
    """Past a kink of the field, the derivative settles at once. Near a singularity it never does.

    It is judged in the user's units, in which a probability too small to be known has no weight.
    """
    equation, probe, problem = inverse.equation, inverse.probe, inverse.equation.problem
    gradient = inverse.own * problem.random()
    slope, before = probe.model.transposed(gradient), None
    rounding_error = math.sqrt(problem.epsilon) * largest(inverse.own * equation.units**2)
    unsettled = wanted.expand_as(gradient)
    for share, floor in ((1, rounding_error), (3, 0), (9, 0)):
        model = equation.probe(probe.outside + share * nudge).model
        model = problem.choose(model.finite, model, probe.model)
        if torch.equal(model.transposed(gradient), slope):  # as for an affine field
            return torch.ones_like(wanted)
        before = inverse.own * inverse(gradient) if before is None else before
        now = inverse.own * inverse.at(replace(probe, model=model))(gradient)
        limit = _AGREEMENT * largest(now).minimum(largest(before)) + floor
        unsettled, before = unsettled & ~((now - before).abs() <= limit), now
        if not unsettled.any():
            break
    return every(~unsettled)
