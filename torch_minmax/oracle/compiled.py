"""The opt-in compiled path: the field and ``Jᵀξ`` as one graph.

``torch.compile`` cannot differentiate twice. So the forward and both backward passes are traced,
as a pure function of the modules' tensors, to a graph that needs no autograd, and that is compiled.
"""

import contextlib
import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from . import diagnose, double_backward
from .derivatives import Derivatives
from .draws import RandomState
from .game import Game
from .layout import Layout
from .replay import Replay
from .snapshot import Snapshot, overridden


class CompiledLosses:
    """What ``compile_losses`` returns."""

    def __init__(
        self, losses: Callable[..., Any], modules: Sequence[nn.Module], backend: str
    ) -> None:
        self._losses, self._backend = losses, backend
        self._modules = list(nn.ModuleList(modules).modules())
        self._resting: set[int] | None = None
        self._graphs: dict[Any, tuple[Callable[..., Any], set[int]]] = {}

    def closure(self, *batch: Tensor) -> "CompiledClosure":
        """The closure of one batch, to pass to ``step``."""
        if not all(isinstance(tensor, Tensor) for tensor in batch):
            raise TypeError("compiled losses take only tensors: wrap numbers in torch.tensor()")
        return CompiledClosure(self, batch)

    def _run(
        self, layout: Layout, batch: Sequence[Tensor], product: bool, precision: torch.dtype | None
    ) -> tuple[Any, list[Tensor], set[int]]:
        if any(p._backward_hooks for p in layout.params):
            raise ValueError(
                "compile_losses cannot run a hook on a parameter: remove it, or do not compile"
            )
        trainable = [id(p) for p in layout.params]
        owned = {
            id(tensor): tensor
            for module in self._modules
            for tensors in (module._parameters, module._buffers)
            for tensor in tensors.values()
            if tensor is not None
        }
        if any(owned.pop(key, None) is None for key in trainable):
            raise ValueError(
                "a parameter belongs to none of the modules given to compile_losses: "
                "pass every player's module, and hold bare tensors in an nn.ParameterList"
            )
        inputs = [*layout.params, *owned.values(), *batch]
        key = (
            product,
            *trainable,
            *layout.owners,
            *(module.training for module in self._modules),
            *((x.shape, x.dtype, x.device, x.requires_grad) for x in inputs),
            precision,
        )
        if key not in self._graphs:
            self._graphs[key] = self._build(layout, list(owned.values()), batch, product, precision)
        graph, reached = self._graphs[key]
        returned, vectors = graph(*inputs)
        return returned, vectors, reached

    def _build(
        self,
        layout: Layout,
        others: list[Tensor],
        batch: Sequence[Tensor],
        product: bool,
        precision: torch.dtype | None,
    ) -> tuple[Callable[..., Any], set[int]]:
        from torch.fx.experimental.proxy_tensor import make_fx  # slow to import

        held = [*layout.params, *others]
        # A penalty may differentiate through a resting player, or with respect to the batch.
        tracked = [x.requires_grad and x.is_leaf for x in held] + [x.requires_grad for x in batch]
        reached: set[int] = set()

        def traced(*given: Tensor) -> tuple[Any, list[Tensor]]:
            pairs = zip(given, tracked, strict=True)
            inputs = [x.detach().requires_grad_() if track else x for x, track in pairs]
            stand_in = copy.copy(layout)
            stand_in.params = inputs[: len(layout.params)]
            tensors = dict(zip(map(id, held), inputs, strict=False))
            casting = torch.autocast(layout.device.type, precision, enabled=precision is not None)
            with _substituted(self._modules, tensors):
                with casting, double_backward.ClosureMode(product):
                    returned = self._losses(*inputs[len(held) :])
                losses = diagnose.as_losses(returned, layout.players)
                nodes = diagnose.inspect_losses(losses, [], stand_in, product)
                if product:
                    double_backward.prepare(nodes)
                derivatives = Derivatives(losses, stand_in, graph=product)
                with torch.no_grad():
                    vectors = [derivatives.field()]
                    if product:
                        vectors.append(derivatives.transposed(vectors[0]))
            reached.update(derivatives.reached)
            return diagnose.detached(returned), vectors

        examples = [tensor.detach() for tensor in [*held, *batch]]
        try:
            plain_rnns = overridden(torch.backends.mkldnn, "enabled", False)  # or they do not trace
            with torch.enable_grad(), sdpa_kernel(SDPBackend.MATH), plain_rnns:
                graph = make_fx(traced, tracing_mode="fake")(*examples)
        except (AssertionError, RuntimeError) as error:
            if type(error) is RuntimeError and "fake" not in str(error).lower():
                raise  # the same fault would stop an eager step
            raise RuntimeError(
                "compile_losses could not trace the losses: pass every tensor that they use as "
                "an argument or in a module, and do not branch on a tensor's value"
            ) from error
        graph.graph.eliminate_dead_code()
        graph.recompile()
        options = inductor_options(layout.device) if self._backend == "inductor" else None
        return torch.compile(graph, backend=self._backend, dynamic=False, options=options), reached


