"""Pickles that name a class as ``torch_minmax.Name``, so that its module is free to move."""

import copyreg
import pkgutil
from typing import Any

import torch_minmax


class PublicPickle:
    def __reduce_ex__(self, protocol: Any) -> Any:
        reduced, kind = super().__reduce_ex__(protocol), type(self)
        if getattr(torch_minmax, kind.__name__, None) is not kind:  # a subclass
            return reduced
        return copyreg._reconstructor, (_Public(kind.__name__), object, None), *reduced[2:]  # type: ignore[attr-defined]


class _Public:
    """It is unpickled, and copied, as the public class of this name."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (f"torch_minmax:{self._name}",)
