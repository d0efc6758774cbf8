"""The global random state of torch, on the CPU and on a GPU, and of Python and NumPy."""

import contextlib
import random
from collections.abc import Iterator
from typing import Any

import numpy
import torch

Saved = dict[str, Any]


def seed(number: int) -> None:
    torch.manual_seed(number)
    random.seed(number)
    numpy.random.seed([number % 2**32, number >> 32])


def get(device: torch.device) -> Saved:
    """As entries of a checkpoint, which holds no arrays."""
    kind, keys, *rest = numpy.random.get_state()
    others = {"python": random.getstate(), "numpy": (kind, numpy.asarray(keys).tolist(), *rest)}
    if device.type != "cpu":
        others[device.type] = torch.get_device_module(device).get_rng_state(device)
    return {"random": torch.get_rng_state(), "other_random": others}


def put(saved: Saved, device: torch.device) -> None:
    """Older checkpoints have only torch's on the CPU, and any may come from another device."""
    torch.set_rng_state(saved["random"])
    if others := saved.get("other_random"):
        random.setstate(others["python"])
        numpy.random.set_state(others["numpy"])
        if device.type in others:
            torch.get_device_module(device).set_rng_state(others[device.type], device)


@contextlib.contextmanager
def forked(device: torch.device) -> Iterator[None]:
    """What is drawn within this leaves the training's own draws as they would have been."""
    before = get(device)
    try:
        yield
    finally:
        put(before, device)
