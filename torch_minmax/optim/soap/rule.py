"""The arithmetic of one step of ``OptimisticSOAP``, on a plan's flat buffers."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...groups import Group
from ...numerics import kronecker
from ...numerics.segments import scale_
from .plan import Plan

Keep = Callable[[list[Tensor]], None]

MOST = 10.0  # of an update's entries. It is Adam's own bound at betas=(0, 0.99)
# A rotation's rounding error is a few epsilons of the largest entry. A direction with no gradient
# would turn that into a whole step, so this many are added to the denominator.
_ROUNDINGS = 1000


class Due(NamedTuple):
    """What a step does beside Adam's."""

    step: float  # step 0 is Adam's first, and sets the bases
    factor_decay: float | None  # None if the gradient does not join the factors
    refine: bool


def advance(
    plan: Plan,
    gradients: Sequence[Tensor],
    group: Group,
    gains: Sequence[float],
    due: Due,
    keep: Keep,
) -> Sequence[Tensor]:
    """Each member's update: Adam's in the bases, times its gain, with optimism."""
    keep([*plan.moments.values()])
    if due.factor_decay or due.refine:
        keep([x for stack in plan.stacks for x in stack.factors])
    rotated = plan.rotate(_gather(plan, gradients, group), due.factor_decay)
    update = plan.mask_(plan.rotate_back(_adam(plan, rotated, group)))
    del rotated  # to free its memory
    scale_(update.split(plan.sizes), gains)
    if group["optimism"]:
        average = plan.moments["update_avg"]
        plain, update = update, update.lerp(average, -group["optimism"])
        average.lerp_(plain, 1 - group["memory"])
    if due.step == 0 or due.refine:
        keep([x for stack in plan.stacks for x in stack.bases])
    if due.step == 0:
        _start(plan, plan.gather(gradients))
    elif due.refine and plan.stacks:
        _refine(plan, correction(due.step, group))
    return plan.scatter(update.clamp_(-MOST, MOST))


def correction(step: float, group: Group) -> float:
    """Adam's, for moments that start at zero."""
    first, second = (float(decay) ** max(step, 1) for decay in group["betas"])
    return math.sqrt(1 - second) / (1 - first)


def _gather(plan: Plan, gradients: Sequence[Tensor], group: Group) -> Tensor:
    gradient = plan.gather(gradients)
    if (reached := plan.moments.get("reached")) is not None:
        reached |= gradient[: len(reached)].bool()
    return -gradient if group["maximize"] else gradient


def _adam(plan: Plan, rotated: Tensor, group: Group) -> Tensor:
    """Without its correction. The result takes the place of ``rotated``."""
    first, second = map(float, group["betas"])
    roots = plan.moments["exp_avg_sq"].mul_(second).addcmul_(rotated, rotated, value=1 - second)
    roots = roots.sqrt().add_(group["eps"])
    if plan.stacks:
        own = roots[: plan.stacks[-1].span.stop]
        largest = plan.over_rotated(torch._foreach_max(own.split(plan.over_rotated.sizes)))
        own.add_(largest, alpha=_ROUNDINGS * torch.finfo(roots.dtype).eps)
    mean = plan.moments["exp_avg"].lerp_(rotated, 1 - first) if first else rotated
    return torch.div(mean, roots, out=rotated)


def _start(plan: Plan, gradient: Tensor) -> None:
    for span, _, bases in plan.stacks:
        kronecker.start(gradient[span], bases)
    for name in plan.moments.keys() & {"exp_avg", "exp_avg_sq"}:  # they start with the bases
        plan.moments[name].zero_()


def _refine(plan: Plan, correction: float) -> None:
    squares, mean = plan.moments["exp_avg_sq"], plan.moments.get("exp_avg")
    plain = None if mean is None else plan.rotate_back(mean)
    for span, factors, bases in plan.stacks:
        kronecker.refine(factors, bases, squares[span])
    if mean is not None and plain is not None:
        mean.copy_(plan.rotate(plain))
        # The momentum may now lie in directions whose squares have never seen a gradient.
        squares.clamp_(min=(mean * (correction / MOST)).square_())
