"""Making several evaluations of a closure count as one: random state and module buffers."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook


class RandomState:
    """The state of torch's global generators, on the CPU and on the parameters' devices."""

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self._cpu = torch.get_rng_state()
        self._devices = {
            device: torch.get_device_module(device).get_rng_state(device)
            for device in set(devices)
            if device.type not in ("cpu", "meta")
        }

    def restore(self) -> None:
        torch.set_rng_state(self._cpu)
        for device, state in self._devices.items():
            torch.get_device_module(device).set_rng_state(state, device)


class Buffers:
    """A copy of modules' buffers, such as batch-norm statistics and spectral-norm vectors."""

    def __init__(self, modules: Iterable[nn.Module]) -> None:
        self._saved: list[tuple[nn.Module, str, Tensor, Tensor]] = []
        for module in modules:
            self.add(module)

    def add(self, module: nn.Module) -> None:
        for name, buffer in module._buffers.items():
            if buffer is None or nn.parameter.is_lazy(buffer) or buffer.layout != torch.strided:
                continue
            if 0 not in buffer.stride():  # an expanded buffer cannot be written, by anyone
                self._saved.append((module, name, buffer, buffer.detach().clone()))

    def restore(self) -> None:
        for module, name, buffer, copy in self._saved:
            module._buffers[name] = buffer  # the forward pass may have replaced it
            # Through .data, since a graph that is still needed may hold this buffer.
            buffer.data.copy_(copy)


class Acquaintance:
    """What an optimiser has learnt about its closures. It is relearnt rather than saved.

    Watching a forward pass and inspecting a graph are too slow for every step. They are done
    for each new closure, and watching goes on while some parameter has yet to be reached.
    """

    def __init__(self) -> None:
        self.modules: WeakSet[nn.Module] = WeakSet()
        self._codes: set[Any] = set()
        self._reached: set[int] = set()
        self._saw_compiled = False

    def knows(self, closure: Callable[[], Any]) -> bool:
        return _code(closure) in self._codes

    def should_watch(self, closure: Callable[[], Any], params: list[Tensor]) -> bool:
        complete = self._reached.issuperset(map(id, params))
        # A new hook at every step would make torch.compile recompile at every step.
        return not self.knows(closure) or not (complete or self._saw_compiled)

    def note(self, closure: Callable[[], Any], params: list[Tensor], used: list[bool]) -> None:
        self._codes.add(_code(closure))
        self._reached.update(id(p) for p, reached in zip(params, used, strict=True) if reached)

    def meet(self, modules: Iterable[nn.Module], buffers: Buffers) -> None:
        for module in modules:
            if module._buffers and module not in self.modules:
                self.modules.add(module)
                buffers.add(module)

    @contextlib.contextmanager
    def watching(self, buffers: Buffers) -> Iterator[None]:
        """Find the modules with buffers that run, and add them to ``buffers`` before they do."""

        def notice(root: nn.Module, _: Any) -> None:
            if torch.compiler.is_compiling():
                self._saw_compiled = True
            else:
                self.meet(root.modules(), buffers)

        with register_module_forward_pre_hook(notice), warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*global hooks on modules.*")
            yield


def _code(closure: Any) -> Any:
    """What stays the same when a loop defines its closure anew in each iteration."""
    closure = getattr(closure, "func", closure)
    closure = getattr(closure, "__wrapped__", closure)
    return getattr(closure, "__code__", type(closure))
