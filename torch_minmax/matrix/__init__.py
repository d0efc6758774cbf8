"""Zero-sum matrix games: the row player ``x`` minimises ``xᵀAy`` and ``y`` maximises it."""

from .ellipsoid import Ellipsoid
from .fictitious import fictitious_play
from .game import Play
from .no_regret import no_regret_play

__all__ = ["Ellipsoid", "Play", "fictitious_play", "no_regret_play"]
