"""Methods that add a second-order correction to the field, on every step or lazily."""

from typing import Any

import torch
from torch import Tensor

from ...errors import check_count
from ...groups import Params
from ...oracle.game import Game
from ...oracle.remedies import warn
from .bases import Base
from .direct import DirectMethod

# The key in ``state`` of the count of steps, and of the last ratio, which stats go on showing.
_SCHEDULE = "correction"


class CorrectedMethod(DirectMethod):
    """``ξ + every · gamma · correction`` on steps 0, ``every``, …, and ``ξ`` between them."""

    _takes_constraints = False
    _group_settings: tuple[str, ...] = ("lr", "gamma")

    def __init__(
        self, params: Params, settings: dict[str, Any], base: Base | None, **switches: Any
    ) -> None:
        check_count("every", settings["every"])
        super().__init__(params, settings, base, **switches)

    def _field_and_correction(self, game: Game) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _weighted(self, game: Game, correction: Tensor) -> Tensor:
        """``gamma · correction``, made in place."""
        return game.layout.scale_(correction, "gamma")

    def _newer_settings(self) -> dict[str, Any]:
        return {"every": 1}

    def _is_second_order(self) -> bool:
        check_count("every", every := self._setting("every"))
        return self.state.get(_SCHEDULE, {}).get("steps", 0) % every == 0

    def _direction(self, game: Game) -> Tensor:
        if not self._is_second_order():
            self._stats["correction_ratio"] = self.state[_SCHEDULE]["ratio"]
            return game.evaluate().value
        field, correction = self._field_and_correction(game)
        size = torch.linalg.vector_norm(self._weighted(game, correction))
        self._stats["correction_ratio"] = (size / game.field_norm).nan_to_num_()
        return torch.add(field, correction, alpha=self._setting("every"), out=correction)

    def _descend(self, game: Game, direction: Tensor) -> None:
        super()._descend(game, direction)
        if (every := self._setting("every")) == 1:
            return
        before, corrected = self.state.get(_SCHEDULE, {}), self._is_second_order()
        missed = dict(before.get("missed", {}))  # each player's own steps since its last correction
        for player in game.layout.active_players:
            missed[player] = 0 if corrected else missed.get(player, 0) + 1
            if missed[player] == 10 * every:
                warn(
                    f"player {player} rests on every corrected step, so it is never corrected: "
                    f"give every={every} a value that shares no factor with the length of its turns"
                )
        steps, ratio = before.get("steps", 0) + 1, self._stats["correction_ratio"]
        self.state[_SCHEDULE] = {"steps": steps, "ratio": ratio, "missed": missed}
