"""Copies that undo a failed step, and that make several calls of a closure count as one."""

import contextlib
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

_clone_all = getattr(torch, "_foreach_clone", lambda tensors: [x.clone() for x in tensors])


class _Copy(NamedTuple):
    tensor: Tensor
    alias: Tensor  # it keeps the memory and shape, should the tensor change them
    value: Tensor
    batch: object  # shared by the copies that one operation made, and that one can restore


class Snapshot:
    """Tensors, dicts and lists as they were when first added. ``restore`` works in place."""

    def __init__(self) -> None:
        self._tensors: dict[int, _Copy] = {}
        self._containers: dict[int, tuple[Any, Any]] = {}
        self._included: list[Snapshot] = []

    def include(self, other: "Snapshot") -> None:
        """Restore ``other`` along with this one."""
        self._included.append(other)

    def add(self, value: Any) -> None:
        """Copy a tensor, or a container and all that it holds."""
        found: dict[int, Tensor] = {}
        self._gather(value, found)
        kinds: dict[Any, list[Tensor]] = {}
        for x in found.values():
            kinds.setdefault((x.device, x.dtype), []).append(x)
        for alike in kinds.values():
            aliases, batch = [x.data for x in alike], object()
            for x, alias, copy in zip(alike, aliases, _clone_all(aliases), strict=True):
                self._tensors[id(x)] = _Copy(x, alias, copy, batch)

    def _gather(self, value: Any, found: dict[int, Tensor]) -> None:
        if isinstance(value, Tensor):
            if id(value) not in self._tensors and _is_writable(value):
                found[id(value)] = value
        elif isinstance(value, dict | list | tuple):
            self.add_shallow(value)
            for each in value.values() if isinstance(value, dict) else value:
                self._gather(each, found)

    def holds(self, tensor: Any) -> bool:
        return id(tensor) in self._tensors

    def add_shallow(self, container: Any) -> None:
        """Note which objects a container holds, and not their contents."""
        if id(container) not in self._containers and not isinstance(container, tuple):
            copy = container.copy() if isinstance(container, list) else dict(container)
            self._containers[id(container)] = container, copy

    def take(self, tensors: Iterable[Tensor], other: "Snapshot") -> None:
        """Take over the copies that ``other`` has of these."""
        for key in other._tensors.keys() & map(id, tensors):
            self._tensors.setdefault(key, other._tensors.pop(key))

    def differs(self, tensors: list[Tensor]) -> Tensor:
        """Whether any of these has changed since it was added, without waiting for the device."""
        saved = [self._tensors[id(x)] for x in tensors if id(x) in self._tensors]
        now, then = [x.tensor.data for x in saved], [x.value for x in saved]
        if any(x.shape != copy.shape for x, copy in zip(now, then, strict=True)):
            return torch.tensor(True)
        return torch.nn.utils.get_total_norm(torch._foreach_sub(now, then)) > 0

    def restore(self) -> None:
        for other in self._included:
            other.restore()
        for container, copy in self._containers.values():
            if isinstance(container, list):
                container[:] = copy
                continue
            if type(container) is dict and container.keys() == copy.keys():
                container.update(copy)
                continue
            # Key by key, since a TorchScript module's tables are not dicts.
            for key in set(container.keys()) - copy.keys():
                del container[key]
            for key, value in copy.items():
                container[key] = value
        # The latest first, since they may overlap.
        for _, batch in groupby(reversed(self._tensors.values()), lambda x: x.batch):
            tensors, aliases, copies, _ = zip(*batch, strict=True)
            torch._foreach_copy_(aliases, copies)
            for tensor, alias in zip(tensors, aliases, strict=True):
                tensor.data = alias  # since a graph that is still needed may hold this tensor


def _is_writable(tensor: Tensor) -> bool:
    if is_lazy(tensor) or tensor.layout != torch.strided or tensor.is_inference():
        return False
    return tensor.is_contiguous() or 0 not in tensor.stride()  # an expanded one is not


@contextlib.contextmanager
def overridden(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    try:
        setattr(owner, name, value)
        yield
    finally:
        setattr(owner, name, before)
