"""Repeating a closure's random draws, while other threads may draw from the same generators.

A thread that prefetches batches must never be rewound. It shows itself by moving a global generator
between two calls of the closure, or by moving it unequally in each. Such a *shared* generator is
left alone from then on. torch's is still repeated for the closure, but one function at a time.
"""

import contextlib
import random
import re
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch

_SAMPLES = re.compile(
    "rand|^normal_?$|uniform|bernoulli|dropout|multinomial|gumbel|poisson|attention|rrelu|"
    "exponential_|cauchy_|geometric_|log_normal_|_standard_gamma|_sample_"
)


class _Generator(NamedTuple):
    get: Callable[[], Any]
    put: Callable[[Any], Any]


def _generators(devices: Iterable[torch.device]) -> dict[Any, _Generator]:
    found: dict[Any, _Generator] = {"python": _Generator(random.getstate, random.setstate)}
    found["torch"] = _Generator(torch.get_rng_state, torch.set_rng_state)
    if "numpy" in sys.modules:
        numpy = sys.modules["numpy"].random
        found["numpy"] = _Generator(partial(numpy.get_state, legacy=False), numpy.set_state)
    for device in {x for x in devices if x.type not in ("cpu", "meta")}:
        module = torch.get_device_module(device)
        found[device] = _Generator(partial(module.get_rng_state, device), partial(_put, device))
    return found


def _put(device: torch.device, state: torch.Tensor) -> None:
    torch.get_device_module(device).set_rng_state(state, device)


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, dict):
        return all(_same(x, second[key]) for key, x in first.items())
    equal = first == second
    return equal if isinstance(equal, bool) else bool(equal.all())


class RandomState:
    """The global generators of Python, NumPy and torch, the last on the given devices too."""

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self._generators: dict[Any, _Generator] = {}
        self._start: dict[Any, Any] = {}
        self.include(devices)

    def include(self, devices: Iterable[torch.device]) -> None:
        new = {k: x for k, x in _generators(devices).items() if k not in self._generators}
        self._generators |= new
        self._start |= {name: x.get() for name, x in new.items()}

    def restore(self) -> None:
        self._put(self._start)

    def _get(self, names: Iterable[Any]) -> dict[Any, Any]:
        return {name: self._generators[name].get() for name in names}

    def _put(self, states: dict[Any, Any]) -> None:
        for name, state in states.items():
            self._generators[name].put(state)


class Draws(RandomState):
    """One step's. ``shared`` names the shared generators, and outlives the step."""

    def __init__(self, devices: Iterable[torch.device], shared: set[Any]) -> None:
        super().__init__(devices)
        self._shared, self._is_alone = shared, threading.active_count() == 1
        self._single = _OneAtATime() if "torch" in shared else None
        self._end: dict[Any, Any] = {}  # of the first call, for the generators that it moved
        self.is_exact = True  # or else torch's turned out to be shared within this step

    @property
    def around(self) -> list[Callable[..., Any]]:
        """What to run a call's torch functions through, unless it is to draw afresh."""
        return [self._single.run] if self._single else []

    @contextlib.contextmanager
    def first(self) -> Iterator[None]:
        yield
        if not self._is_alone:
            now = self._get(self._start.keys() - self._shared)
            self._end = {name: x for name, x in now.items() if not _same(x, self._start[name])}

    @contextlib.contextmanager
    def again(self) -> Iterator[None]:
        if self._is_alone and not self._shared:
            self.restore()
            yield
            return
        self._look_for_others()
        resume = self._get(self._end)
        self._put({name: self._start[name] for name in resume})
        try:
            if self._single:
                self._single.rewind()
            yield
            self._look_for_others()
        finally:
            self._put(resume)

    def take_back(self) -> None:
        """As if the first call had drawn nothing, where that can harm no other thread."""
        self._look_for_others()
        self._put({k: x for k, x in self._start.items() if self._is_alone or k in self._end})

    def _look_for_others(self) -> None:
        for name, state in self._get(self._end).items():
            if not _same(state, self._end[name]):
                self._shared.add(name)
                self.is_exact &= name != "torch"
                del self._end[name]


class _OneAtATime:
    """torch's generator on the CPU is rewound only while one of this thread's samplers runs."""

    def __init__(self) -> None:
        self._states: list[torch.Tensor] = []
        self._waiting: Iterator[torch.Tensor] | None = None

    def rewind(self) -> None:
        self._waiting = iter(self._states)

    def run(self, func: Any, /, *args: Any, **kwargs: Any) -> Any:
        if not _SAMPLES.search(getattr(func, "__name__", "")):
            return func(*args, **kwargs)
        if self._waiting is None:
            self._states.append(torch.get_rng_state())
            return func(*args, **kwargs)
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(next(self._waiting, torch.get_rng_state()))
            return func(*args, **kwargs)
