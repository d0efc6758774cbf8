"""Players as parameter groups."""

import difflib
import functools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .errors import GameWarning, check_count, check_number

Group = dict[str, Any]
Params = Iterable[Group] | Iterable[Tensor]

# Marks the one group of a problem given by its field, which has no players. Set by ``solve``.
FIELD_KEY = "_whole_field"
_KEYS = {"params", "player", "maximize", "constraint", "clip_norm"}
BASE_SETTINGS = ("betas", "momentum", "weight_decay")


class ModuleParameters(list[Tensor]):
    """A module's parameters, through which the optimiser learns of the module's other state."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__(module.parameters())
        self.module = module

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


def players(*members: nn.Module | Tensor | Iterable[nn.Module | Tensor]) -> list[Group]:
    """One parameter group per player, in the order of the closure's losses.

    A player is a module, a tensor, or a list of them, such as ``[encoder, decoder]``.
    The groups are ordinary dicts: add ``"lr"``, ``"base"`` or ``"constraint"`` to them as needed.

    >>> import torch
    >>> first, second = players(torch.nn.Linear(2, 2), torch.zeros(3))
    >>> first["player"], second["player"]
    (0, 1)
    """
    if len(members) < 2:
        raise ValueError("players() needs two or more arguments, as in players(G, D)")
    groups = []
    for index, member in enumerate(members):
        if isinstance(member, list | tuple) and any(isinstance(x, nn.Module) for x in member):
            member = _as_module(member)
        if isinstance(member, nn.Module):
            tensors: list[Tensor] = ModuleParameters(member)
        else:
            tensors = [member] if isinstance(member, Tensor) else _ordered(member)
        if not tensors:
            raise ValueError(f"player {index} has no parameters: pass a module or its tensors")
        groups.append({"params": tensors, "player": index})
    return groups


def _as_module(parts: Sequence[Any]) -> nn.Module:
    if not all(isinstance(x, nn.Module | nn.Parameter) for x in parts):
        raise TypeError("a player's list holds modules and other things: give an nn.Parameter each")
    return nn.ModuleList(x if isinstance(x, nn.Module) else nn.ParameterList([x]) for x in parts)


def _ordered(tensors: Iterable[Any]) -> list[Any]:
    if isinstance(tensors, set):
        raise TypeError("a set of parameters changes order between runs: pass a list")
    # A tied weight may be listed twice, and must still be updated once.
    return list({id(_tensor(entry)): entry for entry in tensors}.values())


def _tensor(entry: Any) -> Any:
    """The tensor of a plain or a ``named_parameters()`` entry."""
    return entry[1] if isinstance(entry, tuple) else entry


def player_of(group: Group) -> int:
    """For a group as the user wrote it, which may have no ``"player"``."""
    return group.get("player", int(bool(group.get("maximize"))))


def prepare_group(group: Group, existing: Sequence[Group]) -> Group:
    """A checked copy of a user's group, with its ``"player"`` filled in."""
    if not isinstance(group, dict) or "params" not in group:
        raise TypeError("a parameter group is a dict with a 'params' key: use players(G, D)")
    entries = group["params"]
    alone = isinstance(entries, Tensor) or not isinstance(entries, Iterable)
    entries = [entries] if alone else _ordered(entries)
    player = player_of(group)
    drop_idle_maximize(group := {**group, "player": player})
    _check_keys(group)
    owners = {id(p): other["player"] for other in existing for p in other["params"]}
    for tensor in map(_tensor, entries):
        check_parameter(tensor)
        if owners.get(id(tensor), player) != player:
            raise ValueError(
                f"a parameter of shape {tuple(tensor.shape)} is given to two players, "
                f"{owners[id(tensor)]} and {player}: give each parameter to one player only"
            )
    _check_overlap([*(p for other in existing for p in other["params"]), *map(_tensor, entries)])
    return {**group, "params": entries, "player": int(player)}


def drop_idle_maximize(group: Group) -> None:
    """Beside ``"player": 1``, False says nothing. It then shows only where it is a later edit."""
    if group["player"] == 1 and not group.get("maximize"):
        group.pop("maximize", None)


def check_groups(groups: Sequence[Group], shared: Iterable[str]) -> None:
    """What ``prepare_group`` made sure of, again, since the user may have edited the groups."""
    for group in groups:
        if "player" not in group or "lr" not in group:
            raise ValueError("a group has no 'player' or 'lr': add groups with add_param_group")
        _check_keys(group)
        for p in group["params"]:  # they may have been sharded since the last step
            check_parameter(p)
        for name in shared:
            if group.get(name) != groups[0].get(name):
                raise ValueError(f"the groups differ in {name!r}: give all of them the same value")
    held = [id(p) for group in groups for p in group["params"]]
    if len(set(held)) < len(held):
        raise ValueError("a parameter is in the groups twice: give each to one group only")


