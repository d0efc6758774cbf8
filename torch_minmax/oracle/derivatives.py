"""The field and its derivatives on one rank, by exact reverse-mode differentiation."""

import warnings
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .decompositions import make_exact
from .graph import nodes_of
from .layout import Layout
from .remedies import explain
from .snapshot import Snapshot

# One tensor per parameter. None is a zero that autograd never had to compute.
Pieces = Sequence[Tensor | None]
# Autograd would cast its results to a loss's subclass of Tensor, which would reach the state.
_without_subclasses = torch._C.DisableTorchFunctionSubclass


class Field(NamedTuple):
    """What a closure returns in place of a loss when the problem is given by its field."""

    value: Tensor  # shaped as the one variable, or flat if there are several


def _pull_back(
    outputs: Pieces, vectors: Pieces, inputs: Pieces, *, keep: bool = True, graph: bool = False
) -> Pieces:
    """``Σ vectorᵀ ∂output/∂input``. Constant outputs and absent pieces are left out."""
    pairs = [
        (output, vector)
        for output, vector in zip(outputs, vectors, strict=True)
        if output is not None and vector is not None and output.requires_grad
    ]
    wanted = [tensor for tensor in inputs if tensor is not None]
    if not pairs or not wanted:
        return [None] * len(inputs)
    try:
        found = iter(
            torch.autograd.grad(
                [output for output, _ in pairs],
                wanted,
                [vector for _, vector in pairs],
                retain_graph=keep or graph,
                create_graph=graph,
                allow_unused=True,
            )
        )
    except RuntimeError as error:
        if (clearer := explain(error)) is None:
            raise
        raise clearer from error
    return [None if tensor is None else next(found) for tensor in inputs]


