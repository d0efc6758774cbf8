"""The ``compile`` setting, for a closure that is written anew in each step of a loop."""

from collections.abc import Callable, Sequence
from numbers import Number
from types import CellType, FunctionType
from typing import Any

import numpy
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from torch_minmax import compile_losses

from ..errors import InputError

_MOST_GRAPHS = 8


class Compiler:
    """The tensors that a closure uses from around it become the compiled graph's inputs.

    The numbers that it uses are part of the graph, so each set of them has its own.
    """

    def __init__(self, networks: Sequence[nn.Module]) -> None:
        self._networks, self._graphs = networks, dict[Any, Any]()

    def __call__(self, closure: Callable[..., Any]) -> Any:
        if not isinstance(closure, FunctionType):
            raise InputError("compile=true needs a closure that is written with def or lambda")
        cells = [cell.cell_contents for cell in closure.__closure__ or ()]
        leaves, layout = tree_flatten((cells, closure.__defaults__))

        def of_tensors(*tensors: Tensor) -> Any:
            given = iter(tensors)
            new = [next(given) if isinstance(x, Tensor) else x for x in leaves]
            values, defaults = tree_unflatten(new, layout)
            code, names = closure.__code__, closure.__globals__
            copy = FunctionType(code, names, None, defaults, tuple(map(CellType, values)))
            copy.__kwdefaults__ = closure.__kwdefaults__
            return copy()

        arrays = (x.tobytes() for x in leaves if isinstance(x, numpy.generic | numpy.ndarray))
        key = closure.__code__, *arrays, *(x for x in leaves if isinstance(x, Number | str | None))
        if key not in self._graphs:
            if len(self._graphs) == _MOST_GRAPHS:
                raise InputError(
                    "the closure uses a number that keeps changing, such as the step, and "
                    "compile=true would compile it for each: make that number a tensor"
                )
            self._graphs[key] = compile_losses(of_tensors, *self._networks)
        return self._graphs[key].closure(*(x for x in leaves if isinstance(x, Tensor)))


def first_order(closure: Callable[..., Any], device: torch.device) -> Any:
    """For a baseline that calls ``backward`` itself."""
    options: Any = {"fallback_random": True, "cpp_wrapper": device.type == "cpu"}
    return torch.compile(closure, dynamic=False, options=options)
