"""The default method: quick methods first, and sure ones when those fail."""

from collections.abc import Iterator
from itertools import chain, islice

import torch

from .interior import CentralPath
from .linear_systems import LinearSystems
from .marquardt import marquardt
from .newton import newton
from .normal_map import NormalMap
from .polyhedron import Polyhedron, polyhedron
from .problem import Local, Problem
from .proximal import proximal
from .run import Run
from .units import find_units

Stages = Iterator[Iterator[Local]]


def stages(run: Run, systems: LinearSystems) -> Stages:
    """Each stage is a sequence of iterates. The run asks for the next only while unsolved."""
    problem, start = run.problem, run.first
    region = polyhedron(problem) if systems.can_factorise else None
    if region is None or not _is_skew(problem, start):
        yield newton(_newtons_map(systems, start), start)
    if region is not None:
        yield from _interior(systems, region)
    yield from _proximal(run, systems, steps=50, doubts=8)
    if systems.can_factorise:
        equation = _newtons_map(systems, start)
        for scaled in (False, True):
            yield marquardt(equation, start, scaled=scaled)
            yield newton(equation, run.last)
    yield from _proximal(run, systems, steps=150, doubts=25)
    if systems.can_factorise:
        yield from _restarts(run, equation)
    yield proximal(NormalMap(systems, find_units(systems, run.best)), run.best, 1.0, doubts=25)


def _newtons_map(systems: LinearSystems, start: Local) -> NormalMap:
    """Newton's steps do not depend on the units, except in guessing the active constraints."""
    if systems.problem.domain.constrained:
        return NormalMap(systems, find_units(systems, start))
    return NormalMap(systems, torch.ones_like(start.point))


def _is_skew(problem: Problem, local: Local) -> bool:
    """As for a matrix game or a linear program, where Newton's guess of the bounds is no good."""
    direction = problem.random()
    change = local.transposed(direction)
    rounding = 64 * problem.epsilon * float(direction.abs() @ change.abs())
    return abs(float(direction @ change)) < rounding


def _interior(systems: LinearSystems, region: Polyhedron) -> Stages:
    path = CentralPath(systems, region)

    def landing() -> Iterator[Local]:
        """From near the active bounds, Newton's method gets exactly onto them."""
        yield from newton(NormalMap(systems, path.units), path.local, patience=1)

    for share, settling in ((1e-8, 0), (1e-16, 4), (1e-28, 4)):
        if not path.stuck:
            yield chain(path.follow(share, settling), landing())


def _proximal(run: Run, systems: LinearSystems, steps: int, doubts: int) -> Stages:
    """Units found where the field is flat mislead, so it also runs in the problem's own."""
    near = run.least <= run.initial / 100
    origin, pull = (run.best, max(run.least / run.initial, 1e-6)) if near else (run.first, 1.0)
    for uniform in (False, True):
        equation = NormalMap(systems, find_units(systems, origin, uniform=uniform))
        yield islice(proximal(equation, origin, pull, doubts), steps)


def _restarts(run: Run, equation: NormalMap) -> Stages:
    """Against local minima of the residual: from nearer the origin, then around the best point."""
    problem = run.problem
    shrunk = (run.first.point / factor for factor in (10, 100, 1000))
    shaken = (run.best.point * (1 + problem.random() / 2) for _ in range(5))
    for count, point in enumerate(chain(shrunk, shaken)):
        if (local := problem.at(problem.domain.project(point))).finite:
            yield marquardt(equation, local, scaled=count % 2 == 1)
