"""Checks on what a closure returned. They run at every call."""

from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ..groups import Group
from . import remedies
from .graph import Node, leaves, nodes_below, nodes_of
from .layout import Layout
from .ranks import STATIC_FLAG
from .remedies import NO_BACKWARD, refuse, warn


class Stopped(Exception):
    """It carries a ``StopIteration`` through generators, which would turn that into an error."""


class NoLoss(TypeError):
    """The closure returned None."""


def as_losses(returned: Any, players: int) -> list[Any]:
    """One scalar for a zero-sum game, or for each player one or None."""
    if returned is None:
        raise NoLoss(f"the loss is a NoneType, not a tensor: {NO_BACKWARD}")
    losses = list(returned) if isinstance(returned, tuple | list) else [returned]
    extras = len(losses) > 1 and isinstance(losses[-1], Mapping)
    losses = losses[:-1] if extras else losses
    for loss in (x for x in losses if x is not None):
        if not isinstance(loss, Tensor):
            raise TypeError(
                f"the loss is a {type(loss).__name__}, not a tensor: {NO_BACKWARD} or .item(), "
                "and put other outputs in a dict at the end of the tuple"
            )
        if loss.numel() != 1:
            raise ValueError(
                f"the loss has shape {tuple(loss.shape)} and is not a scalar: reduce it with "
                ".mean(), and give several players' losses as a tuple"
            )
    zero_sum = players == 2 and len(losses) == 1 and (extras or isinstance(returned, Tensor))
    if len(losses) != players and not zero_sum:
        other = ", or one bare scalar for a zero-sum game" if players == 2 else ""
        if 1 < len(losses) < players:
            other = ", or join the networks that share a loss in one list or nn.ModuleList"
        raise ValueError(
            f"got {len(losses)} loss(es) for {players} players: give a tuple of {players}{other}"
        )
    if all(loss is None for loss in losses):
        raise ValueError("every loss is None, so no player would move: skip the step")
    return losses


def resting(losses: Sequence[Tensor | None]) -> set[int]:
    return {player for player, loss in enumerate(losses) if loss is None}


def detached(returned: Any) -> Any:
    if isinstance(returned, Tensor):
        return returned.detach()
    parts = (dict(x) if isinstance(x, Mapping) else x for x in returned)
    # Copies, since an extra output may be a parameter or a buffer, which is about to change.
    return tree_map_only(Tensor, lambda x: x.detach().clone(), tuple(parts))


def inspect_losses(
    losses: Sequence[Any], groups: Sequence[Group], layout: Layout, second_order: bool
) -> set[Node]:
    """Find what autograd would get silently wrong. Returns the nodes of the losses' graph."""
    active = layout.active_players
    own = [*losses, *losses] if len(losses) == 1 else losses
    if not all(own[player].requires_grad for player in active):
        raise RuntimeError(
            f"a loss is detached or depends on no trainable parameter: {NO_BACKWARD} or .detach()"
        )
    graphs = [nodes_of([loss]) for loss in losses]
    nodes = set().union(*graphs)
    names = {type(node).__name__ for node in nodes}
    if "CheckpointFunctionBackward" in names:
        raise RuntimeError(remedies.REENTRANT)
    if "Error" in names:  # autograd.grad would pass by the node that objects
        raise RuntimeError(remedies.once_differentiable("an operation under the loss's penalty"))
    for node in nodes:
        if type(node).__name__ == "_DDPSinkBackward":  # with static_graph it would all-reduce
            setattr(node.ddp_weakref(), STATIC_FLAG, True)
    if any(p._post_accumulate_grad_hooks for p in layout.params):
        refuse(
            "a post-accumulate-grad hook never runs, since no gradient is accumulated: "
            "use register_hook, or a group's 'clip_norm'"
        )
    found = [leaves(graph) | {id(loss)} for graph, loss in zip(graphs, losses, strict=True)]
    found *= 2 if len(losses) == 1 else 1
    for group in groups:
        player = group["player"]
        if any(not p.requires_grad and id(p) in found[player] for p in group["params"]):
            refuse(
                f"parameters of player {player} were frozen after its loss was computed, so they "
                "will not move: remove the requires_grad toggles, since each player is updated "
                "only by its own loss"
            )
    reached = players_among(found, layout)
    for player in active:
        if player not in reached[player]:
            refuse(
                f"player {player}'s loss does not depend on its parameters, so it gets no "
                "gradient: remove any .detach() of its output or requires_grad toggle, and check "
                "the order of the losses. Give None as the loss of a player that should rest"
            )
    if second_order:
        # Two networks always read each other. Other players may well act in one direction.
        say = refuse if layout.players == 2 and _are_networks(layout) else warn
        for player, other in missing_cross_terms(reached, layout):
            say(
                f"player {player}'s loss does not depend on player {other}, which drops cross "
                "terms of the Jacobian: remove any .detach() of a generator's output and any "
                "requires_grad toggle, or use ExtraGradient, which needs no such terms"
            )
    return nodes