@contextlib.contextmanager
def _substituted(modules: Sequence[nn.Module], tensors: dict[int, Tensor]) -> Iterator[None]:
    """The modules hold ``tensors`` in place of those with these ids, for backward passes too.

    ``functional_call`` ends before a checkpointed block runs again, and does not restore a module
    that is used twice.
    """
    original = Snapshot()
    tables: list[Any] = [x for module in modules for x in (module._parameters, module._buffers)]
    for table in (*tables, *map(vars, modules)):
        original.add_shallow(table)
    slots = [(t, name, tensors[id(x)]) for t in tables for name, x in t.items() if x is not None]
    try:
        for table, name, tensor in slots:
            table[name] = tensor
        yield
        for table, name, tensor in slots:
            if table[name] is not tensor:  # the forward pass assigned a new buffer
                tensor.copy_(table[name].detach().view(tensor.shape))
    finally:
        original.restore()


def inductor_options(device: torch.device) -> dict[str, Any]:
    """Draw the same noise as eager code does, and on a CPU call the kernels from C++.

    On a GPU, that wrapper would need a CUDA toolkit to build.
    """
    return {"fallback_random": True, "cpp_wrapper": device.type == "cpu"}


@dataclass(frozen=True)
class CompiledClosure:
    """Methods that need more than ``ξ`` and ``Jᵀξ`` call this like any closure, eagerly."""

    source: CompiledLosses
    batch: Sequence[Tensor]

    def __call__(self) -> Any:
        return self.source._losses(*self.batch)


class CompiledGame(Game):
    """A step on a ``CompiledClosure``, whose graph gives ``ξ`` and ``Jᵀξ``."""

    _closure: CompiledClosure
    _replay: Replay

    def _first_call(self) -> None:
        """Python's branches are fixed at the first step, so one eager call tells who rests."""
        source = self._closure.source
        if source._resting is None:
            undo, random = Snapshot(), RandomState(p.device for p in self._params)
            undo.add(self._params)
            try:
                with Replay(source._modules, self._params, undo, repeated=False).call(fresh=False):
                    source._resting = self._resting(self._closure())
            finally:
                undo.restore()
                random.restore()
        self.resting, modules = source._resting, self._modules + source._modules
        self._replay = Replay(modules, self._params, self.undo, self._repeated, self._habits.shared)

    def _own_vectors(self, product: bool, fresh: bool) -> tuple[list[Tensor], set[int]]:
        self._prepare_another_call()
        with self._replay.call(fresh=fresh, eager=False):
            returned, vectors, reached = self._closure.source._run(
                self.layout, self._closure.batch, product, self._replay.precision
            )
        self._record(returned, diagnose.as_losses(returned, self._players))
        return vectors, reached


def compile_losses(
    losses: Callable[..., Any], *modules: nn.Module, backend: str = "inductor"
) -> CompiledLosses:
    """Compile a game's forward and backward passes. It pays on small networks.

    Use it as ``opt.step(compiled.closure(real, z))``. The first step with each set of shapes
    compiles, which takes tens of seconds. ``HGD`` and first-order methods run compiled. Perseus's
    second derivatives stay eager, as do those of ``ConsensusOpt`` with damping or a brake, which
    ``auto`` gives it.

    Args:
        losses: takes the batch's tensors and returns what a closure would. Python numbers and
            branches in it are fixed when it is compiled, so pass what changes as a tensor.
        modules: every module that ``losses`` uses, not themselves compiled.
        backend: a ``torch.compile`` backend.
    """
    if not modules or not all(isinstance(module, nn.Module) for module in modules):
        raise TypeError("compile_losses needs the modules too: compile_losses(losses, G, D)")
    return CompiledLosses(losses, modules, backend)
