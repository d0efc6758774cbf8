"""Time fictitious play against Nashpy on 10 × 10 games.

Run ``python benchmarks/fictitious_play.py [--rounds N] [--repeats N] [--payoff KIND]``. Nashpy
breaks ties at random, so the two follow the same rule but not the same sequence of actions.
"""

import argparse
import statistics
import time
from collections import deque
from collections.abc import Callable

import nashpy
import numpy as np

from torch_minmax.matrix import fictitious_play

SIZE = 10
PAYOFFS: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "gaussian": lambda rng: rng.standard_normal((SIZE, SIZE)),
    "uniform": lambda rng: rng.random((SIZE, SIZE)),
    "integer": lambda rng: rng.integers(-5, 6, (SIZE, SIZE)),
    "identity": lambda rng: np.eye(SIZE),
}


def measure(rounds: int = 10**6, repeats: int = 3) -> dict[str, float]:
    """Return the median seconds of both libraries on a Gaussian game, and their ratio."""
    return compare("gaussian", rounds, repeats)


def compare(kind: str, rounds: int, repeats: int) -> dict[str, float]:
    """Time both libraries in turn, so that a change in machine load falls on both."""
    payoff = PAYOFFS[kind](np.random.default_rng(0))
    # Nashpy's row player maximises.
    game = nashpy.Game(-payoff, payoff)
    runs: dict[str, Callable[[], object]] = {
        "torch_minmax_seconds": lambda: fictitious_play(payoff, rounds),
        "nashpy_seconds": lambda: deque(game.fictitious_play(iterations=rounds), maxlen=1),
    }
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(repeats):
        for name, run in runs.items():
            start = time.perf_counter()
            run()
            seconds[name].append(time.perf_counter() - start)
    medians = {name: statistics.median(times) for name, times in seconds.items()}
    return {**medians, "ratio": medians["nashpy_seconds"] / medians["torch_minmax_seconds"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=10**6)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--payoff", choices=PAYOFFS, nargs="+", default=["gaussian"])
    args = parser.parse_args()
    for kind in args.payoff:
        result = compare(kind, args.rounds, args.repeats)
        print(kind, *(f"{name}={value:.4g}" for name, value in result.items()))


if __name__ == "__main__":
    main()