class Derivatives:
    """The players' own gradients, and with ``graph`` their derivatives.

    In a zero-sum game the field is ``S ∇g``, where ``S`` negates the second player, and the
    Hessian is symmetric. So ``J v = S ∇²g v`` and ``Jᵀ v = ∇²g S v``, one backward pass each.
    Otherwise ``J v`` comes from differentiating ``Jᵀ u`` with respect to ``u``.

    Args:
        scale: a loss scale. Every backward pass runs scaled, and every result is unscaled.
        whole: take each loss's gradient for all players. A player's rows of ``J v`` are then a
            Hessian-vector product of its loss. That needs less preparation than differentiating
            ``Jᵀ u``, and each product costs a little more.

    Attributes:
        reached: indices of the parameters for which some result was not a structural zero.
    """

    def __init__(
        self,
        losses: Sequence[Tensor] | Field,
        layout: Layout,
        *,
        graph: bool,
        scale: Tensor | None = None,
        whole: bool = False,
    ) -> None:
        self.layout, self._scale = layout, scale
        self.reached: set[int] = set()
        self._hooks = [p._backward_hooks for p in layout.params if graph and p._backward_hooks]
        self.zero_sum = not isinstance(losses, Field) and len(losses) == 1
        self._whole: dict[int, Pieces] = {}  # by player
        self.gradients: Pieces
        if isinstance(losses, Field):
            with torch.enable_grad():
                self.gradients = layout.unflatten(losses.value.flatten(), in_vmap=True)
        else:
            with _without_subclasses():
                self.gradients = self._own(losses, graph, whole and not self._hooks)

    def _own(self, losses: Sequence[Tensor], graph: bool, whole: bool) -> Pieces:
        params, active = self.layout.params, self.layout.active_players
        if self._scale is not None:
            losses = [x if x is None else x * self._scale.to(x.device) for x in losses]
        if self.zero_sum:
            return _pull_back(losses, [torch.ones_like(losses[0])], params, keep=False, graph=graph)
        by_player = {
            player: _pull_back(
                [losses[player]],
                [torch.ones_like(losses[player])],
                params if whole else self._only(params, [player]),
                keep=player != active[-1],
                graph=graph,
            )
            for player in active
        }
        self._whole = by_player if whole else {}
        return [by_player[owner][i] for i, owner in enumerate(self.layout.owners)]

    def field(self) -> Tensor:
        return self._flat(self.gradients, flip=self.zero_sum)

    def hamiltonian_gradient(self) -> Tensor:
        """``Jᵀξ`` of this rank's unscaled loss. It copies nothing, and frees the graph."""
        vectors = [None if x is None else x.detach().to_dense() for x in self.gradients]
        pieces = self._again(self.gradients, vectors, self.layout.params, keep=False)
        return self._flat(pieces, flip=False)

    def transposed(self, rows: Tensor, *, keep: bool = True) -> Tensor:
        """``Jᵀ u`` for one vector or each row. ``keep=False`` frees the graph as it goes."""
        if self.zero_sum:
            rows = self.layout.flip_(rows.clone())
        return self._apply(self.gradients, rows, self.layout.params, keep=keep)

    def product(
        self,
        rows: Tensor,
        source: Collection[int] | None = None,
        target: Collection[int] | None = None,
    ) -> Tensor:
        """``J u``, or the block of it from the ``source`` players to the ``target`` players."""
        if self._whole and source is target is None and rows.dim() == 1:
            vectors, params = self.layout.unflatten(rows), self.layout.params
            by_player = {
                player: self._again(gradient, vectors, self._only(params, [player]))
                for player, gradient in self._whole.items()
            }
            pieces = [by_player[owner][i] for i, owner in enumerate(self.layout.owners)]
            return self._flat(pieces, flip=False)
        outputs, inputs = self._linear
        return self._apply(
            self._only(outputs, source), rows, self._only(inputs, target), flip=self.zero_sum
        )

    def product_with_graph(self, direction: Tensor) -> Pieces:
        """``J direction``, from which ``curvature`` takes second derivatives."""
        vectors = self.layout.unflatten(direction)
        make_exact(nodes_of(self._linear[0]))
        return self._again(self._linear[0], vectors, self.layout.params, graph=True)

    def curvature(self, product: Pieces, rows: Tensor) -> Tensor:
        """``∇²F[direction, u]``, given ``product_with_graph(direction)``."""
        return self._apply(product, rows, self._linear[1], flip=self.zero_sum)

    @cached_property
    def _linear(self) -> tuple[Pieces, Pieces]:
        """Outputs and inputs between which pulling a vector back applies ``J``, up to ``S``."""
        if self.zero_sum and not self._hooks:  # a hook breaks the symmetry
            return self.gradients, self.layout.params
        make_exact(nodes_of(self.gradients))
        probes = [torch.zeros_like(p, requires_grad=True) for p in self.layout.params]
        return self._again(self.gradients, probes, self.layout.params, graph=True), probes

    def _again(self, outputs: Pieces, vectors: Pieces, inputs: Pieces, **options: bool) -> Pieces:
        """A parameter's hook is part of the field, so it must not act on the products as well."""
        hooks = Snapshot()
        try:
            for table in self._hooks:
                hooks.add_shallow(table)
                table.clear()
            with _without_subclasses():
                return _pull_back(outputs, vectors, inputs, **options)
        finally:
            hooks.restore()

    def _only(self, pieces: Pieces, players: Collection[int] | None) -> Pieces:
        if players is None:
            return pieces
        owners = self.layout.owners
        return [x if owner in players else None for x, owner in zip(pieces, owners, strict=True)]

    def _apply(
        self,
        outputs: Pieces,
        rows: Tensor,
        inputs: Pieces,
        *,
        keep: bool = True,
        flip: bool = False,
    ) -> Tensor:
        def one(row: Tensor, in_vmap: bool = False) -> Tensor:
            vectors = self.layout.unflatten(row, in_vmap=in_vmap)
            pieces = self._again(outputs, vectors, inputs, keep=keep)
            return self._flat(pieces, flip=flip, in_vmap=in_vmap)

        if rows.dim() == 1:
            return one(rows)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", message="There is a performance drop")
                return torch.vmap(one)(rows, in_vmap=True).contiguous()
        except RuntimeError:
            # Some backward passes cannot be vectorised. A real fault recurs on the first row.
            return torch.stack([one(row) for row in rows])

    def _flat(self, pieces: Pieces, *, flip: bool, in_vmap: bool = False) -> Tensor:
        self.reached.update(index for index, piece in enumerate(pieces) if piece is not None)
        flat = self.layout.flatten(pieces, in_vmap=in_vmap)
        if self._scale is not None:
            flat /= self._scale.to(flat.device)
        return self.layout.flip_(flat) if flip else flat
