"""Noticing running values outside modules, which every call of the closure would advance.

They are reported and not rewound: a value that a closure keeps on purpose for its later calls looks
the same until the second call has run.
"""

import contextlib
import sys
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

from torch import Tensor, nn

_LIBRARIES = {*sys.stdlib_module_names, "accelerate", "lightning", "numpy", "torch", "torch_minmax"}
_LIBRARIES -= {"__main__"}
MODULES_OWN = {*vars(nn.Module())}
_MOST_OBJECTS, _MOST_ENTRIES = 256, 64
_SAMPLE = 4  # of a longer container, which may be a data set or hold a value for each layer

Readings = dict[tuple[int, Any], tuple[str, Any, int]]  # by owner and name: label, value, version


def read(roots: Iterable[Any]) -> Readings:
    """The floats, and the scalars and vectors with no graph, that the user's code can reach.

    Every module is a root with its own limit on objects, so that a deep model hides nothing.
    """
    readings: Readings = {}
    roots, seen, tables = list(roots), set[int](), set[int]()
    for root in roots:
        waiting = [("", root)]
        for path, owner in islice(waiting, _MOST_OBJECTS):
            if id(owner) in seen:
                continue
            seen.add(id(owner))
            # A step puts back the attributes of a module, and what its lists and dicts hold.
            rewound = isinstance(owner, nn.Module) or id(owner) in tables
            for name, value in _parts(owner):
                label = f"{path}.{name}" if path and not callable(owner) else str(name)
                if isinstance(value, nn.Module):
                    roots.append(value)
                elif isinstance(value, Tensor):
                    if value.dim() <= 1 and not (value.requires_grad or value.is_inference()):
                        key = id(value) if rewound else name
                        readings[id(owner), key] = label, value, value._version
                elif type(value) is float and not rewound:
                    readings[id(owner), name] = label, value, 0
                elif not isinstance(value, str | int | float | type | None):
                    waiting.append((label, value))
                    if isinstance(owner, nn.Module) and type(value) in (list, dict):
                        tables.add(id(value))
    return readings


def advanced_twice(before: Readings, first: Readings, second: Readings) -> list[tuple[str, Any]]:
    """The label and the value of each that both of two calls changed."""

    def differ(old: tuple[str, Any, int], new: tuple[str, Any, int]) -> bool:
        both = type(old[1]) is type(new[1]) is float
        return abs(old[1] - new[1]) > 0 if both else old[1] is not new[1] or old[2] != new[2]

    return [
        first[key][:2]
        for key in before.keys() & first.keys() & second.keys()
        if differ(before[key], first[key]) and differ(first[key], second[key])
    ]


def _parts(owner: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(owner, FunctionType):
        for name, cell in zip(owner.__code__.co_freevars, owner.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # it has no value yet
                yield name, cell.cell_contents
        if _is_users(owner.__globals__.get("__name__")):
            names = owner.__globals__.keys() & owner.__code__.co_names
            yield from ((name, owner.__globals__[name]) for name in names)
            yield from enumerate(owner.__defaults__ or ())
    elif isinstance(owner, MethodType):
        yield from (("self", owner.__self__), ("", owner.__func__))
    elif isinstance(owner, partial):
        yield from (("", owner.func), *enumerate(owner.args), *owner.keywords.items())
    elif isinstance(owner, dict | list | tuple):
        entries = owner.items() if isinstance(owner, dict) else enumerate(owner)
        yield from islice(entries, _MOST_ENTRIES if len(owner) <= _MOST_ENTRIES else _SAMPLE)
    elif isinstance(owner, SimpleNamespace) or _is_users(type(owner).__module__):
        own = MODULES_OWN if isinstance(owner, nn.Module) else ()
        yield from (each for each in getattr(owner, "__dict__", {}).items() if each[0] not in own)
    if isinstance(owner, nn.Module):
        yield from owner._modules.items()


def _is_users(module: Any) -> bool:
    return str(module).partition(".")[0] not in _LIBRARIES