def _check_keys(group: Group) -> None:
    for key in filter(_meant, group):
        raise ValueError(f"a group has the key {key!r}, which nothing reads: write {_meant(key)!r}")
    check_count("player", player := group["player"], least=0)
    if bool(group.get("maximize", player == 1)) != (player == 1):
        raise ValueError(
            f"'maximize' marks player 1, but it is {group['maximize']} in a group of player "
            f"{player}: keep one of them. 'player' says whose loss the group follows"
        )
    constraint = group.get("constraint")
    if constraint is not None and (isinstance(constraint, type) or not callable(constraint)):
        raise TypeError(f"constraint is {constraint!r}: give a set such as Ball(), or a projection")
    if "lr" in group:
        rate(group)
    if group.get("clip_norm") is not None:
        check_number("clip_norm", group["clip_norm"], positive=True)


@functools.cache
def _meant(key: Any) -> str | None:
    """The key of ours that this one misspells."""
    close = difflib.get_close_matches(str(key), _KEYS, n=1, cutoff=0.85)
    return close[0] if close and key not in _KEYS else None


def rate(group: Group) -> Tensor | float:
    """A schedule that ends at 0 may round to just below. A rate on a GPU is not read."""
    lr = group["lr"]
    if isinstance(lr, Tensor) and not lr.is_cpu:
        return lr.clamp(min=0)
    if isinstance(lr, float | Tensor) and -1e-8 < lr < 0:
        return 0.0
    check_number("lr", lr)
    return float(lr)


def check_parameter(tensor: Any) -> None:
    if not isinstance(tensor, Tensor):
        raise TypeError(
            f"a parameter is a {type(tensor).__name__}: pass tensors, or players(G, D) with one "
            "module for each player, such as an nn.ModuleList"
        )
    if tensor.is_complex():
        raise TypeError("complex parameters are not supported: store real and imaginary parts")
    replaced = hasattr(tensor, "_fsdp_orig_uid")  # by fully_shard, so it gets no more gradients
    if _is_sharded(type(tensor)) or replaced or getattr(tensor, "_fsdp_flattened", False):
        raise TypeError(
            "sharded parameters (FSDP, DTensor) are not supported: "
            "replicate the modules, plain or in DistributedDataParallel"
        )


@functools.cache
def _is_sharded(kind: type) -> bool:
    return any(x.__name__ in ("DTensor", "ShardedTensor", "FlatParameter") for x in kind.__mro__)


def _check_overlap(tensors: list[Tensor]) -> None:
    """Parameters are written one after another, so one would overwrite the other's update."""
    ranges = sorted(
        # Strided views may interleave without touching, so only their first entries are compared.
        (*_start(p), p.nbytes if p.is_contiguous() else 1, tuple(p.shape))
        for p in {id(p): p for p in tensors}.values()
        if not is_lazy(p) and p.layout == torch.strided and not p.is_meta and p.numel()
    )
    for (space, start, size, shape), (other_space, other_start, _, _) in pairwise(ranges):
        if space == other_space and other_start < start + size:
            raise ValueError(
                f"two parameters share memory, one of shape {shape}: tie weights by using one "
                "Parameter in both places, and tie them again after load_state_dict(assign=True)"
            )


def _start(p: Tensor) -> tuple[str, int]:
    """On MPS, ``data_ptr`` is a handle and no address, so each storage is a space of its own."""
    if p.device.type == "mps":
        return str(p.untyped_storage().data_ptr()), int(p.storage_offset()) * p.element_size()
    return str(p.device), p.data_ptr()


def infer_player(group: Group, existing: Sequence[Group], modules: Iterable[nn.Module]) -> int:
    """For a group that names none: the player whose module now holds its parameters."""
    owners = {id(p): other["player"] for other in existing for p in other["params"]}
    new, found = {id(_tensor(entry)) for entry in group["params"]}, set()
    for held in ({id(p) for p in module.parameters()} for module in modules):
        if new <= held:
            found |= {owners[key] for key in held & owners.keys()}
    if len(found) == 1:
        return found.pop()
    warnings.warn(
        "a new group names no player, so it joins player 0: give it a 'player' key",
        GameWarning,
        stacklevel=3,
    )
    return 0


def count_players(groups: Sequence[Group]) -> int:
    """How many players there are. They must be numbered from 0 without a gap."""
    found = {group["player"] for group in groups if group["params"]}
    if len(found) < 2 and not groups[0].get(FIELD_KEY):
        raise ValueError(
            "the parameters form one player only but a game needs two or more: "
            "pass players(G, D), or mark the second group with 'maximize': True"
        )
    if found != set(range(len(found))):
        raise ValueError(f"the players are numbered {sorted(found)}: number them 0, 1, ... in full")
    return len(found)


def match_layouts(groups: Sequence[Group], state: Mapping[Any, Any]) -> None:
    """A fused optimiser pairs entries by their place in memory, which loading leaves as it was."""
    for p in (p for group in groups if group.get("fused") for p in group["params"]):
        for name, value in state.get(p, {}).items():
            if (
                isinstance(value, Tensor)
                and value.shape == p.shape
                and value.stride() != p.stride()
            ):
                state[p][name] = torch.empty_like(p, dtype=value.dtype).copy_(value)
