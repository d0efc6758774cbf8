"""The default method: quick methods first, and sure ones when those fail."""

from collections.abc import Iterator
from itertools import chain, islice

import torch
from torch import Tensor

from .batches import dot
from .interior import CentralPath
from .linear_systems import LinearSystems
from .marquardt import marquardt
from .newton import newton
from .normal_map import NormalMap
from .polyhedron import Polyhedron, polyhedron
from .problem import Iterates, Linearisation, Problem
from .proximal import proximal
from .run import Run
from .units import find_units

Stages = Iterator[Iterates]


def stages(run: Run) -> Stages:
    """Each stage is a sequence of iterates. The run asks for the next only while unsolved.

    Only Newton's and the interior-point method take a batch.
    """
    problem, systems, start = run.problem, run.systems, run.first
    region = polyhedron(problem) if systems.can_factorise else None
    promising = region is None or ~_is_skew(problem, start)
    if (problem.unsolved & promising).any():
        equation = _newtons_map(systems, start)
        yield newton(equation, start, wanted=promising, finite_only=region is not None)
    if region is not None:
        yield from _interior(systems, region)
    run.rule.relax()
    run.settle()
    if problem.batch or not problem.unsolved:
        return
    yield _proximal(run, steps=50, max_violations=8)
    if systems.can_factorise:
        equation = _newtons_map(systems, start)
        for scaled in (False, True):
            yield marquardt(equation, start, scaled=scaled)
            yield newton(equation, run.last)
    yield _proximal(run, steps=150, max_violations=25)
    if systems.can_factorise:
        yield from _restarts(run, equation)
    equation = NormalMap(systems, find_units(systems, run.best))
    yield proximal(equation, run.best, 1.0, max_violations=25)


def _newtons_map(systems: LinearSystems, start: Linearisation) -> NormalMap:
    """Newton's steps do not depend on the units, except in guessing the active constraints."""
    if systems.problem.domain.constrained:
        return NormalMap(systems, find_units(systems, start))
    return NormalMap(systems, torch.ones_like(start.point))


def _is_skew(problem: Problem, model: Linearisation) -> Tensor:
    """As for a matrix game or a linear program, where Newton's guess of the bounds is no good."""
    direction = problem.random()
    change = model.transposed(direction)
    rounding = 64 * problem.epsilon * dot(direction.abs(), change.abs())
    return dot(direction, change).abs() < rounding


def _interior(systems: LinearSystems, region: Polyhedron) -> Stages:
    path = CentralPath(systems, region)

    def landing(wanted: Tensor) -> Iterates:
        """From near the active bounds, Newton's method gets exactly onto them."""
        yield from newton(NormalMap(systems, path.units), path.model, 1, wanted, finite_only=True)

    for share, settling in ((1e-8, 0), (1e-16, 4), (1e-28, 4)):
        if (wanted := systems.problem.unsolved & ~path.stuck).any():
            yield chain(path.follow(share, settling), landing(wanted))


def _proximal(run: Run, steps: int, max_violations: int) -> Iterates:
    """From the best point if that is much better than the start."""
    share = float(run.least / run.initial)
    origin, pull = (run.best, max(share, 1e-6)) if share <= 0.01 else (run.first, 1.0)
    equation = NormalMap(run.systems, find_units(run.systems, origin))
    return islice(proximal(equation, origin, pull, max_violations), steps)


def _restarts(run: Run, equation: NormalMap) -> Stages:
    """Against local minima of the residual: from nearer the origin, then around the best point."""
    problem = run.problem
    shrunk = (run.first.point / factor for factor in (10, 100, 1000))
    shaken = (run.best.point * (1 + problem.random() / 2) for _ in range(5))
    for count, point in enumerate(chain(shrunk, shaken)):
        if (model := problem.at(problem.domain.project(point))).finite:
            yield marquardt(equation, model, scaled=count % 2 == 1)
