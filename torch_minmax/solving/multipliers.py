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
from .function import differentiate
from .statement import Statement


@dataclass(frozen=True)
class LinearConstraints:
    """``matrix @ z = levels`` in the first ``equalities`` rows, and ``<=`` in the rest."""

    matrix: Tensor
    levels: Tensor
    equalities: int

    @classmethod
    def read(cls, statement: Statement, equalities: Any, inequalities: Any) -> "LinearConstraints":
        layout = Layout(statement.groups())
        first = _checked("equalities", equalities, layout)
        second = _checked("inequalities", inequalities, layout)
        return cls(
            torch.cat([first[0], second[0]]), torch.cat([first[1], second[1]]), len(first[1])
        )

    def added_to(self, statement: Statement) -> Statement:
        """The same problem with the multipliers as one more variable."""

        def function(*variables: Tensor) -> Field:
            *own, multipliers = variables
            field = differentiate(statement.function, own, graph=True).field()
            slack = self.levels - self.matrix @ _joined(own).to(self.matrix)
            return Field(torch.cat([field + multipliers @ self.matrix, slack]))

        start = torch.zeros_like(self.levels)
        low = torch.where(torch.arange(len(start)) < self.equalities, -math.inf, 0)
        starts, sets = [*statement.starts, start], [*statement.constraints, Box(low)]
        return Statement(function, starts, sets, True)

    def split(self, multipliers: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """Those of the equalities and of the inequalities, or None where there are none."""
        count = self.equalities
        equal = multipliers[:count] if count else None
        unequal = multipliers[count:] if count < len(self.levels) else None
        return equal, unequal

    def least_violation(self, statement: Statement) -> Statement:
        """A problem that always has a solution, in which the multipliers are the violations."""
        scaled = self._normalised()

        def nothing(*variables: Tensor) -> Field:
            return Field(0 * _joined(variables).to(self.matrix))

        joint = scaled.added_to(replace(statement, function=nothing))

        def function(*variables: Tensor) -> Field:
            value = joint.function(*variables).value
            padding = len(value) - len(self.levels), 0
            return Field(value + torch.nn.functional.pad(variables[-1], padding))

        return replace(joint, function=function)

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
        lengths = torch.linalg.vector_norm(self.matrix.detach(), dim=1)
        lengths = torch.where(lengths > 0, lengths, 1)
        matrix, levels = self.matrix.detach() / lengths[:, None], self.levels.detach() / lengths
        return replace(self, matrix=matrix, levels=levels)


def _joined(pieces: Any) -> Tensor:
    return torch.cat([x.flatten() for x in pieces])


def _tensor(given: Any, layout: Layout) -> Tensor:
    """``torch.as_tensor`` would drop the gradients of tensors in a list."""
    if isinstance(given, list | tuple) and any(isinstance(x, Tensor) for x in tree_leaves(given)):
        return torch.stack([_tensor(x, layout) for x in given])
    return torch.as_tensor(given, dtype=layout.dtype, device=layout.device)


def _checked(name: str, given: Any, layout: Layout) -> tuple[Tensor, Tensor]:
    if given is None:
        given = torch.zeros(0, layout.size), torch.zeros(0)
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"{name} is not a pair: give (A, b), a matrix and a vector")
    matrix, levels = (_tensor(x, layout) for x in given)
    matrix, levels = torch.atleast_2d(matrix.to_dense()), torch.atleast_1d(levels)
    if levels.dim() != 1 or matrix.shape != (len(levels), layout.size):
        raise ValueError(
            f"{name} have A of shape {tuple(matrix.shape)} and b of shape {tuple(levels.shape)}: "
            f"give A a row for each entry of b, and a column each for the {layout.size} variables"
        )
    if not (matrix.isfinite().all() and levels.isfinite().all()):
        raise ValueError(f"{name} hold NaN or infinity: give finite A and b")
    return matrix, levels