def _are_networks(layout: Layout) -> bool:
    pairs = zip(layout.owners, layout.params, strict=True)
    return {i for i, p in pairs if isinstance(p, nn.Parameter) and p.dim() > 1} == {0, 1}


def inspect_strays(
    nodes: set[Node],
    given: Container[int],
    players: Sequence[nn.Module],
    called: Iterable[nn.Module],
) -> None:
    """Look for trainable parameters that the losses use, and that the optimiser never had."""
    found = (node.variable for node in nodes if type(node).__name__ == "AccumulateGrad")
    strays = {p for p in found if isinstance(p, nn.Parameter) and id(p) not in given}
    for module in (*players, *called) if strays else ():
        for name in (name for name, p in module.named_parameters() if p in strays):
            subject = f"the parameter {name!r} of a {type(module).__name__}"
            if any(module is player for player in players):
                return refuse(
                    f"{subject} was added after the optimiser was built, so it would never be "
                    "trained: give it to opt.add_param_group, or freeze it"
                )
            return warn(
                f"{subject} belongs to no player, so this optimiser does not train it: add its "
                "network to a player, as in auto([mapping, G], D), or freeze it"
            )


def players_among(found: Sequence[set[int]], layout: Layout) -> list[set[int]]:
    """For each set of tensors' ids, the players that train one of them."""
    owners = dict(zip(map(id, layout.params), layout.owners, strict=True))
    return [{owners[leaf] for leaf in each & owners.keys()} for each in found]


def missing_cross_terms(reached: Sequence[set[int]], layout: Layout) -> list[tuple[int, int]]:
    """Players whose loss ignores one that depends on them, or networks that ignore each other."""
    active = layout.active_players
    networks = isinstance(layout.params[0], nn.Parameter) and len(active) == layout.players
    pairs = [(a, b) for a in active for b in active if a != b and a in reached[a]]
    apart = networks and not any(b in reached[a] for a, b in pairs)
    absent = [(a, b) for a, b in pairs if b not in reached[a] and b in reached[b]]
    return [(a, b) for a, b in absent if a in reached[b] or apart]


def inspect_field(value: Tensor, second_order: bool) -> None:
    if second_order and not value.requires_grad:
        warn(
            "the field has no autograd graph, so its Jacobian counts as zero: write it in torch "
            "operations, with create_graph=True on any autograd.grad, or use order=1"
        )


def require_recomputed(shared: set[Node], layout: Layout) -> None:
    """Refuse a loss that shares work on the parameters with an evaluation at another point."""
    work = (node for node in shared if not hasattr(node, "variable"))
    if leaves(nodes_below(work)) & set(map(id, layout.params)):
        raise RuntimeError(
            "the closure uses a tensor that was computed from the parameters outside it, which "
            "is stale once they move: compute it, as with G(z), inside the closure"
        )


def require_same_players(layout: Layout, rested: bool) -> None:
    if rested or not all(p.requires_grad for p in layout.params):
        raise other_players()


def other_players() -> Exception:
    return RuntimeError(
        "a later call of the closure froze or rested other parameters than its first call: "
        "a step calls it several times, so decide on turns and requires_grad outside it"
    )
