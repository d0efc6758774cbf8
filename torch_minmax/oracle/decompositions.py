"""Exact higher derivatives for the torch kernels that get them wrong, or have none.

The backward passes of weight norm and of the normalisation layers treat saved statistics as
constants, mish's overflows, and fused attention's has no derivative. Before a backward pass builds
a graph, each such node is made to return the gradient of its formula written out. Working on the
graph leaves the fast forward kernels in place, and also serves losses computed before the step.
"""

import contextlib
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, softplus
from torch.utils import checkpoint

from .graph import Node

# A node's inputs in the order of its edges, and its outputs as a function of them.
Decomposition = tuple[Sequence[Tensor | None], Callable[..., Sequence[Tensor]]]


def make_exact(nodes: Iterable[Node]) -> None:
    faulty = [node for node in nodes if type(node).__name__ in DECOMPOSITIONS]
    with _one_recomputation() if faulty else contextlib.nullcontext():
        for node in faulty:
            if not node.metadata.get("torch_minmax"):
                node.metadata["torch_minmax"] = True
                # Saved tensors are read now: checkpointing hands each out only once in a pass.
                if (found := DECOMPOSITIONS[type(node).__name__](node)) is not None:
                    node.register_hook(partial(_replace_gradients, *found))


def _one_recomputation() -> contextlib.AbstractContextManager[Any]:
    """Outside a backward pass, a checkpointed block would run again for each tensor read."""
    group = getattr(checkpoint, "GraphExecGroup", None)  # older releases of torch lack it
    return group() if group and not group._get_current_group() else contextlib.nullcontext()


def _replace_gradients(
    saved: Sequence[Tensor | None],
    formula: Callable[..., Sequence[Tensor]],
    gradients: Sequence[Tensor | None],
    incoming: Sequence[Tensor | None],
) -> tuple[Tensor | None, ...] | None:
    wanted = [index for index, gradient in enumerate(gradients) if gradient is not None]
    if not torch.is_grad_enabled() or not wanted:  # torch's values are right; its graph is not
        return None
    # Aliases keep each derivative partial when one input was computed from another.
    inputs: list[Any] = [x if x is None else _at_least_float32(x).view_as(x) for x in saved]
    with torch.autocast(inputs[wanted[0]].device.type, enabled=False):
        pairs = zip(formula(*inputs), incoming, strict=False)
        outputs, vectors = zip(
            *((y, v.reshape_as(y).to(y)) for y, v in pairs if v is not None and y.requires_grad),
            strict=True,
        )
        exact = torch.autograd.grad(
            outputs, [inputs[i] for i in wanted], vectors, create_graph=True, materialize_grads=True
        )
    found = dict(zip(wanted, exact, strict=True))
    return tuple(x if x is None else found[i].to(x) for i, x in enumerate(gradients))


