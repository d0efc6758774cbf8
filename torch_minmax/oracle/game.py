"""The game for the length of one step: where the parameters are, and the field there."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from ..errors import NonFiniteError
from ..numerics.model import Model
from . import diagnose, ranks
from .compiled import CompiledClosure
from .derivatives import Derivatives, Field
from .evaluation import Evaluation
from .layout import Layout
from .replay import Acquaintance, Buffers, RandomState

Loss = Tensor | Sequence[Tensor]
Closure = Callable[[], Any]


class Game:
    """Evaluates the closure wherever a method asks, as if it were one fixed function.

    The first evaluation is at the starting point, and is the only one that advances module
    buffers. Later ones replay its random draws unless they ask for fresh ones. All vectors
    are flat, and methods run under ``no_grad``.
    """

    def __init__(
        self,
        layout: Layout,
        closure: Closure,
        known: Acquaintance,
        *,
        distributed: bool,
        check_finite: bool,
        scale: Tensor | None = None,
    ) -> None:
        self.layout, self.domain, self.check_finite = layout, layout.domain, check_finite
        self.used = [False] * len(layout.params)
        self.evaluations = self.hvps = 0
        self.returned: Any = None  # by the closure at the starting point, detached
        self.first_field: Tensor | None = None
        self._closure, self._known, self._scale = closure, known, scale
        self._distributed = distributed and ranks.world_size() > 1
        self._origin: Tensor | None = None
        self._at: Tensor | None = None  # the parameters' value, when it is known
        self._moved = False
        self._first_graph: set[Any] = set()
        kind = layout.device.type
        casting = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        self._precision = torch.get_autocast_dtype(kind) if casting else None
        self._random = RandomState(p.device for p in layout.params)
        self._before = Buffers(known.modules)
        self._after = self._before

    def full_precision(self) -> contextlib.AbstractContextManager[Any]:
        """An autocast around the step is for the closure, and not for the method's arithmetic."""
        if self._precision is None:
            return contextlib.nullcontext()
        return torch.autocast(self.layout.device.type, enabled=False)

    def position(self) -> Tensor:
        """The parameters as a flat vector, which must not be changed in place."""
        if self._at is None:
            self._at = self.layout.flatten(self.layout.params)
        if self._origin is None:
            self._origin = self._at
        return self._at

    def move(self, point: Tensor) -> None:
        if point is not self._at:
            self.release()
            # Through .data, so that a graph built at a point is valid again on returning there.
            targets = [p.data for p in self.layout.params]
            torch._foreach_copy_(targets, list(self.layout.unflatten(point)))
            self._at = point

    def release(self) -> None:
        """Call this before anything else writes to the parameters."""
        if self._origin is None:
            self.position()
        self._at, self._moved = None, True

    def require_finite(self, vector: Tensor, what: str) -> None:
        if self.check_finite and not math.isfinite(torch.linalg.vector_norm(vector)):
            raise NonFiniteError(
                f"{what} is not finite, so the step was undone: "
                "check the batch and the loss for NaN, or lower lr"
            )

    def evaluate(self, *, derivatives: bool = False, fresh: bool = False) -> Evaluation:
        """The field at the current parameters."""
        if isinstance(self._closure, CompiledClosure) and not derivatives:
            return Evaluation(self._run_compiled(self._closure, fresh, False)[0], None, self._run)
        local: list[Derivatives] = []
        field = self._counted(lambda: self._differentiate(local, derivatives, fresh))
        point = self._at

        def run(compute: Callable[[], Tensor], count: int) -> Tensor:
            if point is not None:
                self.move(point)
            return self._run(compute, count)

        return Evaluation(field, local.pop() if derivatives else None, run)

    def model(self, point: Tensor, *, derivatives: bool) -> Model:
        """The field around ``point``. Its derivatives stay usable after moving elsewhere."""
        start = self.position()
        if not self.evaluations and point is not start and not torch.equal(point, start):
            self.evaluate()
        self.move(point)
        return self.evaluate(derivatives=derivatives).model(point, self.layout.epsilon)

    def field_and_slope(self, *, fresh: bool = False) -> tuple[Tensor, Tensor]:
        """``ξ`` and ``Jᵀξ``. With ``fresh``, ``J`` and ``ξ`` come from independent samples."""
        if isinstance(self._closure, CompiledClosure) and not fresh and not self._distributed:
            field, slope = self._run_compiled(self._closure, False, True)
            self.hvps += 1
            return field, slope
        other = self.evaluate().value if fresh else None
        here = self.evaluate(derivatives=True, fresh=fresh)
        if other is None:
            return here.value, here.transposed(here.value, last=True)
        return (other + here.value) / 2, here.transposed(other, last=True)

    def finish(self) -> None:
        if self._moved:
            if not self.layout.uniform:  # narrowing to a parameter's dtype may have overflowed
                self._at = None
            self.require_finite(self.position(), "the new iterate")
            torch.autograd.graph.increment_version(self.layout.params)
            torch.clear_autocast_cache()
        self._after.restore()
        if self.evaluations:
            self._known.note(self._closure, self.layout.params, self.used)

    def undo(self) -> None:
        """Put parameters and buffers back. Random state stays, so that a retry draws anew."""
        if self._moved and self._origin is not None:
            self._at = None
            self.move(self._origin)
            torch.clear_autocast_cache()
        self._before.restore()

    def _run(self, compute: Callable[[], Tensor], count: int = 0) -> Tensor:
        self.hvps += count
        if self._distributed:
            return ranks.average(compute, self.used, self.layout.device)
        return compute()

    def _counted(self, compute: Callable[[], Tensor]) -> Tensor:
        if self._distributed and not self.evaluations and not self._known.knows(self._closure):
            ranks.require_same(self.position())
        field = self._run(compute)
        if not self.evaluations:
            self.first_field = field
        self.evaluations += 1
        self.require_finite(field, "the loss or its gradient")
        return field

    def _rewind(self, fresh: bool) -> None:
        if self.evaluations:
            self._before.restore()
            if not fresh:
                self._random.restore()
            torch.clear_autocast_cache()  # it holds casts of the weights at the last point

    def _record(self, returned: Any) -> None:
        if not self.evaluations:
            self._after = Buffers(self._known.modules)
            self.returned = diagnose.detached(returned)

    def _differentiate(self, local: list[Derivatives], graph: bool, fresh: bool) -> Tensor:
        """This rank's field. Its derivatives are left in ``local``."""
        self._rewind(fresh)
        with contextlib.ExitStack() as stack:
            stack.enter_context(torch.enable_grad())
            if self._precision is not None:
                stack.enter_context(torch.autocast(self.layout.device.type, self._precision))
            if graph:  # the fused attention kernels have no second derivative
                stack.enter_context(sdpa_kernel(SDPBackend.MATH))
            if self._known.should_watch(self._closure):
                stack.enter_context(self._known.watching(self._before))
            returned = self._closure()
        if isinstance(returned, Field):
            if graph:
                diagnose.inspect_field(returned.value)
            self._record(returned)
            local.append(Derivatives(returned, self.layout, self.used, graph=graph))
            return local[0].field()
        losses = diagnose.as_losses(returned, self.layout.players)
        diagnose.require_graphs(losses, self.layout)
        self._record(returned)
        new = not self._known.knows(self._closure)
        if new and not self.evaluations:
            diagnose.inspect_losses(losses, self.layout, graph)
            self._first_graph = diagnose.graph_nodes(losses)
        elif new and self._moved:
            diagnose.require_recomputed(self._first_graph, losses, self.layout)
        with torch.enable_grad():
            local.append(
                Derivatives(losses, self.layout, self.used, graph=graph, scale=self._scale)
            )
        if new and graph:
            diagnose.inspect_gradients(local[0].gradients)
        return _poisoned(local[0].field(), losses)

    def _run_compiled(self, closure: CompiledClosure, fresh: bool, slope: bool) -> list[Tensor]:
        vectors: list[Tensor] = []

        def compute() -> Tensor:
            self._rewind(fresh)
            self._known.meet(closure.modules, self._before)
            returned, found, used = closure.run(self.layout, slope, self._precision)
            self.used[:] = used
            self._record(returned)
            vectors.extend(found)
            return _poisoned(found[0], diagnose.as_losses(returned, self.layout.players))

        return [self._counted(compute), *vectors[1:]]


def _poisoned(field: Tensor, losses: Sequence[Tensor]) -> Tensor:
    """Make the field NaN if a loss is not finite, so one check on any rank covers both."""
    for loss in losses:
        field[:1].add_(0 * loss.to(field.device).view(1))
    return field
