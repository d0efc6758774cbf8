"""Fictitious play against Nashpy's, on a 10×10 Gaussian game.

Nashpy breaks ties at random, so the two follow the same rule but not the same sequence of actions.
"""

from collections import deque

import nashpy
import numpy as np

from torch_minmax import fictitious_play

from .timing import interleaved, medians


def measure(rounds: int = 10**6, repeats: int = 1) -> dict[str, float]:
    payoff = np.random.default_rng(0).standard_normal((10, 10))
    game = nashpy.Game(-payoff, payoff)  # its row player maximises
    contenders = {
        "our seconds": lambda: fictitious_play(payoff, rounds),
        "Nashpy's seconds": lambda: deque(game.fictitious_play(iterations=rounds), maxlen=1),
    }
    seconds = medians(interleaved(contenders, repeats, warm_up=0))
    return {**seconds, "times ours": seconds["Nashpy's seconds"] / seconds["our seconds"]}
