"""Lookahead-minmax."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..errors import check_count, check_number
from .core.optimizer import MinMaxOptimizer, Needs
from .core.step import Step


class Lookahead(MinMaxOptimizer):
    """Every ``period`` steps, move all players back to ``slow + alpha (z − slow)``.

    That point becomes the new ``slow``. Cutting the chord of a rotation moves inwards, so this
    can converge where the inner method cycles, at no extra gradients. The groups and state are
    the inner optimiser's own; step, schedule and save this one only.

    Args:
        optimizer: a first-order torch_minmax optimiser, such as ``GDA`` or ``ExtraGradient``.
        period: inner steps between moves (the paper's ``k``).
        alpha: how much of those steps to keep.

    Chavdarova et al. (2021), *Taming GANs with Lookahead-Minmax*.
    """

    _moves_weights = True

    def __init__(self, optimizer: MinMaxOptimizer, period: int = 5, alpha: float = 0.5) -> None:
        if not getattr(optimizer, "_takes_base", False) or isinstance(optimizer, Lookahead):
            raise TypeError(
                f"Lookahead got a {type(optimizer).__name__}: wrap a torch_minmax optimiser that "
                "takes base=, as in Lookahead(GDA(players(G, D), lr, base=Adam))"
            )
        check_count("period", period)
        check_number("alpha", alpha, positive=True, at_most=1)
        if any(group.keys() & {"period", "keep"} for group in optimizer.param_groups):
            raise ValueError("a group already has a 'period' or 'keep': pass them to one Lookahead")
        # The same groups, state, bases and switches.
        self._inner, self._group_settings = optimizer, optimizer._group_settings
        self.__setstate__({**optimizer.__getstate__(), "defaults": dict(optimizer.defaults)})
        self._rates, self._modules = optimizer._rates, optimizer._modules
        for base in self._bases:
            self._check_any_base(base)
        self._add_settings(period=period, keep=alpha)

    def _method(self) -> MinMaxOptimizer:
        """The inner optimiser, working on our groups, state and stats."""
        for name in ("param_groups", "state", "_stats", "_bases"):
            setattr(self._inner, name, getattr(self, name))
        return self._inner

    def _needs(self) -> Needs:
        return self._method()._needs()

    def _iterate(self, step: Step) -> None:
        self._around(step, lambda inner: inner._iterate(step))

    def _direction(self, step: Step) -> Tensor:
        return self._method()._direction(step)

    def _descend(self, step: Step, direction: Tensor) -> None:
        self._around(step, lambda inner: inner._descend(step, direction))

    def _around(self, step: Step, move: Callable[[MinMaxOptimizer], None]) -> None:
        game, memory = step.game, step.memory
        slow = memory.get("slow", game.position())
        move(self._method())
        # Each player counts its own steps, since one that rests must not be moved.
        done = {player: count + 1 for player, count in memory.each("fast_steps", 0).items()}
        due = {player: count >= self._setting("period") for player, count in done.items()}
        if any(due.values()):
            fast, chosen = game.position(), game.layout.per_player(due)
            back = game.domain.project(slow.lerp(fast, self._setting("keep")))
            slow = slow.lerp(back, chosen)
            game.move(fast.lerp(back, chosen))
        memory.update(slow=slow, fast_steps={i: 0 if due[i] else done[i] for i in done})

    def _identity(self) -> str:
        return f"Lookahead around {self._method()._identity()}"

    def __getstate__(self) -> dict[str, Any]:
        own = {"_inner": self._inner, "_group_settings": self._group_settings}
        return {**super().__getstate__(), **own}
