"""Methods that need one evaluation for each step, and so also work without a closure."""

import contextlib
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ...constraints import moved_to
from ...errors import NonFiniteError, check_number
from ...oracle.game import Game
from ...oracle.layout import flat_kind
from ...oracle.remedies import warn
from . import frameworks
from .gradient import GradientMethod
from .optimizer import counts

_WHOLE = 1 - 1e-6  # a sum of weights that is 1 but for rounding


@dataclass
class Pending:
    """The calls to ``backward`` that the next ``step`` will use."""

    fields: dict[int, Tensor] = field(default_factory=dict)  # by the id of a group
    stats: dict[str, Any] = field(default_factory=dict)
    resting: set[int] | None = None  # the players that had no loss in any of the calls
    params: set[Tensor] = field(default_factory=set)  # those that have a direction
    scaler: Any = None
    owed: list[float] = field(default_factory=list)  # weights of the calls not yet averaged
    versions: dict[Tensor, int] = field(default_factory=dict)  # of the gradients that are owed
    caller: int = 0  # the id of the optimiser, or of the wrapper that backward was called on

    def add(self, game: Game, weight: float, stats: dict[str, Any]) -> None:
        assert game.first_field is not None
        for group, span, _ in game.layout.spans:
            part, before = weight * game.first_field[span], self.fields.get(id(group))
            if before is not None and before.shape == part.shape:
                part += moved_to(before, part)  # the players of a call decide where its field lies
            self.fields[id(group)] = part
        self.params.update(game.layout.params[index] for index in game.used)
        totals = {name: x + self.stats.get(name, 0) for name, x in counts(game).items()}
        self.stats = {**stats, **totals}
        self.resting = game.resting if self.resting is None else self.resting & game.resting

    def field_norm(self) -> Tensor:
        dtype, device = flat_kind([*self.fields.values()])
        return vector_norm(torch.cat([x.to(dtype).to(device) for x in self.fields.values()]))

    def times_unscaled(self, optimizer: object) -> int:
        """A GradScaler tells an optimiser from its wrapper, and would unscale for each."""
        states = self.scaler._per_optimizer_states
        keys = {id(optimizer), self.caller} & states.keys()
        return sum(states[key]["stage"].name == "UNSCALED" for key in keys)


