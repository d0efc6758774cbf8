"""Constraints under a base that rescales its gradient.

Projecting such a base's step settles at the wrong point, or never leaves the start. So the base
gets only the part of the field along which the set lets the parameters move, which is zero just at
a solution.
"""

from torch import Tensor
from torch.linalg import vector_norm
from torch.optim import SGD, Optimizer

from ...constraints import Box, Constraint
from ...groups import Group
from ..optimistic_soap import OptimisticSOAP

_SHORT = 3e-3  # the step that tells which directions a set allows, as a share of the point's length


def is_needed(group: Group, base: Optimizer | None) -> bool:
    """A ``Box`` bears a base that scales each entry by itself. Older states keep their rule."""
    if group.get("projects_plainly") or isinstance(base, SGD | None):
        return False
    return isinstance(base, OptimisticSOAP) or not isinstance(group["constraint"], Box)


def restrict_(field: Tensor, position: Tensor, constraint: Constraint) -> None:
    """Both tensors have the shape in which the constraint sees its group."""
    point = constraint(position)
    length = _SHORT * (vector_norm(point) + _SHORT) / vector_norm(field).clamp(min=1e-30)
    nearest = constraint(outside := point - length * field)
    field.copy_(field.where(outside == nearest, (point - nearest) / length))
