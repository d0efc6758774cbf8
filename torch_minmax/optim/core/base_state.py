"""The bases' state on its way in and out: saved, loaded, or taken from other optimisers."""

import copy
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ...errors import GameWarning
from ...groups import Group, match_layouts
from ...oracle.snapshot import Snapshot
from . import adapter
from .adapter import State, bound
from .bases import Bases
from .player_view import PlayerView
from .saving import StateDict

_NOT_TAKEN_OVER = {"params", "param_names", "maximize", "player", "base", "constraint", "clip_norm"}


@torch.no_grad()
def prepare_blanks(bases: Bases, groups: Sequence[Group]) -> None:
    """State of the right form for a checkpoint to be loaded into. No step ever uses it."""
    zeros = {p: torch.zeros_like(p) for x in groups for p in x["params"] if p.requires_grad}
    undo, blank = Snapshot(), defaultdict[Tensor, Any](dict)
    undo.add(list(zeros))
    try:
        for base, own in bases.shared_by(groups).items():
            adapter.save(undo, own, {})
            adapter.step(base, own, blank, zeros)
    finally:
        undo.restore()
    bases.blank = blank


def pack(bases: Bases, groups: Sequence[Group], saved: StateDict) -> dict[str, Any]:
    """Complete a state dict, and return what its record must hold."""
    own, blank = [], dict(bases.blank)
    for base, its_groups in bases.shared_by(groups).items():
        if base is not None:
            with bound(base, its_groups, {}):
                empty = base.state_dict()
            own.append({k: x for k, x in empty.items() if k not in ("state", "param_groups")})
            if empty.get("state"):  # it shows blanks of its own
                blank.update(_by_parameter(empty, its_groups))
    filled = [any(map(saved["state"].get, group["params"])) for group in saved["param_groups"]]
    unstepped = []
    for group, packed in zip(groups, saved["param_groups"], strict=True):
        unstepped.append(saved["state"].keys().isdisjoint(packed["params"]))
        if unstepped[-1]:  # torch's checkpointer wants an entry for each parameter
            blanks = (blank.get(p, {}) for p in group["params"])
            saved["state"].update(zip(packed["params"], blanks, strict=True))
    return {"unstepped": unstepped, "filled": filled, "bases": own}


def load(
    bases: Bases, groups: Sequence[Group], state: State, saved: StateDict, record: dict[str, Any]
) -> None:
    """Put each base's state through its own casts and migrations, which update the groups too."""
    given = _by_parameter(saved, groups)
    entries = dict(enumerate(record.get("bases", ())))  # full_state_dict drops the empty ones
    for index, (base, own) in enumerate(x for x in bases.shared_by(groups).items() if x[0]):
        params = [p for group in own for p in group["params"]]
        numbered = {key: given[p] for key, p in enumerate(params) if p in given}
        with bound(base, own, {}):
            base.load_state_dict(
                {**base.state_dict(), **(entries.get(index) or {}), "state": numbered}
            )
        state.update(base.state)
    bases.remember(groups)  # torch has put copies in the place of their "base"
    match_layouts(groups, state)
    # Undo torch's cast of running scalars, such as NAdam's, to their parameter's dtype.
    for p, entry in given.items():
        for key, value in entry.items():
            scalar = isinstance(value, Tensor) and value.dim() == 0 < p.dim()
            if scalar and key != "step" and isinstance(state[p].get(key), Tensor):
                state[p][key] = value.to(state[p][key].device)


def take_over(bases: Bases, groups: Sequence[Group], state: State, others: Sequence[Any]) -> None:
    if not others or not all(isinstance(other, Optimizer) for other in others):
        raise TypeError("take_over takes optimisers: load each state dict into its own first")
    if any(isinstance(other, PlayerView) for other in others):
        raise TypeError("player() is only for schedulers: take over the whole optimiser")
    theirs = [(p, x, group) for x in others for group in x.param_groups for p in group["params"]]
    ours = {p: index for index, group in enumerate(groups) for p in group["params"]}
    if len({p for p, _, _ in theirs} & ours.keys()) != len(theirs):
        raise ValueError("take_over needs each of their parameters in one group, and only once")
    settings: dict[int, Group] = {}
    for p, other, group in theirs:
        kind, left = type(other), _NOT_TAKEN_OVER
        if getattr(other, "_takes_base", False):  # ours, whose method's settings stay behind
            kind = type(other._bases.of_parameter(p))
            left = left | {*other._shared, *other._group_settings} - {"lr"}
        given = {key: value for key, value in group.items() if key not in left}
        if type(own := bases[ours[p]]) is not kind:
            name = type(own).__name__ if own else None
            raise ValueError(f"the base is {name}: pass base={kind.__name__} to take over")
        if settings.setdefault(ours[p], given) != given:
            raise ValueError("one group spans several of theirs: split it as they are split")
    if any("initial_lr" in x.keys() - groups[index].keys() for index, x in settings.items()):
        warnings.warn(
            "a scheduler drives the old optimiser, and will not reach this one: build a new "
            "one on opt.player(i) before take_over, and load the old one's state_dict()",
            GameWarning,
            stacklevel=3,
        )
    for index, given in settings.items():
        groups[index].update(copy.deepcopy(given))
    state.update({p: copy.deepcopy(other.state.get(p, {})) for p, other, _ in theirs})
    match_layouts(groups, state)


def _by_parameter(saved: StateDict, groups: Sequence[Group]) -> dict[Tensor, Any]:
    params = (p for group in groups for p in group["params"])
    keys = (key for group in saved["param_groups"] for key in group["params"])
    return {p: saved["state"][k] for p, k in zip(params, keys, strict=True) if k in saved["state"]}
