"""What step a base would take for a given vector, were its second moments held fixed."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import SGD, Adam, AdamW, Optimizer, RMSprop

from ...groups import Group, rate
from ...numerics import kronecker
from ...oracle.layout import Layout
from ..optimistic_soap import OptimisticSOAP
from .soap_state import axes_of, working_dtype

if TYPE_CHECKING:
    from .optimizer import MinMaxOptimizer

# The share of a tensor's mean denominator that is added to each. An entry with hardly any
# gradient so far would otherwise get a huge weight.
_FLOOR = 0.01


class _Block(NamedTuple):
    """One parameter's step at a rate of 1 is a gain times ``diagonal``, once it is rotated."""

    gain: Any  # for a change in this step's gradient
    steady_gain: Any  # for a gradient that has stayed the same
    diagonal: Any
    rotate: Callable[[Tensor], Tensor] = lambda x: x
    rotate_back: Callable[[Tensor], Tensor] = lambda x: x


class Metric:
    """``S``, where ``K = S Sᵀ`` is the change in the bases' step for a change in the gradient.

    For plain SGD, ``K`` is ``lr``. For Adam it is ``lr (1 − β₁) / √v``, with the bias corrections.
    With ``steady``, ``S Sᵀ`` is ``M``, which gives the step for a gradient that has stayed the
    same: for Adam ``lr / √v``. Nothing here changes a base's state.
    """

    def __init__(self, opt: "MinMaxOptimizer", layout: Layout, *, steady: bool = False) -> None:
        self._layout, self._blocks, diagonals = layout, [], []
        bases = opt._bases.by_parameter(opt.param_groups)
        for p in layout.params:
            (base, group), state = bases[p], opt.state.get(p)
            if base is not None:  # the setting that needs this may have been written later
                check_base(base, "this method", "or remove 'brake' and 'damping' from the groups")
            block = _reader(base)(p, base, group, state) if base else _Block(1, 1, _ones(p))
            lr = rate(group)
            lr = lr.reshape(()).to(p.device) if isinstance(lr, Tensor) else lr
            self._blocks.append(block._replace(diagonal=None))
            diagonals.append(lr * (block.steady_gain if steady else block.gain) * block.diagonal)
        self._scales = layout.flatten(diagonals).sqrt_()

    def apply(self, y: Tensor) -> Tensor:
        """``S y``."""
        pairs = zip(self._blocks, self._layout.unflatten(self._scales * y), strict=True)
        return self._layout.flatten([block.rotate_back(piece) for block, piece in pairs])

    def transposed(self, x: Tensor) -> Tensor:
        """``Sᵀ x``."""
        return self._rotated(x).mul_(self._scales)

    def norm(self, x: Tensor) -> Tensor:
        """``‖Sᵀ x‖``, in which entries count by how far the base would move them."""
        return torch.linalg.vector_norm(self.transposed(x))

    def solve(self, x: Tensor) -> Tensor:
        """``S⁻¹ x``, with zeros where ``S`` has them, as at a rate of 0."""
        return torch.where(self._scales > 0, self._rotated(x) / self._scales, 0)

    def _rotated(self, x: Tensor) -> Tensor:
        pairs = zip(self._blocks, self._layout.unflatten(x), strict=True)
        return self._layout.flatten([block.rotate(piece) for block, piece in pairs])


def _sgd(p: Tensor, base: Any, group: Group, state: Any) -> _Block:
    momentum = group["momentum"]
    share = 1 - group["dampening"] if momentum else 1
    gain = share + momentum * group["nesterov"]
    return _Block(gain, share / (1 - momentum) if momentum < 1 else gain, _ones(p))


def _adam(p: Tensor, base: Any, group: Group, state: Any) -> _Block:
    if not state:  # no gradient has reached it
        return _Block(0, 0, _ones(p))
    step = state["step"] if not state["step"].is_cpu else float(state["step"])
    first, second = group["betas"]
    squares = state["max_exp_avg_sq" if group["amsgrad"] else "exp_avg_sq"].to(working_dtype(p))
    return _Block((1 - first) / (1 - first**step), 1, _inverse(squares / (1 - second**step), group))


def _rmsprop(p: Tensor, base: Any, group: Group, state: Any) -> _Block:
    if not state:
        return _Block(0, 0, _ones(p))
    squares = state["square_avg"].to(working_dtype(p))
    if group["centered"]:
        squares = (squares - state["grad_avg"].to(squares.dtype).square()).clamp(min=0)
    momentum = group["momentum"]
    return _Block(1, 1 / (1 - momentum) if momentum < 1 else 1, _inverse(squares, group))


def _soap(p: Tensor, base: OptimisticSOAP, group: Group, state: Any) -> _Block:
    if not state:
        return _Block(0, 0, _ones(p))
    gain, first = base._gain(p, state["step"], group), float(group["betas"][0])
    gains = (
        gain * (1 + group["optimism"]) * (1 - first),
        gain * (1 - first ** max(state["step"], 1)),
    )
    axes, bases = axes_of(p, group, state), state["bases"]

    def rotate(x: Tensor) -> Tensor:
        return kronecker.rotate(axes.arrange(x).to(working_dtype(x)), bases)

    def rotate_back(x: Tensor) -> Tensor:
        x = kronecker.rotate(x.to(working_dtype(p)).reshape(axes.shape), bases, back=True)
        return axes.restore(x * state.get("reached", 1), p)

    return _Block(*gains, _inverse(state["exp_avg_sq"], group), rotate, rotate_back)


_READERS: dict[type, Any] = {SGD: _sgd, Adam: _adam, AdamW: _adam, RMSprop: _rmsprop}


def _reader(base: Optimizer) -> Any:
    """A subclass of torch's may step by any other rule, as Adam's many variants do."""
    return _soap if isinstance(base, OptimisticSOAP) else _READERS.get(type(base))


def check_base(base: Optimizer, reader: str, remedy: str) -> None:
    if _reader(base) is None:
        raise TypeError(
            f"{reader} cannot read the preconditioner of {type(base).__name__}: choose "
            f"SGD, Adam, AdamW, RMSprop or OptimisticSOAP as the base, {remedy}"
        )


def _ones(p: Tensor) -> Tensor:
    return p.new_ones((), dtype=working_dtype(p)).expand(p.shape)


def _inverse(squares: Tensor, group: Group) -> Tensor:
    """Of the base's denominator. It is zero for a tensor whose gradients were all zero."""
    roots = squares.sqrt()
    mean = roots.mean()
    return roots.add_(torch.where(mean > 0, _FLOOR * mean + group["eps"], math.inf)).reciprocal_()