class DirectMethod(GradientMethod):
    """A method implements ``_direction``."""

    def _direction(self, game: Game) -> Tensor:
        raise NotImplementedError

    def _uses_jacobian(self) -> bool:
        return not self._linear_in_loss

    def _repeats_closure(self) -> bool:
        return self.param_groups[0].get("sample") == "fresh"

    def _iterate(self, game: Game) -> None:
        self._descend(game, self._direction(game))

    def backward(self, *losses: Any, weight: float = 1.0, scaler: Any = None) -> None:
        """Add the update direction to ``.grad``, for ``step()`` to descend along.

        Args:
            losses: one scalar for a zero-sum game, or one for each player. None rests a player.
            weight: multiplies the direction; use ``1 / n`` to accumulate ``n`` batches.
                Dividing the loss instead would divide ``Jᵀξ`` by ``n²``.
            scaler: a ``torch.amp.GradScaler``. Give the losses unscaled.
        """
        check_number("weight", weight)
        if self._method()._repeats_closure():
            raise self._needs_closure()
        if scaler is not None and not scaler.is_enabled():
            scaler = None
        device = self.param_groups[0]["params"][0].device
        scale = scaler.scale(torch.ones((), device=device)) if scaler else None
        given = losses[0] if len(losses) == 1 and losses[0] is not None else losses
        pending, last_step = self._pending[0] if self._pending else Pending(), dict(self._stats)
        # A direction that is linear in the loss can be averaged once, when the weights reach 1.
        can_wait = self._method()._linear_in_loss and not scaler and self._has_peers()
        local = can_wait and (weight < 1 or bool(pending.owed))
        with self._transaction(losses=given, scale=scale, local=local) as game:
            gradients = self._accumulated(game, weight, scale)
        for p, gradient in gradients.items():
            p.grad = gradient
        self._pending[:] = [pending]
        pending.add(game, weight, self._stats)
        pending.scaler, pending.caller = scaler, id(self)
        if local:
            pending.owed.append(weight)
            pending.versions = {p: p.grad._version for p in pending.params if p.grad is not None}
            if sum(pending.owed) > _WHOLE:
                self._average(pending)
        self._replace_stats(last_step)

    def _accumulated(self, game: Game, weight: float, scale: Tensor | None) -> dict[Tensor, Tensor]:
        """What ``.grad`` is to hold once the weighted direction has been added to it."""
        try:
            with contextlib.nullcontext() if scale is None else frameworks.scaled_backward():
                direction = self._direction(game)
        except NonFiniteError:  # left for step() to refuse, or GradScaler to skip
            direction = torch.full_like(game.position(), torch.nan)
        # A loss that is not finite spoils the direction too, without a wait for the device.
        factor = game.finite.take(direction.device).to(direction.dtype) + weight
        if scale is not None:
            factor = factor * scale.to(factor.device)
        pieces = game.layout.as_gradients(direction * factor)
        added = {game.layout.params[index]: pieces[index] for index in game.used}
        return {p: x if p.grad is None else x.add_(p.grad) for p, x in added.items()}

    def _average(self, pending: Pending) -> None:
        if any(p.grad is None or p.grad._version != then for p, then in pending.versions.items()):
            warn("gradients were changed before the ranks averaged them: let the weights sum to 1")
        with self._transaction(resting=pending.resting, averages=True) as game:
            mean, layout = game.average_gradients(), game.layout
        pieces = layout.as_gradients(mean)
        for index in game.used:
            layout.params[index].grad = pieces[index]
        pending.fields = {id(group): mean[span].clone() for group, span, _ in layout.spans}
        pending.owed.clear()

    @property
    def _step_supports_amp_scaling(self) -> bool:  # type: ignore[override]
        """After ``backward(scaler=...)``, ``.grad`` is like any other, to unscale and to clip."""
        return not (self._pending and self._pending[0].scaler)

    def _step_from_gradients(self, grad_scale: Tensor | None, found_inf: Tensor | None) -> None:
        name = type(self).__name__
        if not self._pending:
            raise RuntimeError(
                f"{name}.step() has no closure and no direction: call opt.step(closure), or "
                "opt.backward(loss) in place of loss.backward() before opt.step()"
            )
        (pending,) = self._pending
        if pending.owed:
            self._average(pending)
        unscaled = pending.times_unscaled(self) if pending.scaler else 1
        if not unscaled:
            raise RuntimeError("the direction is scaled by a GradScaler: call scaler.step(opt)")
        if found_inf is not None and not self._method()._linear_in_loss:
            raise RuntimeError(
                f"{name} cannot undo GradScaler's factor on an already scaled loss: "
                "call opt.backward(loss, scaler=scaler) with the unscaled loss"
            )
        if not all(p.requires_grad for p in pending.params):
            warn(
                "parameters were frozen between backward() and step(), so they will not move: "
                "remove the requires_grad toggles, and give None for a player that should rest"
            )
        self._pending.clear()
        stats = {**pending.stats, "field_norm": pending.field_norm()}
        pending.fields.clear()
        if found_inf is None or not found_inf:
            with self._transaction(resting=pending.resting) as game:
                self._stats.update(stats)
                direction = game.gradients()
                if unscaled > 1:
                    direction = pending.scaler.scale(direction)
                if grad_scale is not None:
                    direction /= grad_scale.to(direction.device)
                if found_inf is not None:  # the field was of a scaled loss
                    stats["field_norm"] = vector_norm(direction)
                self._descend(game, direction)
        self._replace_stats(stats)

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._pending.clear()
        super().zero_grad(set_to_none)
