"""The bases of all groups: which group has which, and their part in stepping and saving."""

import warnings
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import SGD, Optimizer

from ...constraints import Box
from ...errors import GameWarning
from ...groups import BASE_SETTINGS, Group
from ...oracle.snapshot import Snapshot
from . import base
from .base import Base, State


class Bases(list[Optimizer | None]):
    """One entry for each group, with None for the plain step.

    Groups that name the same base share an instance. Its settings live in the groups and its state
    in the min-max optimiser's, so that schedulers and checkpoints see one optimiser.
    """

    def __init__(self, default: Base | None) -> None:
        super().__init__()
        self._default: Any = default  # the instance, once it is built
        self._blank: State = {}

    def attach(self, groups: list[Group], state: State, lr: Any, ours: Collection[str]) -> None:
        """Build the bases of new groups. ``ours`` are the names of the method's own settings."""
        kinds = [group.get("base", self._default) for group in groups]
        built: dict[int, Optimizer] = {}
        for kind in {id(kind): kind for kind in kinds if kind is not None}.values():
            sharing = [group for group, its in zip(groups, kinds, strict=True) if its is kind]
            params = [p for group in sharing for p in group["params"]]
            if known := isinstance(kind, Optimizer) and kind in self:
                kind.add_param_group({"params": params})
            built[id(kind)] = instance = kind if known else base.build(kind, params, lr)
            state.update({p: instance.state[p] for p in params if p in instance.state})
        for group, kind in zip(groups, kinds, strict=True):
            _take_settings(group, built.get(id(kind)), ours)
        self.extend(built.get(id(kind)) for kind in kinds)
        self._default = built.get(id(self._default), self._default)

    def step(
        self, groups: Sequence[Group], state: State, gradients: dict[Tensor, Tensor], undo: Snapshot
    ) -> None:
        """Step the groups that have a gradient. The others' running counts stay as they are."""
        self._blank = {}
        undo.add([state[p] for p in gradients if p in state])
        for instance, own in self._shared_by(groups).items():
            own = [group for group in own if any(p in gradients for p in group["params"])]
            for group in own:
                undo.add_shallow(group)
                undo.add([x for key, x in group.items() if key != "params" and _is_mutable(x)])
            if own:
                base.step(instance, own, state, gradients)

    def call(self, name: str, groups: Sequence[Group], state: State) -> None:
        for instance, own in self._shared_by(groups).items():
            if hasattr(instance, name):
                with base.bound(instance, own, state):
                    getattr(instance, name)()

    def describe(self) -> str:
        names = [type(instance).__name__ if instance else "none" for instance in self]
        listed = ", ".join(names if len(set(names)) > 1 else names[:1])
        return f" with base {listed}" if any(self) else ""

    @torch.no_grad()
    def prepare_blank_state(self, groups: Sequence[Group]) -> None:
        """State of the right form for a checkpoint to be loaded into. No step ever uses it."""
        zeros = {p: torch.zeros_like(p) for x in groups for p in x["params"] if p.requires_grad}
        undo, blank = Snapshot(), defaultdict[Tensor, Any](dict)
        undo.add(list(zeros))
        try:
            self.step(groups, blank, zeros, undo)
        finally:
            undo.restore()
        self._blank = blank

    def pack(self, groups: Sequence[Group], saved: dict[str, Any]) -> dict[str, Any]:
        """Complete a state dict, and return what its record must hold."""
        unstepped = []
        for group, packed in zip(groups, saved["param_groups"], strict=True):
            unstepped.append(saved["state"].keys().isdisjoint(packed["params"]))
            if unstepped[-1]:  # torch's checkpointer wants an entry for each parameter
                blanks = (self._blank.get(p, {}) for p in group["params"])
                saved["state"].update(zip(packed["params"], blanks, strict=True))
        own = [base.own_entries(*each) for each in self._shared_by(groups).items() if each[0]]
        return {"unstepped": unstepped, "bases": own}

    def load(self, groups: Sequence[Group], saved: State, record: dict[str, Any]) -> State:
        """``saved`` is keyed by parameter."""
        shared, state = [each for each in self._shared_by(groups).items() if each[0]], {}
        for each, entries in zip(shared, record.get("bases", [{}] * len(shared)), strict=True):
            state.update(base.load(*each, saved, entries))
        return state

    def _shared_by(self, groups: Sequence[Group]) -> dict[Any, list[Group]]:
        found: dict[Optimizer | None, list[Group]] = {}
        for group, instance in zip(groups, self, strict=True):
            found.setdefault(instance, []).append(group)
        return found


def _is_mutable(setting: Any) -> bool:
    return type(setting) in (Tensor, list, dict)


def _take_settings(group: Group, instance: Optimizer | None, ours: Collection[str]) -> None:
    settings = base.settings(instance) if instance else {}
    if clash := settings.keys() & ours:
        raise ValueError(f"base has its own setting {clash.pop()!r}: use another base")
    if ignored := (group.keys() & BASE_SETTINGS) - settings.keys():
        raise ValueError(f"nothing would use a group's {min(ignored)!r}: pass a base that does")
    group.update({**settings, **group})
    if not isinstance(group.get("constraint"), Box | None) and not isinstance(instance, SGD | None):
        warnings.warn(
            "a base that rescales each entry, followed by a projection, can settle away from "
            "the solution unless the set is a Box: use base=None or SGD for this constraint",
            GameWarning,
            stacklevel=2,
        )
