"""A step's game that leaves no trace."""

import contextlib
from collections.abc import Iterator
from typing import Any

from ..optim.core.optimizer import MinMaxOptimizer
from ..oracle.draws import RandomState
from ..oracle.game import Game
from ..oracle.replay import Closure


def unwrapped(optimizer: Any, closure: Any, caller: str) -> MinMaxOptimizer:
    while hasattr(optimizer, "optimizer"):  # Lightning's or Accelerate's wrapper
        optimizer = optimizer.optimizer
    if not isinstance(optimizer, MinMaxOptimizer) or not callable(closure):
        raise TypeError(f"{caller} takes a torch_minmax optimiser and the closure for its step")
    return optimizer._method()


@contextlib.contextmanager
def undone(optimizer: MinMaxOptimizer, closure: Closure, second_order: bool) -> Iterator[Game]:
    """It involves no other rank, and a compiled closure runs eagerly in it."""
    groups = optimizer.param_groups
    random = RandomState(p.device for group in groups for p in group["params"])
    game = Game(groups, optimizer._modules, check_finite=False)
    try:
        with game.transaction(lambda: closure(), second_order=second_order, repeated=True):
            yield game
            game.moved = False  # so that graphs which the user holds stay valid
    finally:
        game.undo.restore()
        random.restore()
