"""A step without a closure: ``backward`` adds directions to ``.grad``, and ``step`` takes them."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ...constraints import moved_to
from ...errors import NonFiniteError
from ...oracle.game import Game
from ...oracle.layout import Layout
from ...oracle.remedies import refuse
from .scaling import Scaling, found_inf
from .step import Step

Transaction = Callable[..., AbstractContextManager[Step]]

_WHOLE = 1 - 1e-6  # a sum of weights that is 1 but for rounding


class Accumulator:
    """The calls to ``backward`` that the next ``step`` will use."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.stats: dict[str, Any] = {}  # empty until the first call
        self.scaling = Scaling()
        self._fields: dict[int, Tensor] = {}  # by the id of a group
        self._resting: set[int] | None = None  # the players that had no loss in any of the calls
        self._params: set[Tensor] = set()  # those that have a direction
        self._owed: list[float] = []  # weights of the calls that the ranks have not yet averaged
        self._versions: dict[Tensor, int] = {}  # of the gradients that are owed

    def backward(
        self,
        transaction: Transaction,
        find_direction: Callable[[Step], Tensor],
        losses: Any,
        weight: float,
        scaling: Scaling,
        can_wait: bool,
    ) -> None:
        """``can_wait`` lets the ranks average only once, when the weights reach 1."""
        local = can_wait and (weight < 1 or bool(self._owed))
        with transaction(losses=losses, scale=scaling.scale, local=local) as step:
            try:
                with scaling.backward_pass():
                    direction = find_direction(step)
            except NonFiniteError:  # left for step() to refuse, or GradScaler to skip
                direction = torch.full_like(step.game.position(), torch.nan)
            gradients = _added_to_gradients(step.game, direction, weight, scaling.scale)
        for p, gradient in gradients.items():
            p.grad = gradient
        self._add(step.game, weight, step.stats)
        self.scaling = scaling
        if local:
            self._owed.append(weight)
            self._versions = {p: p.grad._version for p in self._params if p.grad is not None}
            if sum(self._owed) > _WHOLE:
                self._average(transaction)

    def step(
        self,
        transaction: Transaction,
        descend: Callable[[Step, Tensor], None],
        optimizer: object,
        is_linear: bool,
    ) -> dict[str, Any]:
        """Returns the stats. A GradScaler leaves its findings on ``optimizer``."""
        if self._owed:
            self._average(transaction)
        self.scaling.check(optimizer, is_linear)
        if not all(p.requires_grad for p in self._params):
            refuse(
                "parameters were frozen between backward() and step(), so they will not move: "
                "remove the requires_grad toggles, and give None for a player that should rest"
            )
        fields, scaling, resting, stats = self._fields, self.scaling, self._resting, self.stats
        self.clear()
        if found_inf(optimizer):  # the GradScaler's step is skipped
            return {**stats, "field_norm": torch.nn.utils.get_total_norm(fields.values())}
        with transaction(resting=resting) as step:
            game = step.game
            field = _joined(fields, game.layout)
            fields.clear()
            direction = scaling.unscaled(optimizer, game.gradients())
            if found_inf(optimizer) is not None:  # the field was of a scaled loss
                field = direction
            norms = {"field_norm": vector_norm(field), **game.layout.player_norms(field)}
            step.stats.update(stats, **norms)
            game.player_norms = norms
            game.first_field = None if is_linear else field
            del field
            descend(step, direction)
        return step.stats

    def _add(self, game: Game, weight: float, stats: dict[str, Any]) -> None:
        assert game.first_field is not None
        for group, span, _ in game.layout.spans:
            part, before = weight * game.first_field[span], self._fields.get(id(group))
            if before is not None and before.shape == part.shape:
                part += moved_to(before, part)  # the players of a call decide where its field lies
            self._fields[id(group)] = part
        self._params.update(game.layout.params[index] for index in game.used)
        totals = {name: x + self.stats.get(name, 0) for name, x in game.counts().items()}
        self.stats = {**stats, **totals}
        self._resting = game.resting if self._resting is None else self._resting & game.resting

    def _average(self, transaction: Transaction) -> None:
        with transaction(resting=self._resting, averages=True) as step:
            if any(p.grad is None or p.grad._version != x for p, x in self._versions.items()):
                refuse("gradients changed before the ranks averaged them: let the weights sum to 1")
            mean, layout = step.game.average_gradients(), step.game.layout
        pieces = layout.as_gradients(mean)
        for index in step.game.used:
            layout.params[index].grad = pieces[index]
        self._fields = {id(group): mean[span].clone() for group, span, _ in layout.spans}
        self._owed.clear()


def _joined(fields: dict[int, Tensor], layout: Layout) -> Tensor:
    """With zeros for a group that was changed after its ``backward``."""
    flat = torch.zeros(layout.size, dtype=layout.dtype, device=layout.device)
    for group, span, _ in layout.spans:
        if len(fields.get(id(group), ())) == span.stop - span.start:
            flat[span] = moved_to(fields[id(group)], flat)
    return flat


def _added_to_gradients(
    game: Game, direction: Tensor, weight: float, scale: Tensor | None
) -> dict[Tensor, Tensor]:
    """What ``.grad`` is to hold once the weighted direction has been added to it."""
    # A loss that is not finite spoils the direction too, without a wait for the device.
    factor = game.finite.take(direction.device).to(direction.dtype) + weight
    if scale is not None:
        factor = factor * scale.to(factor.device)
    pieces = game.layout.as_gradients(direction * factor)
    added = {game.layout.params[index]: pieces[index] for index in game.used}
    return {p: x if p.grad is None else x.add_(p.grad) for p, x in added.items()}
