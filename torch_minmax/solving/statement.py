"""From the arguments of ``solve`` to a function of some variables, each in a set of its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..constraints import Projection
from ..groups import Group, prepare_group
from ..oracle.derivatives import Field
from .batches import every, for_each, for_one, replaced
from .function import groups_of

OUTSIDE_AUTOGRAD = (
    "the field is computed outside autograd, so it has no Jacobian: write it in torch operations, "
    "without NumPy, .detach(), .item(), no_grad or inference_mode, and with create_graph=True on "
    "any autograd.grad"
)
_BAD_START = "start is empty, or holds NaN or infinity: give a finite starting point"


@dataclass(frozen=True)
class Statement:
    """``function`` returns a ``Field`` or the losses of its variables' players.

    Attributes:
        batch: ``(count,)`` if the starts' first dimension indexes independent problems.
        calls: how many problems one call of ``function`` computes, whether or not they are wanted.
        multipliers: how many of a problem's variables, the last, are those of linear constraints.
        finite: in a batch, flags the problems whose start was finite. The others have borrowed one.
    """

    function: Callable[..., Any]
    starts: list[Tensor]
    constraints: list[Projection | None]
    is_field: bool
    batch: tuple[int, ...] = ()
    calls: int = 1
    multipliers: int = 0
    finite: Tensor | None = None

    def groups(self) -> list[Group]:
        """Parameter groups that hold copies of the starts."""
        variables = [x.detach().clone().requires_grad_() for x in self.starts]
        pairs = zip(groups_of(variables, self.is_field), self.constraints, strict=True)
        return [prepare_group({**group, "constraint": own}, []) for group, own in pairs]

    def one(self, index: int) -> "Statement":
        """One problem of the batch. The function still needs the others, so they stay as given."""
        pairs = [*zip(self.constraints, self.starts, strict=True)]
        held = [x.detach() if own is None else own(x.detach()).detach() for own, x in pairs]

        def function(*variables: Tensor) -> Any:
            whole = (replaced(x, index, own) for x, own in zip(held, variables, strict=True))
            returned = self.function(*whole)
            return Field(returned.value[index]) if self.is_field else returned

        sets, starts = [for_one(own, x, index) for own, x in pairs], [x[index] for x in self.starts]
        return Statement(function, starts, sets, self.is_field, (), self.calls)


def state(field: Callable[..., Any], start: Any, constraint: Any, batch: bool) -> Statement:
    starts = list(start) if isinstance(start, tuple | list) else [start]
    if not starts or not all(isinstance(x, Tensor) and x.is_floating_point() for x in starts):
        raise TypeError("start is not floating-point: give a float tensor, or a tuple of them")
    if not any(x.numel() for x in starts) or not (batch or all(x.isfinite().all() for x in starts)):
        raise ValueError(_BAD_START)

    def call(*variables: Tensor) -> Any:
        try:
            return field(*variables)
        except RuntimeError as error:
            if "numpy()" in str(error):
                raise RuntimeError(OUTSIDE_AUTOGRAD) from error
            raise

    def total(loss: Tensor) -> Tensor:
        """A batch's may come as one for each problem."""
        loss = loss.sum() if loss.shape == starts[0].shape[:1] else loss.clone()
        loss.detach().nan_to_num_()  # only its gradient counts, and one NaN would stop them all
        return loss

    def losses(*variables: Tensor) -> Any:
        return tree_map_only(Tensor, total, call(*variables))

    if isinstance(start, Tensor):
        found = Statement(lambda z: _as_field(call(z), starts[0]), starts, [constraint], True)
    elif len(starts) == 1:
        raise ValueError("start is a tuple of one player: give two or more, or the bare tensor")
    else:
        sets = [None] * len(starts) if constraint is None else constraint
        if not isinstance(sets, tuple | list) or len(sets) != len(starts):
            raise ValueError(
                f"give a tuple of {len(starts)} constraints, with None for a free player"
            )
        found = Statement(losses if batch else call, starts, list(sets), False)
    return _as_batch(found) if batch else found


def _as_batch(given: Statement) -> Statement:
    batch = tuple(given.starts[0].shape[:1])
    if not batch or any(x.shape[:1] != batch for x in given.starts):
        shapes = ", ".join(str(tuple(x.shape)) for x in given.starts)
        raise ValueError(
            f"start has shape {shapes}: with batch=True, give each start the same first "
            "dimension, which counts the problems"
        )
    finite = every(torch.cat([x.isfinite().reshape(*batch, -1) for x in given.starts], 1))
    if not finite.any():
        raise ValueError(_BAD_START)
    rows = torch.arange(len(finite), device=finite.device).where(
        finite[:, 0], finite.int().argmax()
    )
    starts = [x[rows] for x in given.starts]
    sets = [*map(for_each, given.constraints, starts)]
    return replace(
        given, starts=starts, constraints=sets, batch=batch, calls=batch[0], finite=finite
    )


def _as_field(value: Any, start: Tensor) -> Field:
    if hasattr(value, "__array__") and not isinstance(value, Tensor):
        raise ValueError(OUTSIDE_AUTOGRAD)
    if not isinstance(value, Tensor) or value.shape != start.shape:
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(
            f"the field returned {found}: return a tensor of shape {tuple(start.shape)}, "
            "or give start as a tuple of players to solve a saddle problem"
        )
    return Field(value.to(start))
