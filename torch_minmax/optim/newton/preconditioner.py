"""How much a base's step changes with the gradient that it is given."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import SGD, Adam, AdamW, Optimizer, RMSprop

from ...groups import Group
from ...oracle.layout import Layout
from ..optimistic_soap import OptimisticSOAP

# The share of a tensor's mean denominator that is added to each. An entry with hardly any
# gradient so far would otherwise get a huge weight.
_FLOOR = 0.01


class _Block(NamedTuple):
    """One parameter's part of ``K``, which is diagonal in the coordinates that ``rotate`` gives."""

    diagonal: Tensor
    rotate: Callable[[Tensor], Tensor] = lambda x: x
    rotate_back: Callable[[Tensor], Tensor] = lambda x: x


class Preconditioner:
    """``S``, where ``K = S Sᵀ`` is the change in the bases' step for a change in the gradient.

    The second moments are held fixed. For plain SGD, ``K`` is ``lr``. For Adam it is
    ``lr (1 − β₁) / √v``, with the bias corrections. Nothing here changes a base's state.
    """

    def __init__(
        self,
        layout: Layout,
        bases: Mapping[Tensor, tuple[Optimizer | None, Group]],
        state: Mapping[Tensor, Any],
    ) -> None:
        self._layout = layout
        self._blocks = [_block(p, *bases[p], state.get(p)) for p in layout.params]
        self._scales = layout.flatten([block.diagonal for block in self._blocks]).sqrt_()

    def apply(self, y: Tensor) -> Tensor:
        """``S y``."""
        pairs = zip(self._blocks, self._layout.unflatten(self._scales * y), strict=True)
        return self._layout.flatten([block.rotate_back(piece) for block, piece in pairs])

    def transposed(self, x: Tensor) -> Tensor:
        """``Sᵀ x``."""
        return self._rotated(x).mul_(self._scales)

    def solve(self, x: Tensor) -> Tensor:
        """``S⁻¹ x``, with zeros where ``S`` has them, as at a rate of 0."""
        return torch.where(self._scales > 0, self._rotated(x) / self._scales, 0)

    def _rotated(self, x: Tensor) -> Tensor:
        pairs = zip(self._blocks, self._layout.unflatten(x), strict=True)
        return self._layout.flatten([block.rotate(piece) for block, piece in pairs])


def check_base(base: Optimizer) -> None:
    """A subclass of torch's may step by any other rule, as Adam's many variants do."""
    if type(base) not in (SGD, Adam, AdamW, RMSprop) and not isinstance(base, OptimisticSOAP):
        raise TypeError(
            f"SecondOrderPerseus cannot read the preconditioner of {type(base).__name__}: choose "
            "SGD, Adam, AdamW, RMSprop or OptimisticSOAP as the base, or use ExtraGradient"
        )


def _block(p: Tensor, base: Optimizer | None, group: Group, state: Any) -> _Block:
    lr = group["lr"]
    lr = lr.reshape(()).to(p.device) if isinstance(lr, Tensor) else lr
    ones = p.new_ones((), dtype=torch.promote_types(p.dtype, torch.float32)).expand(p.shape)
    if base is None:
        return _Block(lr * ones)
    if isinstance(base, SGD):
        momentum = group["momentum"]
        share = 1 - group["dampening"] if momentum else 1
        return _Block(lr * (share + momentum * group["nesterov"]) * ones)
    if not state:  # no gradient has reached it
        return _Block(0 * ones)
    if isinstance(base, OptimisticSOAP):
        gain, rotate, rotate_back = base._linearised(p, state, group)
        return _Block(lr * gain * _inverse(state["exp_avg_sq"], group), rotate, rotate_back)
    if isinstance(base, RMSprop):
        squares = state["square_avg"].to(ones.dtype)
        if group["centered"]:
            squares = (squares - state["grad_avg"].to(ones.dtype).square()).clamp(min=0)
        return _Block(lr * _inverse(squares, group))
    step = state["step"] if not state["step"].is_cpu else float(state["step"])
    first, second = group["betas"]
    squares = state["max_exp_avg_sq" if group["amsgrad"] else "exp_avg_sq"].to(ones.dtype)
    share = (1 - first) / (1 - first**step)
    return _Block(lr * share * _inverse(squares / (1 - second**step), group))


def _inverse(squares: Tensor, group: Group) -> Tensor:
    """Of the base's denominator. It is zero for a tensor whose gradients were all zero."""
    roots = squares.sqrt()
    mean = roots.mean()
    return roots.add_(torch.where(mean > 0, _FLOOR * mean + group["eps"], math.inf)).reciprocal_()