def _at_least_float32(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.dtype in (torch.float16, torch.bfloat16) else tensor


def _weight_norm(node: Node) -> Decomposition:
    dim = node._saved_dim

    def formula(v: Tensor, g: Tensor) -> list[Tensor]:
        return [v * (g / torch.norm_except_dim(v, 2, dim))]

    return (node._saved_v, node._saved_g), formula


def _normalisation_gradients(
    incoming: Tensor, x: Tensor, weight: Tensor | None, over: list[int], shape: Any, eps: Any
) -> list[Tensor]:
    """The backward pass of ``weight · (x − mean) / √(variance + eps) + bias``."""
    centred = x - x.mean(over, keepdim=True)
    scale = (centred.square().mean(over, keepdim=True) + eps).rsqrt()
    normal = centred * scale
    inner = incoming if weight is None else incoming * weight.view(shape)
    along = normal * (inner * normal).mean(over, keepdim=True)
    of_input = scale * (inner - inner.mean(over, keepdim=True) - along)
    return [of_input, (incoming * normal).sum_to_size(shape), incoming.sum_to_size(shape)]


def _layer_norm_backward(node: Node) -> Decomposition:
    shape, saved, rstd = node._saved_normalized_shape, node._saved_input, node._saved_rstd
    over = list(range(-len(shape), 0))

    def formula(incoming: Tensor, x: Tensor, _: None, __: None, weight: Any) -> list[Tensor]:
        variance = x.detach().var(over, correction=0, keepdim=True)
        eps = rstd.to(x).view_as(variance) ** -2 - variance  # which the node does not keep
        return _normalisation_gradients(incoming, x, weight, over, shape, eps)

    return (node._saved_grad_out, saved, None, None, node._saved_weight), formula


def _batch_norm_formula(eps: float, incoming: Tensor, x: Tensor, weight: Any) -> list[Tensor]:
    over, shape = [0, *range(2, x.dim())], (x.shape[1], *[1] * (x.dim() - 2))
    return _normalisation_gradients(incoming, x, weight, over, shape, eps)


def _batch_norm_backward(training: str, node: Node) -> Decomposition | None:
    """Instance norm runs on the same kernel. With running statistics the layer is linear."""
    if not getattr(node, training):
        return None
    inputs = node._saved_grad_out, node._saved_input, node._saved_weight
    return inputs, partial(_batch_norm_formula, node._saved_eps)


def _vendor_batch_norm_backward(node: Node) -> Decomposition:
    eps, inputs = node._saved_epsilon, (node._saved_input, node._saved_grad_output)
    return (*inputs, node._saved_weight), lambda x, g, w: _batch_norm_formula(eps, g, x, w)


def _max_pool(node: Node) -> Decomposition:
    """MPS has this kernel of its own. The one that returns indices has a second derivative."""
    size, stride = node._saved_kernel_size, node._saved_stride or None
    options = size, stride, node._saved_padding, node._saved_dilation, node._saved_ceil_mode
    return [node._saved_self], lambda x: max_pool2d(x, *options, return_indices=True)[:1]


def _mish(node: Node) -> Decomposition:
    return [node._saved_self], lambda x: [x * softplus(x).tanh()]


def _attention(node: Node, lower_right: bool = False) -> Decomposition | None:
    if node._saved_dropout_p:  # only the kernel knows which weights it dropped
        return None
    causal, scale = node._saved_is_causal, node._saved_scale

    def formula(query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None) -> list[Tensor]:
        key, value = (x.repeat_interleave(query.shape[1] // x.shape[1], 1) for x in (key, value))
        scores = query @ key.mT * (query.shape[-1] ** -0.5 if scale is None else scale)
        scores = scores if mask is None else scores + mask
        if causal:
            first = 1 + (key.shape[-2] - query.shape[-2] if lower_right else 0)
            later = scores.new_ones(scores.shape[-2:], dtype=torch.bool).triu(first)
            scores = scores.masked_fill(later, -math.inf)
        blind = scores.isneginf().all(-1, keepdim=True)  # a query with every key masked gives 0
        return [scores.masked_fill(blind, 0).softmax(-1).masked_fill(blind, 0) @ value]

    mask = getattr(node, "_saved_attn_mask", getattr(node, "_saved_attn_bias", None))
    return (node._saved_query, node._saved_key, node._saved_value, mask), formula


DECOMPOSITIONS: dict[str, Callable[[Node], Decomposition | None]] = {
    "MaxPool2DBackward0": _max_pool,
    "MishBackward0": _mish,
    "WeightNormInterfaceBackward0": _weight_norm,
    "NativeLayerNormBackwardBackward0": _layer_norm_backward,
    "NativeBatchNormBackwardBackward0": partial(_batch_norm_backward, "_saved_train"),
    "BatchNormBackwardBackward0": partial(_batch_norm_backward, "_saved_update"),
    "CudnnBatchNormBackwardBackward0": _vendor_batch_norm_backward,
    "MiopenBatchNormBackwardBackward0": _vendor_batch_norm_backward,
    "ScaledDotProductFlashAttentionForCpuBackward0": _attention,
    "ScaledDotProductFlashAttentionBackward0": partial(_attention, lower_right=True),
    "ScaledDotProductEfficientAttentionBackward0": _attention,
    "ScaledDotProductCudnnAttentionBackward0": _attention,
}
