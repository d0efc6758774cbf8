"""How large the residual is beside the field's own rounding error, which has the same units."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..constraints import Box
from ..oracle.function import differentiate
from .problem import Local, Problem

# A variable counts as no smaller than this share of the largest, at the point or at the start.
# Otherwise a solution at 0 could never be reached.
_FLOOR, _DOUBLE_FLOOR = 1e-5, 1e-3
_BOOST = 4  # perturbations are this many times epsilon, so that rounding does not swallow them
_MAX_SAMPLES = 12


class _Jitter(TorchFunctionMode):
    """Monte Carlo arithmetic: each operation's result gets a random relative error."""

    def __init__(self, draws: Tensor) -> None:
        super().__init__()
        self.draws = draws

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        computed = isinstance(result, Tensor) and result.grad_fn is not None
        if not computed or not result.is_floating_point() or result.layout != torch.strided:
            return result
        if result._base is not None or any(result is x for x in args):  # it may be written to
            return result
        self.draws, count = self.draws.roll(97), result.numel()
        errors = self.draws.repeat(count // len(self.draws) + 1)[:count].view(result.shape)
        return result * (1 + _BOOST * torch.finfo(result.dtype).eps * errors.to(result))


def in_roundings(problem: Problem, local: Local, enough: float) -> float:
    """The residual of the worst entry, in units of that entry's rounding error.

    The error is the largest of some samples. They go on while more could bring the result down to
    ``enough``.
    """
    if problem.residual(local) == 0:
        return 0.0
    size = local.point.abs()
    first = float(problem.start.abs().max())
    largest = min(max(float(size.max()), first), 1e4 * (first or 1.0))  # it may have run away
    floor = largest * (_FLOOR if problem.epsilon > 1e-10 else _DOUBLE_FLOOR)
    reach, blocks = size + floor, []
    for span, _, own in problem.domain.parts:
        if type(own) is not Box:  # its entries are judged together, and each keeps its sign
            reach[span] = size[span] * max(floor / (float(size[span].max()) or math.inf), 1)
            blocks.append(span)
    grain = problem.epsilon * (size + floor)
    noise = problem.epsilon * local.value.abs()
    for sample in range(_MAX_SAMPLES):
        shaken = local.point + _BOOST * problem.epsilon * reach * problem.random()
        change = (_jittered(problem, shaken) - local.value).abs().nan_to_num(0, 0, 0)
        noise = noise.maximum(change / _BOOST)
        for span in blocks:
            grain[span], noise[span] = grain[span].max(), noise[span].max()
        # The step that moves each variable by one grain where the field is one rounding error.
        push = grain * (local.value / noise).nan_to_num(0)
        outside = local.point - push
        nearest = problem.domain.project(outside)
        move = torch.where(outside == nearest, push, local.point - nearest)
        found = float(
            torch.where(grain > 0, move / grain, local.value / noise).nan_to_num(0).abs().max()
        )
        if found <= enough or (sample >= 2 and found > 100 * enough):
            break
    return found


def _jittered(problem: Problem, point: Tensor) -> Tensor:
    for span, shape, own in problem.domain.parts:
        if type(own) is Box:
            point[span] = own(point[span].view(shape)).flatten()

    def function(*variables: Tensor) -> Any:
        with _Jitter(problem.random(1009)):
            return problem.statement.function(*variables)

    problem.evaluations += 1
    return differentiate(function, problem.variables(point), graph=False).field().detach().to(point)
