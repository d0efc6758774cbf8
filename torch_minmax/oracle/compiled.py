"""The opt-in compiled path: the field and ``Jᵀξ`` as one graph, built with ``torch.func``.

``torch.compile`` cannot differentiate twice. So ``torch.func`` makes the losses a pure function,
both backward passes are traced to a graph that needs no autograd, and only that is compiled.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from . import diagnose, twice
from .derivatives import Derivatives
from .layout import Layout


class _Holder(nn.Module):
    """Lets ``functional_call`` swap the tensors of every module that the losses use."""

    def __init__(self, losses: Callable[..., Any], modules: Sequence[nn.Module]) -> None:
        super().__init__()
        self.members = nn.ModuleList(modules)
        self.__dict__["losses"] = losses

    def forward(self, *batch: Tensor) -> Any:
        return self.__dict__["losses"](*batch)


class CompiledLosses:
    """What ``compile_losses`` returns."""

    def __init__(
        self, losses: Callable[..., Any], modules: Sequence[nn.Module], backend: str
    ) -> None:
        self._holder, self._backend = _Holder(losses, modules), backend
        self._modules = list(self._holder.modules())
        self._graphs: dict[Any, tuple[Callable[..., Any], set[int]]] = {}

    def closure(self, *batch: Tensor) -> "CompiledClosure":
        """The closure of one batch, to pass to ``step``."""
        if not all(isinstance(tensor, Tensor) for tensor in batch):
            raise TypeError("compiled losses take only tensors: wrap numbers in torch.tensor()")
        return CompiledClosure(self, batch)

    def _run(
        self, layout: Layout, batch: Sequence[Tensor], product: bool, precision: torch.dtype | None
    ) -> tuple[Any, list[Tensor], set[int]]:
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
            *((tensor.shape, tensor.dtype, tensor.device) for tensor in inputs),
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

        holder, count = self._holder, len(layout.params)
        name_of = {id(x): name for name, x in [*holder.named_parameters(), *holder.named_buffers()]}
        names = [name_of[id(tensor)] for tensor in [*layout.params, *others]]
        reached: set[int] = set()

        def traced(*inputs: Tensor) -> tuple[Any, list[Tensor]]:
            stand_in = copy.copy(layout)
            stand_in.params = [x.detach().requires_grad_() for x in inputs[:count]]
            tensors = dict(zip(names, [*stand_in.params, *inputs[count : len(names)]], strict=True))
            casting = torch.autocast(layout.device.type, precision, enabled=precision is not None)
            with casting, twice.InsideClosure(product):
                returned = torch.func.functional_call(holder, tensors, inputs[len(names) :])
            losses = diagnose.as_losses(returned, layout.players)
            nodes = diagnose.inspect_losses(losses, [], stand_in, product)
            if product:
                twice.prepare(nodes)
            derivatives = Derivatives(losses, stand_in, graph=product)
            with torch.no_grad():
                vectors = [derivatives.field()]
                if product:
                    vectors.append(derivatives.transposed(vectors[0]))
            reached.update(derivatives.reached)
            return diagnose.detached(returned), vectors

        examples = [tensor.detach() for tensor in [*layout.params, *others, *batch]]
        try:
            with torch.enable_grad(), sdpa_kernel(SDPBackend.MATH):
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
        return self.source._holder(*self.batch)

    @property
    def modules(self) -> list[nn.Module]:
        return self.source._modules

    def run(
        self, layout: Layout, product: bool, precision: torch.dtype | None
    ) -> tuple[Any, list[Tensor], set[int]]:
        """The losses, ``[ξ]`` or ``[ξ, Jᵀξ]``, and which parameters they reach."""
        return self.source._run(layout, self.batch, product, precision)


def compile_losses(
    losses: Callable[..., Any], *modules: nn.Module, backend: str = "inductor"
) -> CompiledLosses:
    """Compile a game's forward and backward passes. It pays on small networks.

    Use it as ``opt.step(compiled.closure(real, z))``. The first step with each set of shapes
    compiles, which takes tens of seconds.

    Args:
        losses: takes the batch's tensors and returns what a closure would. Python numbers and
            branches in it are fixed when it is compiled, so pass what changes as a tensor.
        modules: every module that ``losses`` uses, not themselves compiled.
        backend: a ``torch.compile`` backend.
    """
    if not modules or not all(isinstance(module, nn.Module) for module in modules):
        raise TypeError("compile_losses needs the modules too: compile_losses(losses, G, D)")
    return CompiledLosses(losses, modules, backend)
