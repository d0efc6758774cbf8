"""When a second-order correction is added to the field: on every step, or lazily."""

from typing import Any

import torch
from torch import Tensor

from ...errors import check_count
from ...oracle.game import Game


class Schedule:
    """A view of an optimiser's state. Steps 0, ``every``, … take ``every`` times the correction.

    Steps on which all players move have a count of their own, so that a critic's lone steps
    cannot take all the corrections. A player whose turns always miss them gets extra ones.
    """

    def __init__(self, state: dict[Any, Any], stats: dict[str, Any], every: int) -> None:
        check_count("every", every)
        self._state, self._stats, self.every = state, stats, every
        self._saved = state.get("correction", {})
        self._steps = self._saved.get("steps", 0)
        self._joint_steps = self._saved.get("joint_steps", self._steps)
        missed = self._saved.get("missed", {})  # each player's steps since its last correction
        self._missed = {int(player): count for player, count in missed.items()}
        self._owed = {player for player, count in self._missed.items() if count >= 2 * every}

    def skips(self) -> bool:
        """Whether the next step goes uncorrected, whoever moves."""
        return bool(self._steps % self.every and self._joint_steps % self.every and not self._owed)

    def is_due(self, game: Game) -> bool:
        steps = self._steps if game.resting else self._joint_steps
        return steps % self.every == 0 or not self._owed.isdisjoint(game.layout.active_players)

    def uncorrected(self, field: Tensor) -> Tensor:
        self._stats["correction_ratio"] = self._saved["ratio"]
        return field

    def corrected(self, game: Game, field: Tensor, correction: Tensor) -> Tensor:
        """The result takes the place of ``correction``."""
        size = torch.linalg.vector_norm(correction)
        self._stats["correction_ratio"] = (size / game.field_norm).nan_to_num_()
        return torch.add(field, correction, alpha=self.every, out=correction)

    def advance(self, game: Game) -> None:
        if self.every == 1:
            return
        missed = dict(self._missed)
        for player in game.layout.active_players:
            missed[player] = 0 if self.is_due(game) else missed.get(player, 0) + 1
        now = {"steps": self._steps + 1, "ratio": self._stats["correction_ratio"], "missed": missed}
        if not game.resting:
            now["joint_steps"] = self._joint_steps + 1
        self._state["correction"] = {**self._saved, **now}
