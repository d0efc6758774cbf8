"""What play needs to know about a strategy set beyond its projection and support function."""

from typing import TypeAlias

import torch
from torch import Tensor

from ..constraints import Ball, Simplex
from .ellipsoid import Ellipsoid

StrategySet: TypeAlias = Simplex | Ball | Ellipsoid
Sets: TypeAlias = StrategySet | tuple[StrategySet, StrategySet] | None


def checked_set(strategies: object, size: int, player: str) -> StrategySet:
    """Return the set of a player who has ``size`` actions; ``None`` stands for the simplex."""
    if strategies is None:
        return Simplex()
    if not isinstance(strategies, Simplex | Ball | Ellipsoid):
        raise TypeError(
            f"the {player} player's set has type {type(strategies).__name__}; "
            "pass Simplex(), Ball(radius) or Ellipsoid(matrix)"
        )
    if isinstance(strategies, Simplex) and not strategies.is_standard:
        raise ValueError(
            f"the {player} player's Simplex has a total or sizes; pass a plain Simplex()"
        )
    if isinstance(strategies, Ellipsoid) and len(strategies.center) != size:
        raise ValueError(
            f"the {player} player's Ellipsoid has dimension {len(strategies.center)}; "
            f"pass one of dimension {size}, as payoff has {player}s"
        )
    return strategies


def best_response(strategies: StrategySet, gain: Tensor) -> Tensor:
    """Return the lexicographically greatest maximiser of ``⟨gain, u⟩`` over the set."""
    if isinstance(strategies, Simplex):
        return _vertex(gain, int(gain.argmax()))
    largest = float(gain.abs().max())
    # On a smooth set only a zero gain ties. Rescaling keeps the squares below within range.
    gain = gain / largest if largest else _vertex(gain, 0)
    if isinstance(strategies, Ball):
        return gain * strategies.radius / (gain @ gain).sqrt()
    stretched = strategies.matrix @ gain
    return strategies.center + stretched / (gain @ stretched).sqrt()


def enclosing_ball(strategies: StrategySet, size: int) -> tuple[Tensor, float]:
    """Return the centre and radius of the smallest ball around the set."""
    if isinstance(strategies, Simplex):
        return torch.full((size,), 1 / size, dtype=torch.float64), (1 - 1 / size) ** 0.5
    if isinstance(strategies, Ball):
        return torch.zeros(size, dtype=torch.float64), strategies.radius
    return strategies.center, float(torch.linalg.matrix_norm(strategies.matrix, 2)) ** 0.5


def _vertex(like: Tensor, index: int) -> Tensor:
    vertex = torch.zeros_like(like)
    vertex[index] = 1
    return vertex
