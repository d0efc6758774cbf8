"""Methods that step along a direction, plainly or through base optimisers."""

import warnings
from collections import defaultdict
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor
from torch.optim import SGD, Optimizer

from ...constraints import Box
from ...errors import GameWarning, check_number
from ...groups import BASE_SETTINGS, Group, Params
from ...oracle.game import Game
from ...oracle.snapshot import Snapshot
from . import base as bases
from . import saving
from .base import Base
from .optimizer import MinMaxOptimizer

_MUTABLE = (Tensor, list, dict)


class GradientMethod(MinMaxOptimizer):
    """A base's settings, such as ``betas``, live in our groups and its state in our ``state``.

    So schedulers and checkpoints see one optimiser. Groups with the same base share one instance.
    """

    _takes_base = True
    _blank_state: Mapping[Tensor, Any] = MappingProxyType({})

    def __init__(
        self, params: Params, settings: dict[str, Any], base: Base | None, **switches: bool
    ) -> None:
        check_number("lr", settings["lr"])
        self._default_base: Any = base  # the instance, once it is built
        self._bases: list[Optimizer | None] = []  # one for each group
        super().__init__(params, settings, **switches)
        self._attach_bases(self.param_groups)
        for group, built in zip(self.param_groups, self._bases, strict=True):
            if built is not None and "base" not in group:  # schedulers look for betas here
                self.defaults.update(bases.settings(built))

    def _descend(self, game: Game, direction: Tensor) -> None:
        """Step against ``direction`` from the current parameters, and project."""
        self._step_freely(game, direction)
        if game.domain.constrained:
            game.move(game.domain.project(game.position()))

    def _step_freely(self, game: Game, direction: Tensor) -> None:
        """A base may overwrite ``direction``."""
        layout = game.layout
        game.finite.require("the update direction", direction)
        if not any(self._bases):
            game.move(game.position() - layout.per_group("lr") * direction)
            return
        layout.settings("lr")  # which checks them
        pieces = layout.as_gradients(direction)
        gradients = {layout.params[index]: pieces[index] for index in game.used}
        game.release()
        work = self._groups_by_base([group for group, _, _ in layout.spans])
        for group, _, _ in layout.spans:
            game.undo.add_shallow(group)
            game.undo.add(
                [x for x in group.values() if isinstance(x, _MUTABLE) and x is not group["params"]]
            )
        game.undo.add([self.state[p] for p in gradients if p in self.state])
        self._blank_state = {}
        try:
            for base, groups in work.items():
                bases.step(base, groups, self.state, gradients)
        except RuntimeError:
            game.finite.verify()  # a base may fail on NaN, which is then the cause to name
            raise

    def _groups_by_base(self, among: list[Group] | None = None) -> dict[Any, list[Group]]:
        found: dict[Optimizer | None, list[Group]] = {}
        for group, base in zip(self.param_groups, self._bases, strict=True):
            if among is None or any(group is each for each in among):
                found.setdefault(base, []).append(group)
        return found

    def train(self) -> None:
        """Passed on to a base that has this method, as schedule-free ones do."""
        self._call_bases("train")

    def eval(self) -> None:
        """Passed on to a base that has this method, as schedule-free ones do."""
        self._call_bases("eval")

    def _call_bases(self, name: str) -> None:
        for base, groups in self._groups_by_base().items():
            if hasattr(base, name):
                with bases.bound(base, groups, self.state):
                    getattr(base, name)()

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        if self._bases:  # and not the constructor, which attaches all its groups at once
            group = self.param_groups[-1]
            for key in self.defaults.keys() - param_group.keys() if "base" in group else ():
                if key not in (*self._shared, *self._group_settings):
                    del group[key]  # a setting of the optimiser's base, and not of this group's
            try:
                self._attach_bases([group])
            except BaseException:
                self.param_groups.pop()
                raise

    def _attach_bases(self, groups: list[Group]) -> None:
        """Give new groups their bases, and the bases' settings."""
        kinds = [group.get("base", self._default_base) for group in groups]
        built: dict[int, Optimizer] = {}
        for kind in {id(kind): kind for kind in kinds if kind is not None}.values():
            sharing = [group for group, its in zip(groups, kinds, strict=True) if its is kind]
            params = [p for group in sharing for p in group["params"]]
            if isinstance(kind, Optimizer) and kind in self._bases:
                kind.add_param_group({"params": params})
                built[id(kind)] = kind
            else:
                built[id(kind)] = bases.build(kind, params, self.defaults["lr"])
            fresh = built[id(kind)].state  # some make it at once
            self.state.update({p: fresh[p] for p in params if p in fresh})
        for group, kind in zip(groups, kinds, strict=True):
            self._take_settings(group, built.get(id(kind)))
        self._bases += [built.get(id(kind)) for kind in kinds]
        self._default_base = built.get(id(self._default_base), self._default_base)

    def _take_settings(self, group: Group, base: Optimizer | None) -> None:
        settings = bases.settings(base) if base else {}
        if clash := settings.keys() & {*self._shared, *self._group_settings}:
            raise ValueError(f"base has its own setting {clash.pop()!r}: use another base")
        if ignored := (group.keys() & BASE_SETTINGS) - settings.keys():
            raise ValueError(f"nothing would use a group's {min(ignored)!r}: pass a base that does")
        group.update({**settings, **group})
        if not isinstance(group.get("constraint"), Box | None) and not isinstance(base, SGD | None):
            warnings.warn(
                "a base that rescales each entry, followed by a projection, can settle away from "
                "the solution unless the set is a Box: use base=None or SGD for this constraint",
                GameWarning,
                stacklevel=2,
            )

    def _identity(self) -> str:
        names = [type(base).__name__ if base else "none" for base in self._bases]
        listed = ", ".join(names if len(set(names)) > 1 else names[:1])
        return super()._identity() + (f" with base {listed}" if any(self._bases) else "")

    @torch.no_grad()
    def _prepare_blank_state(self) -> None:
        """State of the right form for a checkpoint to be loaded into. No step ever uses it."""
        params = [p for group in self.param_groups for p in group["params"] if p.requires_grad]
        undo, blank = Snapshot(), defaultdict[Tensor, Any](dict)
        undo.add(self.param_groups)
        try:
            for base, groups in self._groups_by_base().items():
                bases.step(base, groups, blank, {p: torch.zeros_like(p) for p in params})
        finally:
            undo.restore()
        self._blank_state = blank

    def _pack(self, saved: dict[str, Any], **more: Any) -> dict[str, Any]:
        unstepped = []
        for ours, group in zip(self.param_groups, saved["param_groups"], strict=True):
            unstepped.append(saved["state"].keys().isdisjoint(group["params"]))
            if unstepped[-1]:
                # torch's checkpointer wants an entry for each parameter. Loading drops these.
                blanks = (self._blank_state.get(p, {}) for p in ours["params"])
                saved["state"].update(zip(group["params"], blanks, strict=True))
        own = [bases.own_entries(*each) for each in self._groups_by_base().items() if each[0]]
        return super()._pack(saved, unstepped=unstepped, bases=own)

    def _loaded(self, saved: dict[str, Any], record: dict[str, Any]) -> None:
        params = [p for group in self.param_groups for p in group["params"]]
        indices = [index for group in saved["param_groups"] for index in group["params"]]
        state = {
            p: saved["state"][i]
            for p, i in zip(params, indices, strict=True)
            if i in saved["state"]
        }
        work = [each for each in self._groups_by_base().items() if each[0]]
        for (base, groups), own in zip(work, record.get("bases", [{}] * len(work)), strict=True):
            self.state.update(bases.load(base, groups, state, own))
        saving.keep_scalars_exact(self.state, state)

    def __getstate__(self) -> dict[str, Any]:
        ours = {"_bases": self._bases, "_default_base": self._default_base}
        return {**super().__getstate__(), **ours}
