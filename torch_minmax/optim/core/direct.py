"""Methods that need one evaluation for each step, and so also work without a closure."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...errors import NonFiniteError, check_number
from ...oracle.game import Game
from .gradient import GradientMethod
from .optimizer import counts


@dataclass
class _Pending:
    """The calls to ``backward`` that the next ``step`` will use."""

    field: Tensor
    counts: dict[str, Any]
    scaled: bool


class DirectMethod(GradientMethod):
    """A method implements ``_direction``."""

    # Whether scaling the loss scales the direction alike.
    _linear_in_loss: ClassVar[bool] = False

    _pending: _Pending | None = None

    def _direction(self, game: Game) -> Tensor:
        raise NotImplementedError

    def _uses_jacobian(self) -> bool:
        return not self._linear_in_loss

    def _repeats_closure(self) -> bool:
        return self.param_groups[0].get("sample") == "fresh"

    def _iterate(self, game: Game) -> None:
        self._descend(game, self._direction(game))

    def backward(self, *losses: Tensor, weight: float = 1.0, scaler: Any = None) -> None:
        """Add the update direction to ``.grad``, for ``step()`` to descend along.

        Args:
            losses: one scalar for a zero-sum game, or one for each player.
            weight: multiplies the direction; use ``1 / n`` to accumulate ``n`` batches.
                Dividing the loss instead would divide ``Jᵀξ`` by ``n²``.
            scaler: a ``torch.amp.GradScaler``. Give the losses unscaled.
        """
        check_number("weight", weight)
        if self._repeats_closure():
            raise self._needs_closure()
        scaled = scaler is not None and scaler.is_enabled()
        device = self.param_groups[0]["params"][0].device
        scale = scaler.scale(torch.ones((), device=device)) if scaled else None
        given, stats = losses[0] if len(losses) == 1 else losses, self._stats
        if given is None:
            raise TypeError("the loss is a NoneType, not a tensor: pass the loss to backward()")
        with self._transaction(losses=given, scale=scale) as game:
            try:
                direction = self._direction(game)
            except NonFiniteError:  # left for step() to refuse, or GradScaler to skip
                direction = torch.full_like(game.position(), torch.nan)
            # A loss that is not finite spoils the direction too, without a wait for the device.
            factor = game.finite.take(direction.device).to(direction.dtype) + weight
            direction = direction * (factor if scale is None else factor * scale)
            pieces = game.layout.as_gradients(direction)
            sums = [
                (p, piece if p.grad is None else piece.add_(p.grad))
                for index, (p, piece) in enumerate(zip(game.layout.params, pieces, strict=True))
                if index in game.used
            ]
        self._stats, found = stats, {**self._stats, **counts(game)}
        assert game.first_field is not None
        field = weight * game.first_field
        if self._pending is not None and self._pending.field.shape == field.shape:
            field += self._pending.field
            found.update({name: found[name] + self._pending.counts[name] for name in counts(game)})
        self._pending = _Pending(field, found, scaled)
        for p, gradient in sums:
            p.grad = gradient

    def _step_from_gradients(self, grad_scale: Tensor | None, found_inf: Tensor | None) -> None:
        pending, name = self._pending, type(self).__name__
        if pending is None:
            raise RuntimeError(
                f"{name}.step() has no closure and no direction: call opt.step(closure), or "
                "opt.backward(loss) in place of loss.backward() before opt.step()"
            )
        if found_inf is None and pending.scaled:
            raise RuntimeError("the direction is scaled by a GradScaler: call scaler.step(opt)")
        if found_inf is not None and not pending.scaled and not self._linear_in_loss:
            raise RuntimeError(
                f"{name} cannot undo GradScaler's factor on an already scaled loss: "
                "call opt.backward(loss, scaler=scaler) with the unscaled loss"
            )
        self._pending = None
        stats = {**pending.counts, "field_norm": torch.linalg.vector_norm(pending.field)}
        del pending.field
        if found_inf is None or not found_inf:
            with self._transaction() as game:
                self._stats.update(stats)
                direction = game.gradients()
                direction = direction if grad_scale is None else direction.div_(grad_scale)
                if found_inf is not None and not pending.scaled:  # the field was of a scaled loss
                    stats["field_norm"] = torch.linalg.vector_norm(direction)
                self._descend(game, direction)
        self._stats = stats

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._pending = None
        super().zero_grad(set_to_none)
