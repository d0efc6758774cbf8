"""Calling the closure several times in a step, as if it were one fixed function."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from . import diagnose
from .compiled import CompiledClosure
from .derivatives import Derivatives, Field
from .layout import Layout
from .replay import Acquaintance, Buffers, RandomState

Closure = Callable[[], Any]


class Calls:
    """One step's calls of the closure, on one rank.

    The first is the only one that advances module buffers. Later ones replay its random draws
    unless they ask for fresh ones.
    """

    def __init__(
        self, layout: Layout, closure: Closure, known: Acquaintance, scale: Tensor | None
    ) -> None:
        self.closure, self.is_new = closure, not known.knows(closure)
        self.count = 0
        self.used = [False] * len(layout.params)
        self.returned: Any = None  # by the first call, detached
        self.losses: Sequence[Tensor] = ()  # of the latest call, detached
        self._layout, self._known, self._scale = layout, known, scale
        self._first_graph: set[Any] = set()
        self._random = RandomState(p.device for p in layout.params)
        self._before = self._after = Buffers(known.modules)
        kind = layout.device.type
        casting = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        self._precision = torch.get_autocast_dtype(kind) if casting else None

    def full_precision(self) -> contextlib.AbstractContextManager[Any]:
        """An autocast around the step is for the closure, and not for the method's arithmetic."""
        if self._precision is None:
            return contextlib.nullcontext()
        return torch.autocast(self._layout.device.type, enabled=False)

    def differentiate(self, *, graph: bool, fresh: bool, moved: bool) -> Derivatives:
        """Call the closure and take the players' gradients, with a graph if asked for."""
        self._rewind(fresh)
        returned, layout = self._call(graph), self._layout
        if isinstance(returned, Field):
            if graph:
                diagnose.inspect_field(returned.value)
            self._record(returned, ())
            return Derivatives(returned, layout, self.used, graph=graph)
        losses = diagnose.as_losses(returned, layout.players)
        diagnose.require_graphs(losses, layout)
        if self.is_new and not self.count:
            diagnose.inspect_losses(losses, layout, graph)
            self._first_graph = diagnose.graph_nodes(losses)
        elif self.is_new and moved:
            diagnose.require_recomputed(self._first_graph, losses, layout)
        self._record(returned, losses)
        with torch.enable_grad():
            derivatives = Derivatives(losses, layout, self.used, graph=graph, scale=self._scale)
        if self.is_new and graph:
            diagnose.inspect_gradients(derivatives.gradients)
        return derivatives

    def run_compiled(self, *, slope: bool, fresh: bool) -> list[Tensor]:
        """``[ξ]``, or with ``slope`` ``[ξ, Jᵀξ]``."""
        assert isinstance(self.closure, CompiledClosure)
        self._rewind(fresh)
        self._known.meet(self.closure.modules, self._before)
        returned, vectors, self.used[:] = self.closure.run(self._layout, slope, self._precision)
        self._record(returned, diagnose.as_losses(returned, self._layout.players))
        return vectors

    def finish(self) -> None:
        self._after.restore()
        if self.count:
            self._known.note(self.closure, self._layout.params, self.used)

    def undo(self) -> None:
        """Put buffers back. Random state stays, so that a retry draws anew."""
        self._before.restore()

    def _rewind(self, fresh: bool) -> None:
        if self.count:
            self._before.restore()
            torch.clear_autocast_cache()  # its casts of the weights belong to an earlier graph
            if not fresh:
                self._random.restore()

    def _call(self, graph: bool) -> Any:
        with contextlib.ExitStack() as stack:
            stack.enter_context(torch.enable_grad())
            if self._precision is not None:
                stack.enter_context(torch.autocast(self._layout.device.type, self._precision))
            if graph:  # the fused attention kernels have no second derivative
                stack.enter_context(sdpa_kernel(SDPBackend.MATH))
            if self._known.should_watch(self.closure, self._layout.params):
                stack.enter_context(self._known.watching(self._before))
            return self.closure()

    def _record(self, returned: Any, losses: Sequence[Tensor]) -> None:
        if not self.count:
            self._after = Buffers(self._known.modules)
            self.returned = diagnose.detached(returned)
        self.count += 1
        self.losses = diagnose.detached(losses)
