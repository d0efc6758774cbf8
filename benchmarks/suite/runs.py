"""Training for a budget of time, and tuning. Results are kept, so a sweep can be resumed."""

import hashlib
import json
import math
import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

import torch_minmax as tm
from torch_minmax.recipes.output import write_atomically

from .contenders import Contender, InTurns, settings_to_try
from .games import BARE, GAMES, Game

TUNING_SEED = 0
# The budget, in iterations of alternating Adam. Each is about 5 s on the machine of the docs.
ADAM_STEPS = {
    "transport": 1600,
    "pinn": 1300,
    "selfplay": 2200,
    "instrument": 2200,
    "ring": 1200,
    "grid": 1200,
    "bare ring": 1200,
    "bare grid": 1200,
    "digits": 1200,
    "bellman": 1400,
    "allocation": 1600,
    "wasserstein": 1400,
}


@dataclass(frozen=True)
class Arena:
    """A game at one size and budget."""

    game: str
    folder: Path
    budget: float = 1  # as a multiple of ADAM_STEPS
    scale: int = 1

    def errors(self, contender: Contender, seed: int) -> dict[str, float]:
        """Of the last iterate and of the moving average, after as long as Adam's steps take."""
        steps = round(self.budget * ADAM_STEPS[self.game] / self.cost(contender))
        return self._kept(lambda: self.train(contender, seed, steps), contender, seed, steps)

    def last_in_equal_steps(self, contender: Contender, seed: int) -> float:
        steps = round(self.budget * ADAM_STEPS[self.game])
        found = self._kept(lambda: self.train(contender, seed, steps), contender, seed, steps)
        return found["last"]

    def build(self, seed: int) -> Game:
        torch.manual_seed(seed)
        return (GAMES | BARE)[self.game](self.scale)

    def cost(self, contender: Contender) -> float:
        """An iteration's time as a multiple of Adam's."""
        own, adam = contender.timed_as(), InTurns("Adam")
        return 1.0 if own == adam else self._kept(lambda: self._time(own, adam), own)

    def best(self, contenders: Iterable[InTurns]) -> list[InTurns]:
        """From best to worst, on the tuning seed."""
        return sorted(contenders, key=lambda each: min(self.errors(each, TUNING_SEED).values()))

    def tuned(self, optimizer: str) -> list[InTurns]:
        """Twelve settings, and the best of them at half and at twice its rate."""
        ranked = self.best(settings_to_try(optimizer))
        return self.best([*ranked, ranked[0].faster(0.5), ranked[0].faster(2)])

    def train(self, contender: Contender, seed: int, steps: int) -> dict[str, float]:
        """Every rate falls linearly to zero over the second half."""
        game = self.build(seed)
        optimizers, iterate = contender.start(game)
        rates = [(group, group["lr"]) for each in optimizers for group in each.param_groups]
        params = [p.detach() for player in (game.first, game.second) for p in player.parameters()]
        average = [p.clone() for p in params]
        try:
            for step in range(steps):
                for group, rate in rates:
                    group["lr"] = rate * min(1, 2 * (1 - step / steps))
                iterate()
                # It remembers about the last tenth of the steps so far.
                torch._foreach_lerp_(average, params, 10 / (step + 10))
        except tm.NonFiniteError:
            return {"last": math.inf, "average": math.inf}
        with torch.no_grad():
            last = game.error()
            torch._foreach_copy_(params, average)
            found = {"last": float(last), "average": float(game.error())}
        return {name: math.inf if math.isnan(x) else x for name, x in found.items()}

    def _time(self, *pair: Contender) -> float:
        """The two take turns, so that drift cancels. The clock counts this process alone."""
        actions, ratios = [x.start(self.build(TUNING_SEED))[1] for x in pair], []
        for _ in range(6):
            clock = [time.process_time()]
            for action in actions:
                for _ in range(20):
                    action()
                clock.append(time.process_time())
            ratios.append((clock[1] - clock[0]) / (clock[2] - clock[1]))
        return statistics.median(ratios[1:])

    def _kept(self, compute: Callable[[], Any], *what: Any) -> Any:
        return kept(self.folder, compute, self.game, self.scale, *what)


def kept(folder: Path, compute: Callable[[], Any], *what: Any) -> Any:
    """What ``compute`` gives, from a file if it has been asked for ``what`` before."""
    path = folder / f"{hashlib.sha1(repr(what).encode()).hexdigest()}.json"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(path, json.dumps({"of": repr(what), "result": compute()}).encode())
    return json.loads(path.read_text())["result"]
