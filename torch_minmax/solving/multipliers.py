"""Linear equalities and inequalities, by adding their multipliers to the variables.

The field of ``(z, λ)`` is ``(F(z) + Aᵀλ, b − A z)``, which is monotone if ``F`` is. An
inequality's multiplier is held at 0 or above.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from ..constraints import Box
from ..oracle.derivatives import Field
from ..oracle.layout import Layout
from .batches import length, or_one, times
from .function import differentiate
from .statement import Statement


@dataclass(frozen=True)
class LinearConstraints:
    """``matrix @ z = levels`` in the first ``equalities`` rows, and ``<=`` in the rest.

    In a batch, each problem has its own ``levels``, and may have its own ``matrix``.
    """

    matrix: Tensor
    levels: Tensor
    equalities: int

    @classmethod
    def read(cls, statement: Statement, equalities: Any, inequalities: Any) -> "LinearConstraints":
        layout, batch = Layout(statement.groups()), statement.batch
        first = _checked("equalities", equalities, layout, batch)
        second = _checked("inequalities", inequalities, layout, batch)
        shared = first[0].dim() == second[0].dim() == 2
        matrices = [x if shared else x.expand(*batch, -1, -1) for x in (first[0], second[0])]
        levels = torch.cat([x.expand(*batch, -1) for x in (first[1], second[1])], -1)
        return cls(torch.cat(matrices, -2), levels, first[1].shape[-1])

    def __len__(self) -> int:
        return self.levels.shape[-1]

    def one(self, index: int) -> "LinearConstraints":
        matrix = self.matrix if self.matrix.dim() == 2 else self.matrix[index]
        return replace(self, matrix=matrix, levels=self.levels[index])

    def added_to(self, statement: Statement) -> Statement:
        """The same problem with the multipliers as one more variable."""
        if not len(self):
            return statement
        batch = statement.batch
        sizes = [x.numel() // math.prod(batch) for x in statement.starts]

        def function(*variables: Tensor) -> Field:
            *own, multipliers = variables
            if statement.is_field:
                field = statement.function(*own).value.flatten()
            else:
                field = differentiate(statement.function, own, graph=True).field()
            point = torch.cat([x.reshape(*batch, -1) for x in own], -1).to(self.matrix)
            pushes = times(self.matrix.mT, multipliers).split(sizes, -1)
            slack = self.levels - times(self.matrix, point)
            return Field(torch.cat([field + _joined(pushes), slack.flatten()]))

        low = torch.where(torch.arange(len(self)) < self.equalities, -math.inf, 0)
        starts = [*statement.starts, torch.zeros_like(self.levels)]
        sets = [*statement.constraints, Box(low)]
        calls, finite = statement.calls, statement.finite
        return Statement(function, starts, sets, True, batch, calls, len(self), finite)

    def split(self, multipliers: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """Those of the equalities and of the inequalities, or None where there are none."""
        count = self.equalities
        equal = multipliers[..., :count] if count else None
        unequal = multipliers[..., count:] if count < len(self) else None
        return equal, unequal

    def least_violation(self, statement: Statement) -> Statement:
        """A problem that always has a solution, in which the multipliers are the violations."""
        scaled = self._normalised()

        def nothing(*variables: Tensor) -> Field:
            return Field(0 * _joined(variables).to(self.matrix))

        joint = scaled.added_to(replace(statement, function=nothing))

        def function(*variables: Tensor) -> Field:
            value = joint.function(*variables).value
            padding = len(value) - len(self), 0
            return Field(value + torch.nn.functional.pad(variables[-1], padding))

        return replace(joint, function=function, calls=1, multipliers=0)  # they are not prices

    def violated(self, pieces: list[Tensor]) -> list[str]:
        """The constraints that a point misses by more than rounding could explain."""
        scaled = self._normalised()
        point = _joined(pieces).to(scaled.matrix)
        excess = scaled.matrix @ point - scaled.levels
        excess[: self.equalities].abs_()
        share = math.sqrt(torch.finfo(point.dtype).eps)
        size = scaled.matrix.abs() @ (point.abs() + share * point.abs().max()) + scaled.levels.abs()
        rows = (excess > share * size).nonzero()[:, 0].tolist()
        count = self.equalities
        return [f"equality {i}" if i < count else f"inequality {i - count}" for i in rows]

    def _normalised(self) -> "LinearConstraints":
        matrix, levels = self.matrix.detach(), self.levels.detach()
        lengths = or_one(length(matrix))
        return replace(self, matrix=matrix / lengths, levels=levels / lengths[:, 0])


def _joined(pieces: Any) -> Tensor:
    return torch.cat([x.flatten() for x in pieces])


def _tensor(given: Any, layout: Layout) -> Tensor:
    """``torch.as_tensor`` would drop the gradients of tensors in a list."""
    if isinstance(given, list | tuple) and any(isinstance(x, Tensor) for x in tree_leaves(given)):
        return torch.stack([_tensor(x, layout) for x in given])
    return torch.as_tensor(given, dtype=layout.dtype, device=layout.device)


def _checked(
    name: str, given: Any, layout: Layout, batch: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    size = layout.size // math.prod(batch)
    if given is None:
        given = torch.zeros(0, size), torch.zeros(0)
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"{name} is not a pair: give (A, b), a matrix and a vector")
    matrix, levels = (_tensor(x, layout) for x in given)
    matrix, levels = torch.atleast_2d(matrix.to_dense()), torch.atleast_1d(levels)
    fronts = {matrix.shape[:-2], levels.shape[:-1]}
    if matrix.shape[-2:] != (levels.shape[-1], size) or not fronts <= {(), batch}:
        raise ValueError(
            f"{name} have A of shape {tuple(matrix.shape)} and b of shape {tuple(levels.shape)}: "
            f"give A a row for each entry of b, and a column each for the {size} variables"
            + (f". Either may have the batch's {batch[0]} as a first dimension" if batch else "")
        )
    if name == "inequalities" and (unlimited := levels == math.inf).any():
        matrix, levels = (
            matrix.where(~unlimited[..., None], 0),
            levels.where(~unlimited, 1),
        )  # 0 <= 1
    # In a batch, a problem's own fault shows in its status.
    own = [x for x, dims in ((matrix, 2), (levels, 1)) if x.dim() == dims]
    if not all(x.isfinite().all() for x in own):
        raise ValueError(f"{name} hold NaN or infinity: give finite A and b")
    return matrix, levels
