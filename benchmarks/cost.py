"""What one iteration costs beside that of two fused Adams in turns: time, operations and memory.

SOAP updates its bases more often at first, so its count is moved on to step 400.
"""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from .counting import Counter
from .suite import gans
from .suite.contenders import Auto, Contender, InTurns, Together
from .suite.games import Game
from .timing import Action, interleaved, peak_megabytes

ADAM = "two Adams"
CONTENDERS: dict[str, Contender] = {
    ADAM: InTurns("Adam", {"lr": 2e-4, "betas": (0.5, 0.999)}),
    "two OptimisticSOAPs": InTurns("OptimisticSOAP"),
    "GDA over Adam": Together("GDA", {"lr": 2e-4, "base": partial(torch.optim.Adam, fused=True)}),
    **{f"{x}.auto": Auto(x) for x in ("ExtraGradient", "ConsensusOpt", "SecondOrderPerseus")},
}
_CYCLE = 40  # in so many iterations, all that a step does only now and then comes round


def random_dcgan(batch: int, width: int = 32, side: int = 32) -> Game:
    """Its images are noise, which costs as much as any other data."""
    images = 2 * torch.rand(256, 3, side, side) - 1

    def draw(count: int) -> torch.Tensor:
        return images[torch.randint(len(images), (count,))]

    return gans.dcgan(draw, lambda _: 0.0, batch, width, side)


def started(build: Callable[[], Game], contender: Contender, steps: int = 2) -> Action:
    torch.manual_seed(0)
    game = build()
    if torch.cuda.is_available() and build is not gans.few_digits:
        game.first.cuda(), game.second.cuda()
    optimizers, iterate = contender.start(game)
    for _ in range(steps):
        iterate()
    for state in (x for each in optimizers for x in each.state.values() if "bases" in x):
        state["step"] = 400.0
    return iterate


def operations(iterate: Action) -> float:
    with Counter() as counter:
        for _ in range(_CYCLE):
            iterate()
    return counter.operations / _CYCLE


def costs(
    build: Callable[[], Game], contenders: dict[str, Contender], rounds: int, counts: bool = True
) -> dict[str, Any]:
    """The contenders take turns of eight iterations, so that a change in load falls on all."""
    steps = {name: started(build, each) for name, each in contenders.items()}
    turns = interleaved(steps, rounds=rounds, warm_up=0, calls=8)
    return {
        name: {
            "milliseconds": 1000 * statistics.mean(turns[name]),
            "time over Adam's": sum(turns[name]) / sum(turns[ADAM]),
            **({"operations": operations(steps[name])} if counts else {}),
            "peak MB": peak_megabytes(partial(started, build, each, steps=3)),
        }
        for name, each in contenders.items()
    }


def measure() -> dict[str, Any]:
    return {
        "few_digits": costs(gans.few_digits, CONTENDERS, rounds=40),
        "dcgan": costs(partial(random_dcgan, batch=32), CONTENDERS, rounds=5),
    }


def measure_large() -> dict[str, Any]:
    build = partial(random_dcgan, batch=64, width=64, side=64)
    names = ADAM, "two OptimisticSOAPs", "ExtraGradient.auto"
    return costs(build, {name: CONTENDERS[name] for name in names}, rounds=5, counts=False)
