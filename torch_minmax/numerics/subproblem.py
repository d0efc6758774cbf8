"""The regularised Taylor subproblem that all Newton-type methods share, and who solves it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from .domain import Domain
from .semismooth import Semismooth
from .shifted import DenseShifted, KrylovShifted
from .taylor_model import Step, TaylorModel, norm


class Subproblem(Protocol):
    def solve(self, weight: float, tolerance: float) -> Step:
        """Solve the variational inequality of ``Taylor(d) + weight ‖d‖^(order−1) d``.

        The Taylor model has degree ``order − 1``. ``tolerance`` is the residual to aim for, as a
        fraction of the regulariser's norm. The step reports the residual that was reached.
        """


@dataclass(frozen=True)
class _Projected:
    """A constant model, for which one projected step is exact."""

    model: TaylorModel
    domain: Domain

    def solve(self, weight: float, tolerance: float) -> Step:
        centre, field = self.model.point, self.model.value
        outside = centre - field / weight
        point = self.domain.project(outside)
        normal = weight * (outside - point)
        noise = self.model.epsilon * (norm(field) + weight * norm(centre))
        return Step(point, point - centre, weight, normal, 0.0, noise, -normal)


@dataclass(frozen=True)
class _AtSolution:
    model: TaylorModel

    def solve(self, weight: float, tolerance: float) -> Step:
        field = self.model.value
        return Step(self.model.point, torch.zeros_like(field), 0.0, 0.0, 0.0, norm(field))


def subproblem(
    model: TaylorModel,
    order: int,
    domain: Domain,
    *,
    dense_limit: int,
    max_products: int | None,
    blocks: Sequence[Tensor] = (),
) -> Subproblem:
    """Choose the solver. ``blocks`` are 0/1 masks that each get their own regulariser."""
    # Below this size the squares inside a norm underflow.
    if norm(model.value) < 1e3 * math.sqrt(torch.finfo(model.value.dtype).tiny):
        return _AtSolution(model)
    if order == 1:
        return _Projected(model, domain)
    dense = len(model.value) <= dense_limit
    if order == 3 or domain.constrained or len(blocks) > 1:
        return Semismooth(model, order, domain, dense=dense, limit=max_products, blocks=blocks)
    return DenseShifted(model) if dense else KrylovShifted(model, max_products)
