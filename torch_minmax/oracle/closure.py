"""Calling the closure several times in a step, as if it were one fixed function."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin
from torch.nn.parallel import DistributedDataParallel

from .modules import on_forward
from .snapshot import RandomState, Snapshot

Closure = Callable[[], Any]


class Replay:
    """One step's calls of the closure, on one rank.

    Only the first call advances the modules' state. Later ones start from the state that it
    found, and repeat its random draws unless they ask for fresh ones.

    Args:
        modules: the players' modules. Others join when they are called.
        undo: gets each module's state from before its first call.
        repeated: whether there may be a second call.
    """

    def __init__(
        self, modules: Iterable[nn.Module], params: list[Tensor], undo: Snapshot, repeated: bool
    ) -> None:
        self.count = 0
        self.modules: dict[int, nn.Module] = {}
        self.replicas: list[DistributedDataParallel] = []  # those that broadcast their buffers
        self.initialised = False  # the first call set up a layer, which must not happen again
        self._roots, self._undo = list(modules), undo
        self._random = RandomState(p.device for p in params) if repeated else None
        self._before, self._after = Snapshot(), Snapshot()
        self._contexts = contextlib.ExitStack()
        undo.include(self._before)
        self._device_type = kind = params[0].device.type
        casting = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        self.precision = torch.get_autocast_dtype(kind) if casting else None

    @contextlib.contextmanager
    def call(self, *, fresh: bool, eager: bool = True) -> Iterator[None]:
        """The context of one call. A compiled graph has its modules and casts built in."""
        if self.count:
            self._rewind(fresh)
        self.count += 1
        with self._contexts as contexts:
            for module in self.modules.values():
                self._keep_local(module)
            for root in self._roots:
                self._track(root)
            if eager:
                contexts.enter_context(torch.enable_grad())
                contexts.enter_context(on_forward(self._track))
            if eager and self.precision is not None:
                contexts.enter_context(torch.autocast(self._device_type, self.precision))
            yield
        if self.count == 1:  # before any backward pass, where checkpointing runs modules again
            for module in self.modules.values():
                self._after.add_module(module)

    def leave_alone(self, params: list[Tensor]) -> None:
        """These are the method's to move, even those that were frozen until the first call."""
        self._undo.take(params, self._before)

    def finish(self) -> None:
        """Leave the modules as the first call did."""
        self._after.restore()

    def _rewind(self, fresh: bool) -> None:
        (self._after if self.initialised else self._before).restore()
        torch.clear_autocast_cache()  # its casts of the weights belong to an earlier graph
        if not fresh:
            assert self._random is not None
            self._random.restore()

    def _track(self, module: nn.Module) -> bool:
        if id(module) in self.modules:
            return False
        self.modules[id(module)] = module
        if isinstance(module, LazyModuleMixin) and module.has_uninitialized_params():  # type: ignore[misc]
            self.initialised = True
        else:
            self._before.add_module(module)
        self._keep_local(module)
        for child in module._modules.values():
            if child is not None:
                self._track(child)
        return True

    def _keep_local(self, module: nn.Module) -> None:
        """DDP's broadcast of buffers would wait for ever for a rank whose closure has failed."""
        if isinstance(module, DistributedDataParallel):
            module.require_forward_param_sync = True
            if module.will_sync_module_buffers() and module not in self.replicas:
                self.replicas.append(module)
            module.require_forward_param_sync = False
            self._contexts.callback(setattr, module, "require_forward_param_sync", True)
            self._contexts.enter_context(module.no_sync())
