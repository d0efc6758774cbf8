"""Optimiser state outside the optimiser: versioned state dicts, and copies."""

import copy
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from ...constraints import from_record, to_record
from ...groups import Group

FORMAT_VERSION = 1


def pack(state_dict: dict[str, Any], identity: str, groups: Sequence[Group]) -> dict[str, Any]:
    for group in state_dict["param_groups"]:
        group.pop("base", None)  # it is code, and the identity names it
        if group.get("constraint") is not None:
            group["constraint"] = to_record(group["constraint"])
    return {
        **state_dict,
        "format_version": FORMAT_VERSION,
        "optimizer": identity,
        "shapes": _shapes(groups),
    }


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
        if "base" in current:
            saved["base"] = current["base"]
        if isinstance(saved["lr"], Tensor) and not saved.get("capturable") and saved.get("foreach"):
            saved["foreach"] = None  # older saves have it on, and it takes only numbers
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


class Modules(list[nn.Module]):
    """The players' modules, which a copy of an optimiser does not drag along.

    Many cannot be pickled. A step finds any that are missing here when the closure calls them.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return Modules, ()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Modules":
        return Modules(memo[id(module)] for module in self if id(module) in memo)
