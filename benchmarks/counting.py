"""What a step would cost a GPU, counted with no clock and on any device."""

from typing import Any

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# These launch no kernel.
_FREE = ("empty", "new_empty", "detach", "lift_fresh", "is_same_size", "_unsafe_view", "_record")


class Counter(TorchDispatchMode):
    """A small model waits for the host, so ``operations`` stands in for its time on a GPU.

    For tensors on the meta device, ``syncs`` counts reads and copies between host and device, and
    ``peak`` is the most bytes that were newly allocated at once.
    """

    def __init__(self) -> None:
        super().__init__()
        self.operations = self.syncs = self.peak = 0
        self._live: dict[StorageWeakRef, int] = {}

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.operations += 0 if func.is_view else _launches(func.__name__, args)
        inputs = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        if func is torch.ops.aten._local_scalar_dense.default and inputs[0].is_meta:
            self.syncs += 1
            return 0.0  # a meta tensor has no value
        result = func(*args, **(kwargs or {}))
        outputs = [x for x in tree_leaves(result) if isinstance(x, Tensor)]
        if func in (torch.ops.aten._to_copy.default, torch.ops.aten.copy_.default):
            self.syncs += len({x.device for x in inputs + outputs}) > 1
        given = {StorageWeakRef(x.untyped_storage()) for x in inputs}
        self._live = {key: size for key, size in self._live.items() if not key.expired()}
        for storage in (x.untyped_storage() for x in outputs if x.is_meta):
            if StorageWeakRef(storage) not in given:
                self._live[StorageWeakRef(storage)] = storage.nbytes()
        self.peak = max(self.peak, sum(self._live.values()))
        return result


def _launches(name: str, arguments: Any) -> int:
    """A ``_foreach`` call is one, unless its tensors differ in dtype or in their pairs' strides."""
    if name.startswith(_FREE):
        return 0
    lists = [x for x in arguments if isinstance(x, list | tuple) and x and isinstance(x[0], Tensor)]
    if not name.startswith("_foreach"):
        return 1
    dtypes = {x.dtype for each in lists for x in each}
    orders = {tuple(map(_strides, each)) for each in lists}
    return 1 if len(dtypes) == len(orders) == 1 else len(lists[0])


def _strides(x: Tensor) -> tuple[int, ...]:
    return tuple(stride for stride, size in zip(x.stride(), x.shape, strict=True) if size != 1)
