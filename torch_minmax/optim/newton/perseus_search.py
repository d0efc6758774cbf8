"""What Perseus adds to the search: RMSprop's metric, a cap on the step size, and new outputs."""

import math
from typing import Any

from torch import Tensor

from ...errors import check_number
from ...groups import Group, Params
from ...numerics.taylor_model import TaylorModel
from ...oracle.game import Game
from .search import SearchingMethod
from .taylor import Trial


class PerseusSearch(SearchingMethod):
    """The part of ``Perseus`` that runs only without ``lipschitz``."""

    def __init__(self, params: Params, settings: dict[str, Any], **options: Any) -> None:
        for name in ("precondition", "max_step_size"):
            if settings[name] is not None:
                check_number(name, settings[name], positive=True)
                if settings["lipschitz"] is not None:
                    raise ValueError(f"{name} is for the adaptive method: leave lipschitz out")
        if (decay := settings["precondition"]) is not None and decay >= 1:
            raise ValueError(f"precondition is {decay}: give a decay below 1, such as 0.9")
        super().__init__(params, settings, **options)

    def _adaptive_trial(self, game: Game, centre: TaylorModel) -> Trial:
        damping = 1 / (self._setting("max_step_size") or math.inf)
        trial = self._search(game, centre, self._metric(game, centre), damping)
        if trial.restart:
            self._memory(game.layout).update(average=None, total_weight=None, best_score=None)
        return trial

    def _metric(self, game: Game, centre: TaylorModel) -> Tensor | None:
        """Per-entry scales whose squares are RMSprop's factors."""
        decay = self._setting("precondition")
        if decay is None:
            return None
        square = centre.value.square()
        square = square.lerp(self._memory(game.layout).get("square", square), decay)
        self._memory(game.layout).update(square=square)
        return (square.sqrt() + 1e-8).rsqrt()

    def _check_constraint(self, group: Group) -> None:
        if group.get("constraint") is not None and group.get(
            "precondition", self.defaults["precondition"]
        ):
            raise ValueError("a constraint needs the Euclidean metric: leave precondition out")
