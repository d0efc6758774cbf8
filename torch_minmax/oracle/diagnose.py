"""Checks on what a closure returned, and autograd's errors put in terms of their remedy."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

from ..errors import GameWarning
from .layout import Layout

_NO_BACKWARD = "return the loss from the closure and do not call backward() on it"
_COMPILED = (
    "torch.compile does not support the double backward that this method needs: "
    "use the uncompiled module, with torch_minmax.compile_losses for speed"
)
_REENTRANT = "reentrant checkpointing hides gradients: pass use_reentrant=False to checkpoint()"
_ONCE = (
    "an operation in the loss is only once differentiable and this method needs two "
    "derivatives: replace it, or use ExtraGradient"
)
_ATTENTION = (
    "fused attention has no second derivative: pass a closure to step(), or run the forward "
    "pass under torch.nn.attention.sdpa_kernel(SDPBackend.MATH)"
)
_REMEDIES = {
    "backward through the graph a second time": (
        f"the loss's graph was already freed: compute it afresh at each call, {_NO_BACKWARD}"
    ),
    "does not currently support double backward": _COMPILED,
    "donated buffers": _COMPILED,
    "3rd+ order derivatives": (
        "batch norm has no third derivative in torch, which order 3 or a gradient penalty "
        "needs: use nn.GroupNorm there, or a method of lower order"
    ),
    "use_reentrant": _REENTRANT,
    "derivative for aten::_scaled_dot_product": _ATTENTION,
}


def explain(error: RuntimeError) -> RuntimeError | None:
    """A clearer error in place of one from autograd, if its cause is known."""
    text = str(error)
    return next((RuntimeError(fix) for sign, fix in _REMEDIES.items() if sign in text), None)


def as_losses(returned: Any, players: int) -> list[Tensor]:
    """One scalar for a zero-sum game, or one for each player."""
    losses = list(returned) if isinstance(returned, tuple | list) else [returned]
    for loss in losses:
        if not isinstance(loss, Tensor):
            raise TypeError(
                f"the loss is a {type(loss).__name__}, not a tensor: {_NO_BACKWARD} or .item()"
            )
        if loss.numel() != 1:
            raise ValueError(
                f"the loss has shape {tuple(loss.shape)} and is not a scalar: reduce it with "
                ".mean(), and give several players' losses as a tuple"
            )
    zero_sum = isinstance(returned, Tensor) and players == 2
    if len(losses) != players and not zero_sum:
        alone = ", or one bare scalar for a zero-sum game" if players == 2 else ""
        raise ValueError(
            f"got {len(losses)} loss(es) for {players} players: give a tuple of {players}{alone}"
        )
    return losses


def detached(returned: Any) -> Any:
    return returned.detach() if isinstance(returned, Tensor) else tuple(map(detached, returned))


def require_graphs(losses: Sequence[Tensor], layout: Layout) -> None:
    needed = losses if len(losses) == 1 else [losses[i] for i in layout.active_players]
    if not all(loss.requires_grad for loss in needed):
        raise RuntimeError(
            f"a loss is detached or depends on no trainable parameter: {_NO_BACKWARD} or .detach()"
        )


def inspect_losses(losses: Sequence[Tensor], layout: Layout, second_order: bool) -> None:
    """Find what autograd would get silently wrong, and players cut off from a loss."""
    owners = {id(p): owner for p, owner in zip(layout.params, layout.owners, strict=True)}
    reached = []
    for loss in losses:
        names, leaves = _walk([loss])
        if "CheckpointFunctionBackward" in names:
            raise RuntimeError(_REENTRANT)
        if second_order and "CompiledFunctionBackward" in names:
            raise RuntimeError(_COMPILED)
        reached.append({owners[leaf] for leaf in leaves if leaf in owners})
    if len(losses) == 1:
        reached *= 2
    for player in layout.active_players:
        if player not in reached[player]:
            _warn(
                f"player {player}'s loss does not depend on its parameters, so it gets no "
                "gradient: remove any .detach() of its output, and check the order of the losses"
            )
        elif second_order and len(losses) > 1:
            for other in layout.active_players:
                if other in reached[player] and player not in reached[other]:
                    _warn(
                        f"player {other}'s loss does not depend on player {player}, which drops "
                        "cross terms of the Jacobian: if a generator's output is detached in the "
                        "discriminator's loss, remove the .detach()"
                    )


def inspect_field(value: Tensor) -> None:
    if not value.requires_grad:
        _warn(
            "the field has no autograd graph, so its Jacobian counts as zero: write it in torch "
            "operations, with create_graph=True on any autograd.grad, or use order=1"
        )


def inspect_gradients(gradients: Iterable[Tensor | None]) -> None:
    """``autograd.grad`` skips the node that would object to a second derivative, so look for it."""
    names, _ = _walk(gradient for gradient in gradients if gradient is not None)
    if "torch::autograd::Error" in names:
        raise RuntimeError(_ONCE)


def graph_nodes(roots: Iterable[Tensor]) -> set[Any]:
    return _below(root.grad_fn for root in roots)


def require_recomputed(earlier: set[Any], losses: Sequence[Tensor], layout: Layout) -> None:
    """Refuse a loss that shares work on the parameters with an evaluation at another point."""
    shared = (node for node in earlier & graph_nodes(losses) if not hasattr(node, "variable"))
    if _leaves(_below(shared)) & set(map(id, layout.params)):
        raise RuntimeError(
            "the closure uses a tensor that was computed from the parameters outside it, which "
            "is stale once they move: compute it, as with G(z), inside the closure"
        )


def _walk(roots: Iterable[Tensor]) -> tuple[set[str], set[int]]:
    """The names of the nodes in a graph, and the ids of its leaf tensors."""
    roots = list(roots)
    nodes = graph_nodes(roots)
    return {node.name() for node in nodes}, _leaves(nodes) | {id(x) for x in roots if x.is_leaf}


def _below(starts: Iterable[Any]) -> set[Any]:
    waiting, seen = list(starts), set()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting.extend(child for child, _ in node.next_functions)
    return seen


def _leaves(nodes: set[Any]) -> set[int]:
    return {id(node.variable) for node in nodes if hasattr(node, "variable")}


def _warn(message: str) -> None:
    warnings.warn(message, GameWarning, stacklevel=2)
