"""What step the bases would take for a given vector, were their second moments held fixed."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._utils import _flatten_dense_tensors, _unflatten_dense_tensors
from torch.optim import SGD, Adam, AdamW, Optimizer, RMSprop

from ...groups import Group, rate
from ...numerics.segments import scale_, spread
from ...oracle.layout import Layout
from ..optimistic_soap import OptimisticSOAP
from ..soap.plan import Plan
from ..soap.state import working_dtype
from .adapter import State, bound

# The share of a tensor's mean denominator that is added to each. An entry with hardly any
# gradient so far would otherwise get a huge weight.
_FLOOR = 0.01


class _Block(NamedTuple):
    """Parameters whose step is their gradient times ``diagonal``, once both are rotated."""

    params: Sequence[Tensor]
    diagonal: Tensor
    plan: Plan | None = None  # which rotates them

    def rotate(self, pieces: Sequence[Tensor]) -> Tensor:
        if self.plan is None:
            return _flatten_dense_tensors(pieces)
        return self.plan.rotate(self.plan.gather(pieces))

    def rotate_back(self, flat: Tensor) -> Sequence[Tensor]:
        if self.plan is None:
            return _unflatten_dense_tensors(flat, self.params)
        return self.plan.scatter(self.plan.mask_(self.plan.rotate_back(flat)))


class Metric:
    """``S``, where ``K = S Sᵀ`` is the change in the bases' step for a change in the gradient.

    For plain SGD, ``K`` is ``lr``. For Adam it is ``lr (1 − β₁) / √v``, with the bias corrections.
    With ``steady``, ``S Sᵀ`` is ``M``, which gives the step for a gradient that has stayed the
    same: for Adam ``lr / √v``. ``Sᵀ x`` has its entries in an order of its own. Nothing here
    changes a base's state.
    """

    def __init__(
        self, layout: Layout, shares: Mapping[Any, list[Group]], state: State, steady: bool
    ) -> None:
        self._layout, self._blocks, moving = layout, list[_Block](), set(layout.params)
        for base, groups in shares.items():
            if base is not None:  # the setting that needs this may have been written later
                check_base(base, "this method", "or remove 'brake' and 'damping' from the groups")
            if isinstance(base, OptimisticSOAP):
                with bound(base, groups, state):
                    self._blocks += _soap(base, {p for p in moving if state.get(p)}, steady)
            else:
                self._blocks += _diagonal(base, groups, state, moving, steady)
        # No gradient has reached these.
        for p in moving.difference(*(block.params for block in self._blocks)):
            self._blocks.append(_Block([p], p.new_zeros(p.numel(), dtype=working_dtype(p))))
        place = {p: index for index, p in enumerate(layout.params)}
        self._blocks.sort(key=lambda block: place[block.params[0]])  # a set has no fixed order
        self._scales = self._joined([block.diagonal for block in self._blocks]).sqrt_()

    def apply(self, y: Tensor) -> Tensor:
        """``S y``."""
        parts = (self._scales * y).split([len(block.diagonal) for block in self._blocks])
        pieces: dict[Tensor, Tensor] = {}
        for block, part in zip(self._blocks, parts, strict=True):
            own = block.rotate_back(part.to(block.diagonal))
            pieces.update(zip(block.params, own, strict=True))
        return self._layout.flatten([pieces[p] for p in self._layout.params])

    def transposed(self, x: Tensor) -> Tensor:
        """``Sᵀ x``."""
        return self._rotated(x) * self._scales

    def norm(self, x: Tensor) -> Tensor:
        """``‖Sᵀ x‖``, in which entries count by how far the base would move them."""
        return torch.linalg.vector_norm(self.transposed(x))

    def solve(self, x: Tensor) -> Tensor:
        """``S⁻¹ x``, with zeros where ``S`` has them, as at a rate of 0."""
        return torch.where(self._scales > 0, self._rotated(x) / self._scales, 0)

    def _rotated(self, x: Tensor) -> Tensor:
        pieces = dict(zip(self._layout.params, self._layout.pieces(x), strict=True))
        return self._joined([x.rotate([pieces[p] for p in x.params]) for x in self._blocks])

    def _joined(self, parts: Sequence[Tensor]) -> Tensor:
        parts = [x.to(self._layout.dtype).to(self._layout.device) for x in parts]
        return parts[0] if len(parts) == 1 else torch.cat(parts)


def check_base(base: Optimizer, reader: str, remedy: str) -> None:
    """A subclass of torch's may step by any other rule, as Adam's many variants do."""
    if type(base) not in _READERS and not isinstance(base, OptimisticSOAP):
        raise TypeError(
            f"{reader} cannot read the preconditioner of {type(base).__name__}: choose "
            f"SGD, Adam, AdamW, RMSprop or OptimisticSOAP as the base, {remedy}"
        )


def _soap(base: OptimisticSOAP, params: set[Tensor], steady: bool) -> Iterator[_Block]:
    for plan, members in base._plans_of(params):
        group, step = members[0].group, members[0].state["step"]
        first = float(group["betas"][0])
        gain = 1 - first ** max(step, 1) if steady else (1 + group["optimism"]) * (1 - first)
        gain *= base._gain(step, group)
        gains = [rate(x.group) * (gain * base._share(x.axes, x.group)) for x in members]
        diagonal = _inverse(plan.moments["exp_avg_sq"], plan.sizes, group["eps"])
        scale_(diagonal.split(plan.sizes), gains)
        yield _Block(plan.params, diagonal, plan)


class _Reading(NamedTuple):
    """One parameter's step at a rate of 1 is a gain over the root of ``squares``, if it has any."""

    gain: Any  # for a change in this step's gradient
    steady_gain: Any  # for a gradient that has stayed the same
    squares: Tensor | None = None


