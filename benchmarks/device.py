"""What a step would cost a GPU in waits and in memory, counted on the meta device."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.multiprocessing.reductions import StorageWeakRef
from torch.optim import Adam, RMSprop
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_minmax as tm

from .timing import Action

Closure = Callable[[], Tensor]


class Counter(TorchDispatchMode):
    """Counts reads and copies between host and device, and the peak of newly allocated bytes."""

    def __init__(self) -> None:
        super().__init__()
        self.syncs = self.peak = 0
        self._live: dict[StorageWeakRef, int] = {}

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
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


def hand_written(kind: Any, G: nn.Module, D: nn.Module, closure: Closure, **kernel: bool) -> Action:
    groups = [{"params": G.parameters()}, {"params": D.parameters(), "maximize": True}]
    opt = kind(groups, 1e-4, **kernel)
    return lambda: (closure().backward(), opt.step(), opt.zero_grad())


def ours(
    method: Any, base: Any, G: nn.Module, D: nn.Module, closure: Closure, **kernel: bool
) -> Action:
    opt = method(tm.players(G, D), 1e-4, base=partial(base, **kernel))
    return lambda: opt.step(closure)


CONTENDERS: dict[str, Callable[..., Action]] = {
    "hand-written Adam": partial(hand_written, Adam),
    "OptimisticSOAP": partial(
        hand_written, lambda groups, lr, foreach: tm.OptimisticSOAP(groups, lr, max_side=1024)
    ),
    "GDA with Adam": partial(ours, tm.GDA, Adam),
    "GDA with Adam, undo=False": partial(ours, partial(tm.GDA, undo=False), Adam),
    "ConsensusOpt with RMSprop": partial(ours, partial(tm.ConsensusOpt, gamma=1.0), RMSprop),
    "ExtraGradient with Adam": partial(ours, tm.ExtraGradient, Adam),
}


def count(build: Callable[..., Action], width: int = 1024, depth: int = 24) -> dict[str, float]:
    """The second step of a pair of MLPs at batch 1, so that activations do not count."""
    with torch.device("meta"):
        G, D = (nn.Sequential(*(nn.Linear(width, width) for _ in range(depth))) for _ in range(2))
        noise = torch.ones(1, width)
    step = build(G, D, lambda: D(G(noise)).tanh().mean())
    for _ in range(2):
        with Counter() as counter:
            step()
    size = sum(p.nbytes for network in (G, D) for p in network.parameters())
    return {"host syncs": counter.syncs, "transient memory, in N": counter.peak / size}


def measure() -> dict[str, Any]:
    """With ``foreach``, torch's default on a GPU, a base has scratch space for a whole group."""
    return {
        f"foreach={foreach}": {
            name: count(partial(build, foreach=foreach)) for name, build in CONTENDERS.items()
        }
        for foreach in (False, True)
    }
