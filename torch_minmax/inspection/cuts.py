"""Finding the lines at which a value that a loss uses was cut off from the parameters."""

import os
import sys
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from ..oracle import constants

_TORCH, _OURS = Path(torch.__file__).parent, Path(__file__).parents[1]
# These cut on purpose, and the check holds their values fixed.
_DECLARED = (constants.__file__, str(_TORCH / "nn" / "utils"))
_TO_NUMBERS = {"item", "tolist", "__float__"}
_SHAPE_ONLY = ("_like", "new_")


class Cuts(TorchFunctionMode):
    """Each tensor inherits the cuts of those that it was computed from."""

    def __init__(self) -> None:
        super().__init__()
        self._behind: Any = WeakIdKeyDictionary()
        self._numbers: set[str] = set()

    def behind(self, losses: list[Tensor | None]) -> list[str]:
        """A Python number cannot be followed, so those count if nothing else does."""
        found = (self._behind.get(loss, ()) for loss in losses if loss is not None)
        return sorted(set().union(*found) or self._numbers)

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
        inputs, outputs = (
            [x for x in tree_leaves(each) if isinstance(x, Tensor)]
            for each in ((args, kwargs), result)
        )
        if any(part in name for part in _SHAPE_ONLY) or (place := _place()) is None:
            return result
        inherited = set().union(*(self._behind.get(x, ()) for x in inputs))
        attached = any(x.requires_grad for x in inputs)
        if name in _TO_NUMBERS and (attached or inherited):
            self._numbers.add(place)
        for output in (x for x in outputs if x.is_floating_point()):
            cut = attached and not output.requires_grad
            self._behind[output] = inherited | ({place} if cut else set())
        return result


def _place() -> str | None:
    """The user's line that is running, or None within a cut that is declared."""
    frame: Any = sys._getframe(2)
    while frame is not None:
        file = frame.f_code.co_filename
        if file.startswith(_DECLARED):
            return None
        if not file.startswith((f"{_TORCH}{os.sep}", f"{_OURS}{os.sep}")):
            return f"{Path(file).name}:{frame.f_lineno} in {frame.f_code.co_name}"
        frame = frame.f_back
    return None