def _diagonal(
    base: Optimizer | None, groups: list[Group], state: State, moving: set[Tensor], steady: bool
) -> Iterator[_Block]:
    read = _READERS[type(base)] if base else lambda *_: _Reading(1, 1)
    for group in groups:
        alike: dict[Any, dict[Tensor, _Reading]] = {}
        for p in group["params"]:
            if p in moving and (reading := read(p, group, state.get(p))):
                alike.setdefault((p.device, working_dtype(p)), {})[p] = reading
        for (device, dtype), readings in alike.items():
            sizes = [p.numel() for p in readings]
            if squares := [x.squares for x in readings.values() if x.squares is not None]:
                diagonal = _inverse(_flatten_dense_tensors(squares), sizes, group["eps"])
            else:
                diagonal = torch.ones(sum(sizes), dtype=dtype, device=device)
            lr = rate(group)
            gains = [lr * (x.steady_gain if steady else x.gain) for x in readings.values()]
            scale_(diagonal.split(sizes), gains)
            yield _Block([*readings], diagonal)


def _sgd(p: Tensor, group: Group, state: Any) -> _Reading:
    momentum = group["momentum"]
    share = 1 - group["dampening"] if momentum else 1
    gain = share + momentum * group["nesterov"]
    return _Reading(gain, share / (1 - momentum) if momentum < 1 else gain)


def _adam(p: Tensor, group: Group, state: Any) -> _Reading | None:
    if not state:
        return None
    step = state["step"] if not state["step"].is_cpu else float(state["step"])
    first, second = group["betas"]
    squares = state["max_exp_avg_sq" if group["amsgrad"] else "exp_avg_sq"].to(working_dtype(p))
    return _Reading((1 - first) / (1 - first**step), 1, squares / (1 - second**step))


def _rmsprop(p: Tensor, group: Group, state: Any) -> _Reading | None:
    if not state:
        return None
    squares = state["square_avg"].to(working_dtype(p))
    if group["centered"]:
        squares = (squares - state["grad_avg"].to(squares.dtype).square()).clamp(min=0)
    momentum = group["momentum"]
    return _Reading(1, 1 / (1 - momentum) if momentum < 1 else 1, squares)


_READERS: dict[type, Callable[..., _Reading | None]] = {
    SGD: _sgd,
    Adam: _adam,
    AdamW: _adam,
    RMSprop: _rmsprop,
}


def _inverse(squares: Tensor, sizes: list[int], eps: float) -> Tensor:
    """Of the base's denominator. It is zero for a tensor whose gradients were all zero."""
    roots = squares.sqrt()
    sums = torch._foreach_norm(roots.split(sizes), 1)
    means = torch.stack(torch._foreach_div(sums, [max(size, 1) for size in sizes]))
    floors = torch.where(means > 0, _FLOOR * means + eps, math.inf)
    return roots.add_(spread(floors, sizes)).reciprocal_()
