"""Calling the closure several times in a step, as if it were one fixed function."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin
from torch.nn.parallel import DistributedDataParallel
from torch.nn.parameter import is_lazy

from . import plain_state
from .constants import Constants
from .draws import Draws
from .modules import on_forward
from .ranks import STATIC_FLAG
from .remedies import warn
from .snapshot import Snapshot, overridden

Closure = Callable[[], Any]


class Replay:
    """One step's calls of the closure, on one rank.

    Only the first call advances the modules' state. Later ones start from the state that it
    found, and repeat its random draws unless they ask for fresh ones.

    Args:
        modules: the players' modules. Others join when they are called.
        undo: gets each module's state from before its first call.
        repeated: whether there may be a second call.
        shared: the random generators from which other threads are known to draw.
    """

    def __init__(
        self,
        modules: Iterable[nn.Module],
        params: list[Tensor],
        undo: Snapshot,
        repeated: bool,
        shared: set[Any] | None = None,
    ) -> None:
        self.count = 0
        self.modules: dict[int, nn.Module] = {}
        self.replicas: list[DistributedDataParallel] = []  # those that broadcast their buffers
        self.initialised = False  # the first call set up a layer, which must not happen again
        self._roots, self._params, self._undo = list(modules), params, undo
        self._given: set[int] = set()
        shared = set() if shared is None else shared
        self._random = Draws((p.device for p in params), shared) if repeated else None
        self._before, self._after = Snapshot(), Snapshot()
        self._contexts, self._constants = contextlib.ExitStack(), Constants(repeated)
        self._readings: list[plain_state.Readings] = []
        undo.include(self._before)
        self._device_type = kind = params[0].device.type
        casting = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        self.precision = torch.get_autocast_dtype(kind) if casting else None

    @contextlib.contextmanager
    def call(self, *, fresh: bool, eager: bool = True) -> Iterator[None]:
        """The context of one call. A compiled graph has its modules and casts built in."""
        if self.count:
            self._rewind()
        reuse, self.count = self.count > 0 and not fresh, self.count + 1
        with self._contexts as contexts:
            contexts.enter_context(self._constants.call(reuse=reuse, traced=not eager))
            if self._random is not None and (reuse or self.count == 1):
                contexts.enter_context(self._random.again() if reuse else self._random.first())
            for module in self.modules.values():
                self._keep_local(module)
            self._track(*self._roots, given=True)
            if eager:
                contexts.enter_context(torch.enable_grad())
                contexts.enter_context(on_forward(self._meet))
            if eager and self.precision is not None:
                contexts.enter_context(torch.autocast(self._device_type, self.precision))
            yield
        if self.count == 1:  # before any backward pass, where checkpointing runs modules again
            self._save(self.modules.values(), self._after)

    def watch(self, closure: Closure) -> None:
        """Call this before the first call, and after each that repeats it."""
        if self._random is None or len(self._readings) == 3:
            return
        self._readings.append(plain_state.read([closure, *self._roots]))
        if len(self._readings) < 3:
            return
        for name, value in plain_state.advanced_twice(*self._readings):
            if not self._before.holds(value):
                warn(
                    f"'{name}' changes at every call of the closure, and this method repeats that "
                    "call within a step: keep running values as buffers of an nn.Module that the "
                    "closure calls, and return values to log in a dict after the losses"
                )

    def exclude(self, params: list[Tensor]) -> None:
        """These are the method's to move, even those that were frozen until the first call."""
        self._undo.take(params, self._before)

    def finish(self) -> None:
        """Leave the modules as the first call did."""
        self._after.restore()

    def take_back(self) -> None:
        """As if the closure had not been called."""
        self.initialised = False
        self._rewind()
        assert self._random is not None
        self._random.take_back()

    @property
    def around(self) -> list[Callable[..., Any]]:
        return self._random.around if self._random else []

    @property
    def is_exact(self) -> bool:
        """Whether later calls have repeated the first one's draws."""
        return self._random is None or self._random.is_exact

    def _rewind(self) -> None:
        (self._after if self.initialised else self._before).restore()
        torch.clear_autocast_cache()  # its casts of the weights belong to an earlier graph

    def _meet(self, module: nn.Module) -> bool:
        """Before each forward pass of a module. Returns whether it is new."""
        if is_new := id(module) not in self.modules:
            self._track(module)
        return is_new

    def _track(self, *roots: nn.Module, given: bool = False) -> None:
        """Save the state of these modules and of their children, unless that is done."""
        new, waiting = [], [*roots]
        for module in waiting:
            if module is None or id(module) in self.modules:
                continue
            self.modules[id(module)] = module
            waiting += module._modules.values()  # type: ignore[arg-type]
            if given:
                self._given.add(id(module))
            if isinstance(module, LazyModuleMixin) and module.has_uninitialized_params():  # type: ignore[misc]
                self.initialised = True
            else:
                new.append(module)
            if isinstance(module, nn.DataParallel) and self._random and module.device_ids:
                kind = module.src_device_obj.type  # its replicas draw on devices with no parameter
                self._random.include(torch.device(kind, index) for index in module.device_ids)
            self._keep_local(module)
        self._save(new, self._before)

    def _save(self, modules: Iterable[nn.Module], snapshot: Snapshot) -> None:
        """Add what a forward pass may change: attributes, what lists and dicts hold, and buffers.

        Frozen parameters are taken for constants in eval mode, so that a backbone is not copied.
        """
        tensors = []
        for module in modules:
            buffers, given = module._buffers, id(module) in self._given
            params = [x for x in module._parameters.values() if x is not None]
            # functional_call lends a module other tensors, which must not be put back into it.
            is_lent = not given and not all(isinstance(p, nn.Parameter) for p in params)
            if is_lent:
                continue
            if not type(module).__module__.startswith("torch."):
                for name in vars(module).keys() - plain_state.MODULES_OWN:
                    if type(value := vars(module)[name]) in (list, dict):
                        snapshot.add_shallow(value)
            for table in (vars(module), buffers, *([module._parameters] if given else [])):
                snapshot.add_shallow(table)
            tensors += [*buffers.values(), *(params if module.training else ())]
        snapshot.add(tuple(x for x in tensors if x is not None and not self._is_trained(x)))

    def _is_trained(self, tensor: Tensor) -> bool:
        """A frozen alias of a trainable parameter counts too."""
        return (tensor.requires_grad and tensor.is_leaf) or _address(tensor) in self._addresses

    @cached_property
    def _addresses(self) -> set[int]:
        return {_address(p) for p in self._params if p.requires_grad} - {0}

    def _keep_local(self, module: nn.Module) -> None:
        """DDP's broadcast of buffers would wait for ever for a rank whose closure has failed."""
        if isinstance(module, DistributedDataParallel):
            flag = "require_forward_param_sync"
            self._contexts.enter_context(overridden(module, flag, True))
            if module.will_sync_module_buffers() and module not in self.replicas:
                self.replicas.append(module)
            setattr(module, flag, False)
            self._contexts.enter_context(module.no_sync())
            if module.static_graph:  # or else its first backward pass would start an all-reduce
                self._contexts.enter_context(overridden(module, STATIC_FLAG, True))


def _address(tensor: Tensor) -> int:
    return 0 if is_lazy(tensor) or tensor.layout != torch.strided else tensor.data_ptr()
