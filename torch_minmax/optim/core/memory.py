"""What a method remembers between steps, kept for each player so that one can sit steps out."""

from typing import Any

import torch
from torch import Tensor

from ...oracle.layout import Layout

# The key in an optimiser's ``state``.
MEMORY = "method"


class Memory:
    """A view of the memory of the layout's players, with vectors laid out as it does.

    A player's memory starts afresh when the set of its trainable parameters changes.
    """

    def __init__(self, state: dict[Any, Any], layout: Layout) -> None:
        self._state, self._layout = state, layout

    def get(self, name: str, default: Any = None) -> Any:
        """``default`` fills in a player's missing part of a vector.

        It also replaces a number on which the players differ, having played different steps.
        """
        found = self.each(name)
        if not any(isinstance(value, Tensor) for value in found.values()):
            first, *rest = found.values()
            return default if first is None or any(value != first for value in rest) else first
        layout, pieces, done = self._layout, [], dict.fromkeys(found, 0)
        for group, span, _ in layout.spans:
            player, size = group["player"], span.stop - span.start
            if isinstance(value := found[player], Tensor):
                pieces.append(value[done[player] :][:size].to(layout.device, layout.dtype))
            elif isinstance(default, Tensor):
                pieces.append(default[span])
            else:
                pieces.append(
                    torch.full((size,), default, dtype=layout.dtype, device=layout.device)
                )
            done[player] += size
        return torch.cat(pieces)

    def each(self, name: str, default: Any = None) -> dict[int, Any]:
        """An entry by player."""
        return {
            player: self._of(player).get(name, default) for player in self._layout.active_players
        }

    def update(self, **values: Any) -> None:
        """Replace entries, or drop those given as None. A dict holds a number for each player.

        Nothing that is stored is changed in place, so that undoing a step needs no copy of it.
        """
        memories = dict(self._state.get(MEMORY, {}))
        for player in self._layout.active_players:
            own = {name: self._part(value, player) for name, value in values.items()}
            entry = {**self._of(player), **own, "trainable": self._layout.trainable[player]}
            memories[player] = {name: x for name, x in entry.items() if x is not None}
        self._state[MEMORY] = memories

    def add_to_average(self, point: Tensor, weight: float) -> None:
        totals = {player: old + weight for player, old in self.each("total_weight", 0.0).items()}
        shares = {player: weight / total if total else 1.0 for player, total in totals.items()}
        average = self.get("average", point).lerp(point, self._layout.per_player(shares))
        self.update(average=average, total_weight=totals)

    def _of(self, player: int) -> dict[str, Any]:
        entry = self._state.get(MEMORY, {}).get(player, {})
        return entry if entry.get("trainable") == self._layout.trainable[player] else {}

    def _part(self, value: Any, player: int) -> Any:
        if not isinstance(value, Tensor):
            return value[player] if isinstance(value, dict) else value
        pieces = [value[span] for group, span, _ in self._layout.spans if group["player"] == player]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces)
