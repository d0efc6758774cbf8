"""A step without a closure: ``backward`` adds directions to ``.grad``, and ``step`` takes them."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ...constraints import moved_to
from ...errors import NonFiniteError
from ...oracle.game import Game
from ...oracle.layout import Layout
from ...oracle.remedies import warn
from .scaling import Scaling, found_inf

if TYPE_CHECKING:
    from .optimizer import MinMaxOptimizer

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

    def backward(self, opt: "MinMaxOptimizer", losses: Any, weight: float, scaler: Any) -> None:
        scaling, last_step = Scaling(scaler, id(opt)), dict(opt._stats)
        scale = scaling.factor(opt._params()[0].device)
        # A direction that is linear in the loss can be averaged once, when the weights reach 1.
        can_wait = not opt._needs().jacobian and not scaler and opt._has_peers()
        local = can_wait and (weight < 1 or bool(self._owed))
        with opt._transaction(losses=losses, scale=scale, local=local) as game:
            try:
                with scaling.backward_pass():
                    direction = opt._direction(game)
            except NonFiniteError:  # left for step() to refuse, or GradScaler to skip
                direction = torch.full_like(game.position(), torch.nan)
            gradients = _added_to_gradients(game, direction, weight, scale)
        for p, gradient in gradients.items():
            p.grad = gradient
        self._add(game, weight, opt._stats)
        self.scaling = scaling
        if local:
            self._owed.append(weight)
            self._versions = {p: p.grad._version for p in self._params if p.grad is not None}
            if sum(self._owed) > _WHOLE:
                self._average(opt)
        opt._replace_stats(last_step)

    def step(self, opt: "MinMaxOptimizer") -> None:
        if self._owed:
            self._average(opt)
        self.scaling.check(opt, linear=not opt._needs().jacobian)
        if not all(p.requires_grad for p in self._params):
            warn(
                "parameters were frozen between backward() and step(), so they will not move: "
                "remove the requires_grad toggles, and give None for a player that should rest"
            )
        fields, scaling, resting, stats = self._fields, self.scaling, self._resting, self.stats
        before = dict(opt._stats)
        self.clear()
        if found_inf(opt):  # the GradScaler's step is skipped
            size = torch.nn.utils.get_total_norm(fields.values())
            return opt._replace_stats({**before, **stats, "field_norm": size})
        with opt._transaction(resting=resting) as game:
            field = _joined(fields, game.layout)
            fields.clear()
            direction = scaling.unscaled(opt, game.gradients())
            if found_inf(opt) is not None:  # the field was of a scaled loss
                field = direction
            opt._stats.update(
                stats, field_norm=vector_norm(field), **game.layout.player_norms(field)
            )
            game.first_field = field if opt._needs().field else None
            del field
            opt._descend(game, direction)
            opt._stats.update({**before, **opt._stats})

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

    def _average(self, opt: "MinMaxOptimizer") -> None:
        if any(p.grad is None or p.grad._version != then for p, then in self._versions.items()):
            warn("gradients were changed before the ranks averaged them: let the weights sum to 1")
        with opt._transaction(resting=self._resting, averages=True) as game:
            mean, layout = game.average_gradients(), game.layout
        pieces = layout.as_gradients(mean)
        for index in game.used:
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
