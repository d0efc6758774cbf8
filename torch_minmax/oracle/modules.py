"""Seeing which modules a closure calls, for those that ``players`` was not given."""

import contextlib
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn
from torch.nn.modules.module import _global_forward_pre_hooks

from .remedies import warn

_thread = threading.local()
_COMPILER_PASSES_MODULES = torch.__version__ >= "2.14"  # to a constant function; 2.6 does not
_QUIET: Any = ("ignore", re.compile(".*global hooks on modules"), UserWarning, None, 0)


@contextlib.contextmanager
def on_forward(track: Callable[[nn.Module], bool]) -> Iterator[None]:
    """Call ``track`` before each module that this thread runs. It says if the module was new."""
    outer, filters = getattr(_thread, "track", None), warnings.filters
    # torch's own registration takes a new key each time, on which torch.compile would recompile.
    key = -threading.get_ident()
    try:
        _thread.track, _global_forward_pre_hooks[key] = track, _hook
        # catch_warnings would make every warning repeat at every step.
        filters.insert(0, _QUIET)  # type: ignore[attr-defined]
        yield
    finally:
        _thread.track = outer
        if outer is None:
            _global_forward_pre_hooks.pop(key, None)
        if _QUIET in filters:
            filters.remove(_QUIET)  # type: ignore[attr-defined]


def _hook(module: nn.Module, _: Any) -> None:
    if torch.compiler.is_compiling():
        if _COMPILER_PASSES_MODULES:
            _while_compiling(module)
    elif (track := getattr(_thread, "track", None)) is not None:
        track(module)


def _while_compiling(module: nn.Module) -> None:
    """Compiled code runs no hooks, so this is the one chance to see the module."""
    track = getattr(_thread, "track", None)
    if track is not None and track(module) and module.training and [*module.buffers()]:
        warn(
            f"a {type(module).__name__} runs in compiled code, where its buffers can be neither "
            "held to one update a step nor restored: pass its module to players(), or wrap that "
            "module with torch.compile(module)"
        )


# What torch.compiler.assume_constant_result does, without its slow import of the compiler.
_while_compiling._dynamo_marked_constant = True  # type: ignore[attr-defined]
