"""One evaluation of the game, as the optimisers see it."""

from collections.abc import Callable, Collection
from functools import cache

import torch
from torch import Tensor

from ..numerics.taylor_model import Operator, TaylorModel, identity
from .derivatives import Derivatives

# Batched products hold this many copies of the activations at once.
_CHUNK = 512


class Evaluation:
    """The field ``value`` at a point, and products with its Jacobian if those were asked for.

    ``run(compute, count)`` carries out ``count`` products: it returns the parameters to the
    point, averages over the ranks, and counts.
    """

    def __init__(
        self,
        value: Tensor,
        derivatives: Derivatives | None = None,
        run: Callable[[Callable[[], Tensor], int], Tensor] = lambda compute, _: compute(),
    ) -> None:
        self.value, self._derivatives, self._run = value, derivatives, run

    @property
    def _own(self) -> Derivatives:
        assert self._derivatives is not None, "evaluated without derivatives=True"
        return self._derivatives

    def transposed(self, rows: Tensor, *, last: bool = False) -> Tensor:
        """``Jᵀ u`` for one vector or each row. ``last`` frees the graph after a single product."""
        return self._each(lambda chunk: self._own.transposed(chunk, keep=not last), rows)

    def product(
        self,
        rows: Tensor,
        source: Collection[int] | None = None,
        target: Collection[int] | None = None,
    ) -> Tensor:
        """``J u`` for one vector or each row, optionally between some players only."""
        return self._each(lambda chunk: self._own.product(chunk, source, target), rows)

    def model(self, point: Tensor, epsilon: float) -> TaylorModel:
        matrix = cache(lambda: self.transposed(identity(self.value)))
        return TaylorModel(point, self.value, self.product, matrix, self._curvature, epsilon)

    def _curvature(self, direction: Tensor) -> Operator:
        graph = cache(lambda: self._own.product_with_graph(direction))
        return lambda rows: self._each(lambda chunk: self._own.curvature(graph(), chunk), rows)

    def _each(self, operator: Operator, rows: Tensor) -> Tensor:
        if rows.dim() == 1:
            return self._run(lambda: operator(rows), 1)
        if len(rows) <= _CHUNK:
            return self._run(lambda: operator(rows), len(rows))
        return torch.cat([self._each(operator, chunk) for chunk in rows.split(_CHUNK)])
