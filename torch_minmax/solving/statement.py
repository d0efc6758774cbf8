"""From the arguments of ``solve`` to a function of some variables, each in a set of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..constraints import Projection
from ..groups import Group, prepare_group
from ..oracle.derivatives import Field
from .function import groups_of

OUTSIDE_AUTOGRAD = (
    "the field is computed outside autograd, so it has no Jacobian: write it in torch operations, "
    "without NumPy, .detach(), .item(), no_grad or inference_mode, and with create_graph=True on "
    "any autograd.grad"
)


@dataclass(frozen=True)
class Statement:
    """``function`` returns a ``Field`` or the losses of its variables' players."""

    function: Callable[..., Any]
    starts: list[Tensor]
    constraints: list[Projection | None]
    is_field: bool

    def groups(self) -> list[Group]:
        """Parameter groups that hold copies of the starts."""
        variables = [x.detach().clone().requires_grad_() for x in self.starts]
        pairs = zip(groups_of(variables, self.is_field), self.constraints, strict=True)
        return [prepare_group({**group, "constraint": own}, []) for group, own in pairs]


def state(field: Callable[..., Any], start: Any, constraint: Any) -> Statement:
    starts = list(start) if isinstance(start, tuple | list) else [start]
    if not starts or not all(isinstance(x, Tensor) and x.is_floating_point() for x in starts):
        raise TypeError("start is not floating-point: give a float tensor, or a tuple of them")
    if not any(x.numel() for x in starts) or not all(x.isfinite().all() for x in starts):
        raise ValueError("start is empty, or holds NaN or infinity: give a finite starting point")

    def call(*variables: Tensor) -> Any:
        try:
            return field(*variables)
        except RuntimeError as error:
            if "numpy()" in str(error):
                raise RuntimeError(OUTSIDE_AUTOGRAD) from error
            raise

    if isinstance(start, Tensor):
        return Statement(lambda z: _as_field(call(z), start), starts, [constraint], True)
    if len(starts) == 1:
        raise ValueError("start is a tuple of one player: give two or more, or the bare tensor")
    sets = [None] * len(starts) if constraint is None else constraint
    if not isinstance(sets, tuple | list) or len(sets) != len(starts):
        raise ValueError(f"give a tuple of {len(starts)} constraints, with None for a free player")
    return Statement(call, starts, list(sets), False)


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
