"""The exception and warnings that callers may want to catch or filter, and argument checks."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor


class NonFiniteError(FloatingPointError):
    """A loss, direction or iterate was NaN or infinite. The step was undone."""


class NonFiniteDerivative(NonFiniteError):
    """The field is finite and a derivative of it is not."""

    def __str__(self) -> str:
        return "a derivative of the field is not finite: look for a norm, root or power taken at 0"


class SubproblemWarning(RuntimeWarning):
    """A step's inner problem was not solved to the accuracy that the method asks for."""


class GameWarning(UserWarning):
    """The game is probably not the one that was meant, as with a detached generator output."""


def check_number(
    name: str,
    value: Any,
    *,
    positive: bool = False,
    at_most: float = math.inf,
    read_device: bool = True,
) -> None:
    """Refuse all but a finite number in ``[0, at_most]``, and zero too if ``positive``."""
    if isinstance(value, Tensor) and value.numel() == 1:
        if value.is_meta or not (value.is_cpu or read_device):
            return
        value = value.item()
    is_number = isinstance(value, float | Real) and type(value) is not bool and math.isfinite(value)
    if not is_number or not 0 <= value <= at_most or (positive and value == 0):
        low = "> 0" if positive else ">= 0"
        high = f" and <= {at_most:g}" if at_most < math.inf else ""
        raise ValueError(f"{name} is {value!r}: give a finite number {low}{high}")


def check_count(name: str, value: Any, *, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}: give an integer >= {least}")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not any(value == choice for choice in choices):
        raise ValueError(f"{name} is {value!r}: choose one of {', '.join(map(repr, choices))}")


def refuse_capture(optimizer: object) -> None:
    if torch.cuda.is_available() and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            f"{type(optimizer).__name__} cannot be captured in a CUDA graph, which would freeze "
            "what a step decides in Python, such as its bias correction, its bases and its brake: "
            "capture only the networks, and call the optimiser outside the graph"
        )
