"""One step, as a method and its parts see it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ...constraints import as_constraint
from ...groups import Group
from ...oracle.game import Game
from . import tangent
from .adapter import State
from .bases import Bases
from .memory import Memory
from .metric import Metric


@dataclass(frozen=True)
class Step:
    """If the step fails, all that it changed through this is put back.

    Attributes:
        state: keyed by parameter for the bases, and by name for the method. A method replaces its
            entries, and never changes a tensor of them in place.
        stats: the numbers that ``opt.stats`` will show.
    """

    game: Game
    groups: Sequence[Group]
    bases: Bases
    state: State
    stats: dict[str, Any]

    def setting(self, name: str) -> Any:
        """A setting that all groups share. It is None if the optimiser was built without it."""
        return self.groups[0].get(name)

    @property
    def memory(self) -> Memory:
        return Memory(self.state, self.game.layout)

    def metric(self, *, steady: bool = False) -> Metric:
        return Metric(self.game.layout, self.bases.shared_by(self.groups), self.state, steady)

    def allowed(self, field: Tensor) -> Tensor:
        """The part of a field at the current point that a base should see, in its place."""
        layout = self.game.layout
        for group, span, shape in (x for x in layout.spans if x[0].get("constraint") is not None):
            if tangent.is_needed(group, self.bases[layout.places[id(group)]]):
                own, position = (x[span].view(shape) for x in (field, self.game.position()))
                tangent.restrict_(own, position, as_constraint(group["constraint"]))
        return field

    def descend(self, direction: Tensor, factor: Tensor | float = 1.0) -> None:
        """Move by ``factor`` times the bases' update for ``direction``, with no projection.

        ``direction`` may be overwritten.
        """
        game = self.game
        game.finite.require("the update direction", direction)
        game.layout.clip_(direction)
        self.bases.descend(game, self.groups, self.state, direction, factor)
