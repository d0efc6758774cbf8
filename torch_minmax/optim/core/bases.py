"""Bases: the ordinary optimisers that apply a direction, and their part in stepping and saving."""

import contextlib
import copy
import inspect
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import SGD, Optimizer, SparseAdam

from ...constraints import Box
from ...errors import GameWarning
from ...groups import BASE_SETTINGS, Group
from ...oracle.snapshot import Snapshot
from . import saving
from .player_view import PlayerView

Base = Callable[..., Optimizer]
State = dict[Any, Any]

_NOT_TAKEN_OVER = {"params", "param_names", "maximize", "player", "base", "constraint", "clip_norm"}


class Bases(list[Optimizer | None]):
    """One entry for each group, with None for the plain step.

    Groups that name the same base share an instance. Its settings live in the groups and its state
    in the min-max optimiser's, so that schedulers and checkpoints see one optimiser.
    """

    def __init__(self, default: Base | None) -> None:
        super().__init__()
        self._default: Any = default  # the instance, once it is built
        self._blank: State = {}

    def attach(
        self,
        groups: list[Group],
        state: State,
        lr: Any,
        ours: Collection[str],
        check: Callable[[Optimizer], None],
    ) -> None:
        """Build the bases of new groups. ``ours`` are the names of the method's own settings."""
        kinds = [group.get("base", self._default) for group in groups]
        built: dict[int, Optimizer] = {}
        for kind in {id(kind): kind for kind in kinds if kind is not None}.values():
            sharing = [group for group, its in zip(groups, kinds, strict=True) if its is kind]
            params = [p for group in sharing for p in group["params"]]
            if known := isinstance(kind, Optimizer) and kind in self:
                kind.add_param_group({"params": params})
            built[id(kind)] = instance = kind if known else _build(kind, params, lr)
            check(instance)
            state.update({p: instance.state[p] for p in params if p in instance.state})
        for group, kind in zip(groups, kinds, strict=True):
            _take_settings(group, built.get(id(kind)), ours)
        self.extend(built.get(id(kind)) for kind in kinds)
        self._default = built.get(id(self._default), self._default)

    def step(
        self,
        groups: Sequence[Group],
        state: State,
        gradients: dict[Tensor, Tensor],
        undo: Snapshot | None,
    ) -> None:
        """Step the groups that have a gradient. The others' running counts stay as they are."""
        self._blank = {}
        if undo is not None:
            undo.add([state[p] for p in gradients if p in state])
        for instance, own in self._shared_by(groups).items():
            own = [group for group in own if any(p in gradients for p in group["params"])]
            if undo is not None:
                for group in own:
                    undo.add_shallow(group)
                undo.add([x for group in own for key, x in group.items() if _is_mutable(key, x)])
            if own:
                _step(instance, own, state, gradients)

    def rank_dependent(
        self, groups: Sequence[Group], state: State, stepped: Collection[Tensor]
    ) -> list[Tensor]:
        """What the last step may have left unlike on the ranks, in bases that magnify rounding."""
        found = []
        for p, (base, group) in self.by_parameter(groups).items():
            if p in stepped and base is not None and hasattr(base, "_rank_dependent"):
                found += base._rank_dependent(p, state.get(p, {}), group)
        return found

    def take_over(self, others: Sequence[Any], groups: Sequence[Group], state: State) -> None:
        if not others or not all(isinstance(other, Optimizer) for other in others):
            raise TypeError("take_over takes optimisers: load each state dict into its own first")
        if any(isinstance(other, PlayerView) for other in others):
            raise TypeError("player() is only for schedulers: take over the whole optimiser")
        theirs = [
            (p, x, group) for x in others for group in x.param_groups for p in group["params"]
        ]
        ours = {p: index for index, group in enumerate(groups) for p in group["params"]}
        if len({p for p, _, _ in theirs} & ours.keys()) != len(theirs):
            raise ValueError("take_over needs each of their parameters in one group, and only once")
        settings: dict[int, Group] = {}
        for p, other, group in theirs:
            kind, left = type(other), _NOT_TAKEN_OVER
            if hasattr(other, "_bases"):  # a min-max optimiser, whose method's settings stay behind
                kind = type(other._bases[[x is group for x in other.param_groups].index(True)])
                left = left | {*other._shared, *other._group_settings} - {"lr"}
            given = {key: value for key, value in group.items() if key not in left}
            if type(own := self[ours[p]]) is not kind:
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

    def call(self, name: str, groups: Sequence[Group], state: State) -> None:
        for instance, own in self._shared_by(groups).items():
            if hasattr(instance, name):
                with _bound(instance, own, state):
                    getattr(instance, name)()

    def by_parameter(self, groups: Sequence[Group]) -> dict[Tensor, tuple[Optimizer | None, Group]]:
        pairs = zip(self, groups, strict=True)
        return {p: (base, group) for base, group in pairs for p in group["params"]}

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
        own, blank = [], dict(self._blank)
        for base, its_groups in self._shared_by(groups).items():
            if base is not None:
                with _bound(base, its_groups, {}):
                    empty = base.state_dict()
                own.append({k: x for k, x in empty.items() if k not in ("state", "param_groups")})
                if empty.get("state"):  # it shows blanks of its own
                    blank.update(saving.by_parameter(empty, its_groups))
        filled = [any(map(saved["state"].get, group["params"])) for group in saved["param_groups"]]
        unstepped = []
        for group, packed in zip(groups, saved["param_groups"], strict=True):
            unstepped.append(saved["state"].keys().isdisjoint(packed["params"]))
            if unstepped[-1]:  # torch's checkpointer wants an entry for each parameter
                blanks = (blank.get(p, {}) for p in group["params"])
                saved["state"].update(zip(packed["params"], blanks, strict=True))
        return {"unstepped": unstepped, "filled": filled, "bases": own}

    def load(self, groups: Sequence[Group], saved: State, record: dict[str, Any]) -> State:
        """``saved`` is keyed by parameter."""
        shared, state = [each for each in self._shared_by(groups).items() if each[0]], {}
        own = dict(enumerate(record.get("bases", ())))  # full_state_dict drops the empty ones
        for index, each in enumerate(shared):
            state.update(_load(*each, saved, own.get(index) or {}))
        return state

    def _shared_by(self, groups: Sequence[Group]) -> dict[Any, list[Group]]:
        found: dict[Optimizer | None, list[Group]] = {}
        for group, instance in zip(groups, self, strict=True):
            found.setdefault(instance, []).append(group)
        return found


