"""Timing contenders fairly, and measuring their memory."""

import os
import statistics
import time
from collections.abc import Callable, Mapping
from itertools import accumulate

import torch

Action = Callable[[], object]
Turns = dict[str, list[float]]


def interleaved(
    contenders: Mapping[str, Action], rounds: int, warm_up: int = 1, calls: int = 1
) -> Turns:
    """Seconds in each round. The contenders take turns, so a change in load falls on all of them.

    A turn is ``calls`` calls in a row, which lets quick actions warm the caches as a loop would.
    """
    turns: Turns = {name: [] for name in contenders}
    names = list(contenders)
    for index in range(warm_up + rounds):
        for name in names if index % 2 else reversed(names):
            turns[name].append(timed(contenders[name], calls))
    return {name: times[warm_up:] for name, times in turns.items()}


def medians(turns: Turns) -> dict[str, float]:
    return {name: statistics.median(times) for name, times in turns.items()}


def timed(action: Action, calls: int = 1) -> float:
    began = time.perf_counter()
    for _ in range(calls):
        action()
    if torch.cuda.is_initialized():  # a GPU returns before its work is done
        torch.cuda.synchronize()
    return (time.perf_counter() - began) / calls


def peak_megabytes(action: Action) -> float:
    """The most tensor memory that ``action`` holds at once, from torch's allocation records."""
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # the profiler would log each start and stop
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        action()
    assert profile.kineto_results is not None
    events = [event for event in profile.kineto_results.events() if event.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return max(accumulate(event.nbytes() for event in events)) / 1e6
