"""Keeping a problem that the loss leaves out from the gradients of weights that others share.

Its incoming gradient is 0, but autograd multiplies that by its data, and ``0 · NaN`` is NaN. So a
node that makes a NaN runs twice more, with two different numbers in place of all that is not
finite. Where both give the same answer, those values have no say, and the answer is right.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from ..oracle.graph import Node, nodes_below
from ..oracle.remedies import warn

Gradients = Sequence[Tensor | None]


def guard_below(root: Node) -> None:
    """Call it during the backward pass of ``root``. A finite result is never changed."""
    for node in nodes_below([root]):
        if node is not root and node.next_functions and _repair not in node.metadata:
            node.metadata[_repair] = node.register_hook(_repair)


class _StandIn(TorchDispatchMode):
    def __init__(self, number: float) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.numbers = number, number, number

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not func._schema.is_mutable:
            args = tree_map_only(Tensor, lambda x: x.nan_to_num(*self.numbers), args)
        result = func(*args, **(kwargs or {}))
        return result.where(args[0] != 0, 0) if func is torch.ops.aten.div.Tensor else result


def _repair(outgoing: Gradients, incoming: Gradients) -> Gradients | None:
    # A gradient that arrives spoilt is passed on, so that a GradScaler sees it.
    if not _has_nan(outgoing) or _has_nan([0 * x for x in incoming if x is not None]):
        return None
    node = torch._C._current_autograd_node()  # a hook that held its node would never be freed
    # A Function written in Python cannot be run again, and nor can a checkpointed node.
    with contextlib.suppress(RuntimeError, TypeError):
        outgoing = tuple(map(_agreed, outgoing, *(_rerun(node, incoming, x) for x in (0.25, 0.5))))
    if _has_nan(outgoing):
        warn(
            "a gradient through solve is NaN. If a problem that the loss leaves out is the cause, "
            "remove it from the batch, or give it finite data"
        )
    return outgoing


def _rerun(node: Node, incoming: Gradients, number: float) -> Gradients:
    with _StandIn(number):
        found = node(*incoming)
    return found if isinstance(found, tuple) else [found]


def _agreed(found: Tensor | None, first: Any, second: Any) -> Tensor | None:
    if found is None:
        return None
    first, second = (x.sum_to_size(found.shape).to(found) for x in (first, second))
    return first.where(found.isnan() & (first == second), found)


def _has_nan(gradients: Gradients) -> bool:
    return any(x is not None and x.isnan().any() for x in gradients)