def _is_mutable(key: str, setting: Any) -> bool:
    return key != "params" and type(setting) in (Tensor, list, dict)


def _take_settings(group: Group, instance: Optimizer | None, ours: Collection[str]) -> None:
    settings = settings_of(instance) if instance else {}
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


def _build(base: Base, params: list[Tensor], lr: float | Tensor) -> Optimizer:
    if not callable(base):
        raise TypeError(
            f"base is a {type(base).__name__}: give a torch.optim class or a functools.partial "
            "of one, as in base=torch.optim.Adam"
        )
    chosen = getattr(base, "keywords", {})
    if "lr" in chosen or chosen.get("maximize"):
        raise ValueError("base sets lr or maximize: set them on the min-max optimiser's groups")
    # Some refuse a rate of 0, with which a warm-up may start. Steps read the groups' own.
    built = base(params, lr=1.0 if isinstance(lr, Tensor) else float(lr) or 1.0)
    if not isinstance(built, Optimizer) or not _steps_from_gradients(built):
        raise TypeError(
            f"base built a {type(built).__name__}: give an optimiser that steps from .grad alone "
            "and wraps no other, such as torch.optim.Adam"
        )
    if len(built.param_groups) != 1:
        raise ValueError(
            "base splits the parameters into groups of its own: make those groups of the min-max "
            "optimiser, each with its settings or its own 'base'"
        )
    return built


def _steps_from_gradients(base: Optimizer) -> bool:
    """A wrapped optimiser would keep groups and state that we could neither set nor save."""
    arguments = inspect.signature(base.step).parameters.values()
    required = any(x.default is x.empty and x.kind is x.POSITIONAL_OR_KEYWORD for x in arguments)
    return not required and not any(isinstance(x, Optimizer) for x in vars(base).values())


def settings_of(base: Optimizer) -> dict[str, Any]:
    """What the base expects in each group, beside what is ours to set."""
    found = {**base.defaults, **base.param_groups[0]}
    ours = ("params", "param_names", "lr", "maximize")
    return {key: copy.deepcopy(value) for key, value in found.items() if key not in ours}


@contextlib.contextmanager
def _bound(base: Optimizer, groups: Sequence[Group], state: State) -> Iterator[Optimizer]:
    """The base, working on our groups and state."""
    # The direction already has each player's sign, so the base sees copies with maximize off.
    idle, copies = base.param_groups, [{**group, "maximize": False} for group in groups]
    for each in copies if "momentum" not in base.defaults else ():
        if "momentum" in each and "betas" in each:  # a scheduler set it, for bases of two kinds
            each["betas"] = (each["momentum"], *each["betas"][1:])
    try:
        base.param_groups, base.state = copies, state  # type: ignore[assignment]
        yield base
        for group, changed in zip(groups, base.param_groups, strict=True):  # it may keep counts
            group.update({key: value for key, value in changed.items() if key != "maximize"})
    finally:
        base.param_groups = idle


def _step(
    base: Optimizer | None, groups: Sequence[Group], state: State, gradients: dict[Tensor, Tensor]
) -> None:
    """Step ``groups`` against ``gradients``, and leave each ``.grad`` as it was."""
    if base is None:
        for group in groups:
            for p in gradients.keys() & set(group["params"]):
                p.sub_(group["lr"] * gradients[p])
        return
    own, sparse = {p: p.grad for x in groups for p in x["params"]}, isinstance(base, SparseAdam)
    try:
        for p in own:
            p.grad = gradients[p].to_sparse(1) if sparse and p in gradients else gradients.get(p)
        with _bound(base, groups, state):
            base.step()
    except RuntimeError as error:
        _name_resized(own, state, error)
        raise
    finally:
        for p, gradient in own.items():
            p.grad = gradient


def _name_resized(params: Any, state: State, error: Exception) -> None:
    if "size" in str(error) or "shape" in str(error):
        for p in params:
            moments = [x for x in state.get(p, {}).values() if isinstance(x, Tensor) and x.dim()]
            if moments and all(x.shape != p.shape for x in moments):
                raise RuntimeError(
                    f"a parameter now has shape {tuple(p.shape)}, and its base's state has "
                    f"{tuple(moments[0].shape)}: after resizing it, delete opt.state[parameter]"
                ) from error


def _load(base: Optimizer, groups: Sequence[Group], saved: State, entries: dict[str, Any]) -> State:
    """The state of ``groups``, after the base's own casts and migrations. It updates them too."""
    params = [p for group in groups for p in group["params"]]
    state = {index: saved[p] for index, p in enumerate(params) if p in saved}
    with _bound(base, groups, {}):
        base.load_state_dict({**base.state_dict(), **entries, "state": state})
    return base.state
