"""Optimiser state outside the optimiser: versioned state dicts, and the copy that undoes a step."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

from ...constraints import from_record, to_record
from ...groups import Group

FORMAT_VERSION = 1


def pack(state_dict: dict[str, Any], identity: str, groups: Sequence[Group]) -> dict[str, Any]:
    for group in state_dict["param_groups"]:
        if group.get("constraint") is not None:
            group["constraint"] = to_record(group["constraint"])
    return {
        **state_dict,
        "state": without_views(state_dict["state"]),
        "format_version": FORMAT_VERSION,
        "optimizer": identity,
        "shapes": _shapes(groups),
    }


def without_views(state: dict[Any, Any]) -> dict[Any, Any]:
    """State whose tensors own their memory. Pickling a view would write all that it is part of."""

    def owned(value: Any) -> Any:
        return value.clone() if isinstance(value, Tensor) and value._base is not None else value

    return {key: {k: owned(v) for k, v in entry.items()} for key, entry in state.items()}


def unpack(state_dict: dict[str, Any], identity: str, groups: Sequence[Group]) -> dict[str, Any]:
    """A checked copy for ``Optimizer.load_state_dict``, sharing no tensor with the original."""
    version = state_dict.get("format_version")
    if version is None:
        raise ValueError("the state dict has no format_version: load one saved by torch_minmax")
    if version != FORMAT_VERSION:
        raise ValueError(
            f"the state dict has format version {version} but this release reads version "
            f"{FORMAT_VERSION}: upgrade torch_minmax"
        )
    if state_dict["optimizer"] != identity:
        raise ValueError(
            f"the state dict is of {state_dict['optimizer']} but this is {identity}: "
            "build the same optimiser before loading"
        )
    if state_dict["shapes"] != _shapes(groups):
        raise ValueError(
            "the state dict is for parameters of other shapes or groups: "
            "build the optimiser on the same models before loading"
        )
    state_dict = copy.deepcopy(state_dict)
    for saved, current in zip(state_dict["param_groups"], groups, strict=True):
        if saved.get("constraint") is not None:
            saved["constraint"] = from_record(saved["constraint"], current.get("constraint"))
    return state_dict


def keep_scalars_exact(
    state: dict[Any, Any], saved: dict[Any, Any], groups: Sequence[Group]
) -> None:
    """Undo torch's cast of running scalars, such as NAdam's, to their parameter's dtype."""
    for index, p in enumerate(p for group in groups for p in group["params"]):
        for key, value in saved.get(index, {}).items():
            if isinstance(value, Tensor) and value.dim() == 0 < p.dim() and key != "step":
                state[p][key] = value.to(state[p][key].device)


def _shapes(groups: Sequence[Group]) -> list[list[list[int]]]:
    return [[list(p.shape) for p in group["params"]] for group in groups]


class Backup:
    """Optimiser state as it was when a step began."""

    def __init__(self, state: dict[Any, Any]) -> None:
        self._state = state
        self._entries = {key: (entry, dict(entry)) for key, entry in state.items()}
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}
        self._groups: dict[int, tuple[Group, Group]] = {}

    def protect(self, values: Iterable[Any]) -> None:
        """Call before a base optimiser changes these in place.

        Copying only then, when the graph has been freed, keeps it out of peak memory.
        """
        for value in values:
            if isinstance(value, Tensor) and id(value) not in self._copies:
                self._copies[id(value)] = value, value.clone()

    def protect_groups(self, groups: Iterable[Group]) -> None:
        """For a base that may keep running values in its groups."""
        for group in groups:
            self._groups.setdefault(id(group), (group, dict(group)))
            self.protect(group.values())

    def restore(self) -> None:
        for group, settings in self._groups.values():
            group.clear()
            group.update(settings)
        for tensor, saved in reversed(self._copies.values()):  # they may overlap
            tensor.detach().copy_(saved)
        self._state.clear()
        for key, (entry, values) in self._entries.items():
            entry.clear()
            entry.update(values)
            self._state[key] = entry
