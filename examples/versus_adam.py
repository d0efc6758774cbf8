"""The usual two-optimiser loop, run once with Adam and once with OptimisticSOAP.

``pinn.py``, ``self_play.py`` and ``optimal_transport.py`` each give it a game.
"""

import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from torch_minmax import OptimisticSOAP

# Who minimises, who maximises, the value that they play for, and the first player's error.
Game = tuple[nn.Module, nn.Module, Callable[[], Tensor], Callable[[], Tensor]]


def train(game: Game, make: Callable[..., torch.optim.Optimizer], steps: int) -> float:
    """The last iterate's error. Both rates fall to zero over the second half."""
    minimiser, maximiser, value, error = game
    turns = [make(maximiser.parameters(), maximize=True), make(minimiser.parameters())]
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(opt, lambda step: min(1, 2 - 2 * step / steps))
        for opt in turns
    ]
    for _ in range(steps):
        for opt, schedule in zip(turns, schedules, strict=True):
            opt.zero_grad()
            value().backward(inputs=opt.param_groups[0]["params"])
            opt.step()
            schedule.step()
    with torch.no_grad():
        return float(error())


def compare(build: Callable[[], Game], adam_lr: float, steps: int = 2000) -> dict[str, float]:
    """Adam has the best rate that the benchmark found for the game, and more of its cheap steps."""
    adam = partial(torch.optim.Adam, lr=adam_lr, betas=(0.0, 0.9), fused=True)
    errors = {}
    for name, make, share in (("tuned Adam", adam, 1.5), ("OptimisticSOAP", OptimisticSOAP, 1)):
        torch.manual_seed(20)
        game, began = build(), time.perf_counter()
        errors[name] = train(game, make, round(share * steps))
        print(f"{name}: error {errors[name]:.2g} after {time.perf_counter() - began:.0f} s")
    return errors


def mlp(inputs: int, width: int, outputs: int, activation: type[nn.Module] = nn.SiLU) -> nn.Module:
    hidden = nn.Linear(inputs, width), activation(), nn.Linear(width, width), activation()
    return nn.Sequential(*hidden, nn.Linear(width, outputs))
