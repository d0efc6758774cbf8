"""How large the residual is beside the field's own rounding error, which has the same units."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..constraints import Box
from .batches import largest, length, or_one, times
from .function import differentiate
from .linear_systems import LinearSystems
from .problem import Linearisation, Problem

# A solution at 0 can only be reached if a variable counts as no smaller than some floor. That is a
# share of its own start, and of the largest among its peers, if it is given any.
_OWN_FLOOR, _SHARED_FLOOR, _SHARED_FLOOR_IN_DOUBLE = 1e-7, 1e-5, 1e-3
_MAX_SAMPLES = 12
_REPEATS, _REPEATS_IF_DRAWING = 3, 100  # a small dropout often draws the same mask twice
# Perturbations are boosted by this power of ε, and their effects divided by it. Rounding errors
# grow in proportion. A field's jumps and randomness do not, and so do not pass for rounding.
_BOOST_POWER = -1 / 3


class _Jitter(TorchFunctionMode):
    """Monte Carlo arithmetic: each operation's result gets a random relative error."""

    def __init__(self, draws: Tensor) -> None:
        super().__init__()
        self.draws = draws

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if torch.compiler.is_compiling() or not isinstance(result, Tensor) or not result.grad_fn:
            return result
        aliased = result._base is not None or any(result is x for x in args)  # it may be written to
        if aliased or not result.is_floating_point() or result.layout != torch.strided:
            return result
        self.draws, count = self.draws.roll(97), result.numel()
        errors = self.draws.repeat(count // len(self.draws) + 1)[:count].view(result.shape)
        return result * (1 + torch.finfo(result.dtype).eps * errors.to(result))


@dataclass(frozen=True)
class Rounding:
    grain: Tensor  # each variable's rounding error
    noise: Tensor  # that of each entry of the field
    excess: Tensor  # the worst entry of the residual, as a multiple of those


def measure(
    systems: LinearSystems,
    model: Linearisation,
    enough: Tensor | float,
    peers: Sequence[slice] = (),
    lenient: Tensor | bool = True,
) -> Rounding:
    """The noise is the largest of some samples, taken until the excess is ``enough`` or far off.

    The ``peers`` count only in the problems that are ``lenient``.
    """
    problem, size = systems.problem, model.point.abs()
    epsilon = problem.epsilon
    floor = _OWN_FLOOR * problem.start.abs()
    share = _SHARED_FLOOR_IN_DOUBLE if problem.is_double else _SHARED_FLOOR
    for span in peers:
        first = largest(problem.start[..., span])
        most = largest(size[..., span]).maximum(first)
        floor[..., span] += share * lenient * most.minimum(1e4 * or_one(first))  # it may run away
    pooled = problem.domain.pooled(size)
    grain = (epsilon * problem.domain.pooled(size + floor)).clamp(min=1e-150)
    # Entries that are tied together are shaken in proportion, so that each keeps its sign.
    reach = grain * torch.where(pooled > 0, size / pooled, 1)
    noise = epsilon * model.value.abs()
    if systems.is_affine:  # the effect of rounding the variables is then known, and often enough
        noise = noise.maximum(2 * epsilon * times(systems.squares(model), size**2).sqrt())
        if not ((found := _compare(problem, model, grain, noise)).excess > enough).any():
            return found
    for sample in range(_MAX_SAMPLES):
        change = _shaken(problem, model.point, reach) - model.value
        noise = noise.maximum(change.abs().nan_to_num(0, 0, 0) / epsilon**_BOOST_POWER)
        found = _compare(problem, model, grain, noise)
        undecided = (found.excess > enough) & ((found.excess <= 100 * enough) | (sample < 2))
        if not undecided.any():
            break
    return found


def is_random(systems: LinearSystems, model: Linearisation, tol: float | None) -> Tensor:
    """Flags the problems whose field varies here by more than rounding, and beyond ``tol``."""
    problem, device = systems.problem, model.point.device
    first, before = problem.at(model.point, derivatives=False), _generator_state(device)
    spread, residual = problem.filled(0), problem.residual(first)
    for count in range(1, _REPEATS_IF_DRAWING + 1):
        again = problem.at(model.point, derivatives=False)
        if (change := length(again.value - first.value)).nan_to_num().any():
            spread, residual = spread.fmax(change), residual.maximum(problem.residual(again))
        if count >= _REPEATS and torch.equal(_generator_state(device), before):
            break
    if not (varies := (spread > 0) & (residual > (tol or 0))).any():
        return varies
    # Sums on a GPU vary too, by about the noise. Randomness is a whole boost larger than that.
    noise = length(measure(systems, model, math.inf).noise)
    return varies & (spread > noise * problem.epsilon**_BOOST_POWER / 8)


def _generator_state(device: torch.device) -> Tensor:
    cpu = device.type == "cpu"
    return torch.get_rng_state() if cpu else torch.get_device_module(device).get_rng_state(device)


def _compare(problem: Problem, model: Linearisation, grain: Tensor, noise: Tensor) -> Rounding:
    """Take the projected step that is one grain long for each rounding error in the field."""
    domain, counted = problem.domain, noise
    for _ in range(4):
        shared = domain.pooled(counted)
        shared = torch.where(shared > 0, shared, domain.pooled(noise))
        push = grain * (model.value / shared).nan_to_num(0)
        outside = model.point - push
        nearest = domain.project(outside)
        # The noise of an entry that is pinned to a bound must not excuse those that are tied to it.
        pinned = domain.project(outside + 64 * grain * problem.random()) == nearest
        counted = torch.where(pinned, 0, counted)
        if ((left := domain.pooled(counted)) >= shared / 2).logical_or(left == 0).all():
            break
    move = torch.where(outside == nearest, push, model.point - nearest)
    return Rounding(grain, shared, largest(move / grain))


def _shaken(problem: Problem, point: Tensor, reach: Tensor) -> Tensor:
    boost, function = problem.epsilon**_BOOST_POWER, problem.statement.function

    def jittered(*variables: Tensor) -> Any:
        with _Jitter(boost * problem.random(1009)):
            return function(*variables)

    def value(each: Callable[..., Any], shift: Tensor) -> Tensor:
        moved = point + shift
        for span, shape, own in problem.domain.parts:
            if isinstance(own, Box):
                moved[..., span] = own(moved[..., span].reshape(shape)).view_as(moved[..., span])
        problem.spend(evaluations=1)
        found = differentiate(each, problem.variables(moved), graph=False)
        return problem.by_problem(found.field().detach()).to(point)

    shift = boost * reach * problem.random()
    try:
        return value(jittered, shift)
    except (RuntimeError, ValueError):  # an operation checks its input, as for a probability
        return value(function, -shift.abs() * point.sign())
