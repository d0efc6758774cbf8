"""One player's groups, in the form that a scheduler takes."""

from typing import Any

from torch.optim import Optimizer

from ...groups import Group


class PlayerView(Optimizer):
    """It reads the groups anew each time, since loading a state dict replaces them."""

    _opt_called = True  # or else a scheduler would warn that it steps before its optimiser

    def __init__(self, whole: Optimizer, player: int) -> None:
        self._whole, self._player = whole, player
        if not self.param_groups:
            raise ValueError(f"there is no player {player!r}: they are numbered from 0")

    @property
    def param_groups(self) -> list[Group]:  # type: ignore[override]
        return [group for group in self._whole.param_groups if group["player"] == self._player]

    @property
    def defaults(self) -> dict[str, Any]:  # type: ignore[override]
        return self._whole.defaults

    def step(self, *_: Any, **__: Any) -> Any:
        raise RuntimeError("player() is only for schedulers: step and save the whole optimiser")

    state_dict = zero_grad = step

    def __eq__(self, other: object) -> bool:
        """``SequentialLR`` and ``ChainedScheduler`` ask whether their parts share an optimiser."""
        if not isinstance(other, PlayerView):
            return False
        return self._whole is other._whole and self._player == other._player

    def __hash__(self) -> int:
        return hash((self._whole, self._player))

    def __reduce__(self) -> tuple[Any, ...]:
        return PlayerView, (self._whole, self._player)
