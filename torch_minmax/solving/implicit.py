"""Gradients of a solution, by the implicit function theorem.

A solution is ``z = P(w)`` at a zero of the normal map. If the field changes by ``δF`` there, then
``δz = −D M⁻¹ δF``, where ``D`` and ``M`` are the derivatives of ``P`` and of the map.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..numerics.krylov import restarted_gmres
from ..numerics.taylor_model import norm
from ..oracle.graph import leaves, nodes_of
from . import rounding
from .function import differentiate
from .linear_systems import LinearSystems
from .normal_map import NormalMap, Probe
from .problem import BUILT_IN, Problem
from .scaling import Factorisation
from .units import find_units

PullBack = Callable[[Tensor], Tensor]

_AGREEMENT = 0.02  # between the derivative at the solution and those just beside it


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, point: Tensor, pull_back: PullBack) -> Tensor:
        ctx.pull_back, ctx.like = pull_back, point
        return point.to(value, copy=True)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            raise RuntimeError("solve gives first derivatives only: leave create_graph=True out")
        return ctx.pull_back(gradient.to(ctx.like)).to(gradient), None, None


def _require_constant_sets(problem: Problem, outside: Tensor) -> None:
    for span, shape, own in problem.layout.domain.parts:
        if own._detached or own(outside[span].view(shape).to(problem.layout.dtype)).requires_grad:
            raise ValueError(
                "a constraint holds a tensor that requires a gradient, which it would not get: "
                "detach it, or state that constraint in equalities or inequalities"
            )


def attach(systems: LinearSystems, point: Tensor) -> Tensor:
    """``point``, as a function of whatever tensors the field uses."""
    problem = systems.problem
    local = problem.at(point)
    equation = NormalMap(systems, find_units(systems, local))
    probe = equation.known(local, -local.value)
    _require_constant_sets(problem, probe.outside)
    pull_back = _pull_back(equation, probe)
    _require_smooth(equation, probe, pull_back)
    variables = problem.variables(point)
    value = differentiate(problem.statement.function, variables, graph=True).field()
    if leaves(nodes_of([value])) <= set(map(id, variables)):  # nothing else asks for a gradient
        return point
    result: Tensor = _Implicit.apply(value, point, pull_back)
    return result


def _pull_back(equation: NormalMap, probe: Probe) -> PullBack:
    """From a gradient with respect to the solution to one with respect to the field's value."""
    problem, units = equation.problem, equation.units
    factors = Factorisation(equation.matrix(probe)) if equation.systems.can_factorise else None

    def moving(vector: Tensor) -> Tensor:
        return problem.domain.derivative(probe.outside, vector)

    def scaled_transpose(vector: Tensor) -> Tensor:
        return units * moving(probe.local.transposed(units * vector)) + vector - moving(vector)

    def pull_back(gradient: Tensor) -> Tensor:
        if factors is not None:
            return -factors.solve(moving(gradient), transposed=True)
        target = units * moving(gradient)
        goal = problem.epsilon ** (2 / 3) * norm(target)
        solution, left = restarted_gmres(scaled_transpose, target, goal, 0.9)
        if left <= goal:
            return -units * solution
        raise RuntimeError(
            "GMRES did not find the solution's derivative, which may not exist: raise dense_limit"
        )

    if factors is not None:
        target = problem.random() / factors.rows
        if not factors.trusts(factors.solve(target), target, problem.epsilon):
            raise RuntimeError(
                "the solution is not differentiable: the Jacobian is NaN or singular there, as "
                "when the solution or its multipliers are not unique. Add a small strongly "
                "monotone term, and remove redundant constraints"
            )
    return pull_back


def _require_smooth(equation: NormalMap, probe: Probe, pull_back: PullBack) -> None:
    """Across a kink, or near a singular Jacobian, a tiny move changes the derivative a lot."""
    problem, units = equation.problem, equation.units
    # The solution is known only to within rounding and its residual.
    known = rounding.measure(problem, probe.local, 0.0)
    error = problem.domain.pooled((probe.local.point - problem.domain.project(probe.outside)).abs())
    reach = 16 * (known.grain + equation.stride * known.noise + error)
    reach = reach.clamp(min=torch.finfo(problem.layout.dtype).tiny ** 0.5)
    for span, _, own in problem.domain.parts:
        if type(own) not in BUILT_IN:  # its derivative is a difference over this much
            reach[span] += 4 * problem.epsilon**0.5 * probe.outside[span].abs().max()
    nudge, gradient = (
        reach * (1 + problem.random().abs()) * problem.random().sign(),
        problem.random(),
    )
    here = pull_back(gradient / units) / units
    for outside in (probe.outside + nudge, probe.outside - nudge):
        beside = equation.probe(outside)
        if not beside.local.finite:
            beside = replace(probe, outside=outside)
        change = _pull_back(equation, beside)(gradient / units) / units - here
        if change.abs().max() > _AGREEMENT * here.abs().max().clamp(min=1e-3):
            raise RuntimeError(
                "the solution is not differentiable: a constraint is active with a multiplier of "
                "0, or the field has a kink or a singular Jacobian there. Smooth the problem, as "
                "with an entropy or a quadratic term"
            )
