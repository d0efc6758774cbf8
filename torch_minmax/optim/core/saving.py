"""Optimiser state outside the optimiser: versioned state dicts, and copies.

``torch.distributed.checkpoint`` keeps only the groups and each parameter's state, and loads only
the keys that a new optimiser already has. So all else is in one entry of the first group, wrapped
in a tuple, which it saves and loads whole. It also refuses a folder that lacks such a key, so a
state dict must never show one that an earlier release did not.
"""

import contextlib
import copy
from collections.abc import Collection, Iterator, Sequence
from itertools import compress
from typing import Any

from torch import Tensor, nn

from ... import migrations
from ...constraints import from_record, to_record
from ...groups import Group
from .memory import MEMORY

FORMAT_VERSION = 3
RECORD = "torch_minmax"
# A group has these keys only while they are on, as it had when they were added.
OPTIONAL = ("ratio", "damping", "reach", "brake", "noise_below")

StateDict = dict[str, Any]


def pack(
    saved: StateDict, identity: str, groups: Sequence[Group], late: Collection[str], **more: Any
) -> StateDict:
    """From what ``Optimizer.state_dict`` gives to plain data.

    The ``late`` settings go in the record alone, since an older folder lacks their keys. The
    optional ones go there too, in case the new optimiser has no key for them.
    """
    more["settings"] = []
    for group in saved["param_groups"]:
        own = {name: group[name] for name in OPTIONAL if name in group}
        own = {name: x for name, x in own.items() if name not in late}
        own |= {name: x for name in late if (x := group.pop(name, None)) is not None}
        more["settings"].append(tuple(own.items()))
        group.pop("base", None)  # it is code, and the identity names it
        if group.get("constraint") is not None:
            group["constraint"] = to_record(group["constraint"])
    header = {"format_version": FORMAT_VERSION, "optimizer": identity, "shapes": _shapes(groups)}
    named = {key: saved["state"].pop(key) for key in [*saved["state"]] if isinstance(key, str)}
    record = {**header, "state": named, "has_state": bool(named), **more}
    saved["param_groups"][0][RECORD] = (record,)
    return {**saved, **header}


def unpack(saved: StateDict, identity: str, groups: Sequence[Group]) -> tuple[StateDict, Any]:
    """A checked copy for ``Optimizer.load_state_dict``, sharing no tensor, and its record."""
    saved = copy.deepcopy(saved)
    record = saved["param_groups"][0].pop(RECORD, [{}])[0] if saved.get("param_groups") else {}
    header = {**record, **saved}
    version = header.get("format_version")
    if version is None:
        raise ValueError(
            "the state dict has no format_version: load one from torch_minmax, not flattened"
        )
    check_version(version)
    if header["optimizer"] != identity:
        raise ValueError(
            f"the state dict is of {header['optimizer']} but this is {identity}: "
            "build the same optimiser before loading"
        )
    if version == 2:
        migrations.without_critic_features(saved, record, _shapes(groups))
    if _sizes(header.get("shapes", [])) != _sizes(_shapes(groups)):
        raise ValueError(
            "the state dict is for parameters of other shapes or groups: "
            "build the optimiser on the same models before loading"
        )
    saved["state"] = rejoined(saved["state"])
    _check_whole(saved, record)
    if memory := record.get("state", {}).get(MEMORY):  # full_state_dict makes its keys strings
        record["state"][MEMORY] = {int(player): entry for player, entry in memory.items()}
    if version < 3:
        migrations.keep_plain_projections(saved["param_groups"])
    if version == 1:
        migrations.from_version_1(saved)
    for group, settings in zip(saved["param_groups"], record.get("settings") or (), strict=False):
        group.update({**dict(settings or ()), **group})
    for group, current in zip(saved["param_groups"], groups, strict=True):
        if group.get("constraint") is not None:
            group["constraint"] = from_record(group["constraint"], current.get("constraint"))
        group.update(
            {key: current[key] for key in ({"base", "clip_norm"} & current.keys()) - {*group}}
        )
    unstepped = compress(saved["param_groups"], record.get("unstepped", ()))
    blank = {key for group in unstepped for key in group["params"]}
    state = {key: entry for key, entry in saved["state"].items() if key not in blank}
    saved["state"] = {
        key: x for key, x in {**state, **record.get("state", {})}.items() if _is_filled(x)
    }
    return saved, record


def _is_filled(entry: Any) -> bool:
    return isinstance(entry, Tensor) or bool(entry)


def rejoined(state: dict[Any, Any]) -> dict[Any, Any]:
    """``dcp.load`` fills the tensors of entry ``0`` in place, but puts its numbers in ``"0"``."""
    strays = {str(key) for key in state if isinstance(key, int)}
    whole = {key: entry for key, entry in state.items() if key not in strays}
    for key in strays & state.keys():
        whole[int(key)] = {**state[int(key)], **state[key]}
    return whole


def _check_whole(saved: StateDict, record: dict[str, Any]) -> None:
    """torch's checkpointer skips in silence whatever the new optimiser has no place for."""
    for group in compress(saved["param_groups"], record.get("filled", ())):
        if all(saved["state"].get(key) == {} for key in group["params"]):
            raise ValueError(
                "the base's state was saved but not loaded, since dcp.load fills only the state "
                "that an optimiser already has: save and load through get_state_dict and "
                "set_state_dict of torch.distributed.checkpoint.state_dict"
            )
    if record.get("has_state") and not record.get("state"):
        raise ValueError(
            "the method's memory was saved but did not reach this rank: "
            "load the state dict on every rank, without broadcast_from_rank0"
        )


def check_version(version: Any) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"the state dict has format version {version} but this release reads up to version "
            f"{FORMAT_VERSION}: upgrade torch_minmax"
        )


@contextlib.contextmanager
def without_removed(state: dict[Any, Any], params: Sequence[Tensor]) -> Iterator[None]:
    """torch cannot save the state of parameters that have left the groups, but they may return."""
    removed = {p: state.pop(p) for p in state.keys() - set(params) if isinstance(p, Tensor)}
    try:
        yield
    finally:
        state.update(removed)


def _shapes(groups: Sequence[Group]) -> list[list[list[int]]]:
    return [[list(p.shape) for p in group["params"]] for group in groups]


def _sizes(shapes: list[Any]) -> dict[tuple[int, int], list[int]]:
    """By place, and without scalars, whose empty shapes ``full_state_dict`` drops."""
    return {(i, j): x for i, group in enumerate(shapes) for j, x in enumerate(group or ()) if x}


class Modules(list[nn.Module]):
    """The players' modules, which a copy of an optimiser does not drag along.

    Many cannot be pickled. A step finds any that are missing here when the closure calls them.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return list, ()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Modules":
        return Modules(memo[id(module)] for module in self if id(module) in memo)
