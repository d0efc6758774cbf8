"""The half of every min-max optimiser that holds things: its groups, their bases, and saving."""

from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from ... import migrations
from ...errors import check_number
from ...groups import (
    BASE_SETTINGS,
    Group,
    ModuleParameters,
    Params,
    check_groups,
    count_players,
    drop_idle_maximize,
    infer_player,
    prepare_group,
)
from ...oracle.habits import Habits
from ...oracle.ranks import Team
from ...pickling import PublicPickle
from . import base_state, building, metric, saving
from .accumulator import Accumulator
from .adapter import Base
from .bases import Bases
from .calls import check_call
from .player_view import PlayerView
from .rates import TensorRates


class GroupedOptimizer(PublicPickle, Optimizer):
    _takes_constraints = _takes_base = True
    _moves_weights = False  # after the base has stepped
    _group_settings: tuple[str, ...] = ("lr",)  # the ones that groups may differ in

    state: Any  # keyed by parameter for a base, and by name for the method
    _built = False
    _clip_norm: float | None = None

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        if cls.__init__.__module__.startswith("torch_minmax."):  # a user's may take anything
            check_call(cls, arguments, keywords)
        return super().__new__(cls)

    def __init__(
        self,
        params: Params,
        settings: dict[str, Any],
        base: Base | None = None,
        clip_norm: float | None = None,
        check_finite: bool = True,
        undo: bool = True,
        distributed: bool = True,
        process_group: Any = None,
    ) -> None:
        check_number("lr", settings["lr"])
        if isinstance(params, nn.Module | Tensor):
            raise TypeError("params is a single module or tensor: pass players(G, D)")
        self._switches = {"distributed": distributed, "check_finite": check_finite, "undo": undo}
        self._clip_norm, self._team = clip_norm, Team(process_group)
        self._shared = [name for name in settings if name not in self._group_settings]
        # Lightning's wrappers run our methods on themselves, so these are all changed in place.
        self._stats: dict[str, Tensor | float] = {}
        self._bases, self._modules = Bases(base), saving.Modules()
        self._accumulator, self._rates, self._habits = Accumulator(), TensorRates(), Habits()
        if base is not None and not self._takes_base:
            raise TypeError(f"{type(self).__name__} has no argument 'base': leave it out")
        settings = {k: x for k, x in settings.items() if x is not None or k not in saving.OPTIONAL}
        super().__init__(params, settings)  # type: ignore[arg-type]
        count_players(self.param_groups)
        self._attach_bases()
        self._rates.follow(self.param_groups, settings["lr"])
        self._built = True

    def _check_group(self, group: Group) -> None:
        """Refuse what the method cannot use, when a group is added and before each step."""
        if group.get("constraint") is not None and not self._takes_constraints:
            raise ValueError(
                f"{type(self).__name__} has no valid form with a constraint: "
                "use ExtraGradient, Perseus or HigherOrderMirrorProx"
            )

    def _check_base(self, base: Optimizer) -> None:
        """Refuse a base that the method cannot work with."""
        for name in self.defaults.keys() & {"brake", "damping"}:
            metric.check_base(base, name, f"or leave {name} out")

    def _method(self) -> Any:
        """The optimiser whose rule this follows. A wrapper gives the one within."""
        return self

    # Groups and bases

    def player(self, index: int) -> Optimizer:
        """One player's groups, to give to a scheduler: ``StepLR(opt.player(1), 1000)``."""
        return PlayerView(self, index)

    def add_param_group(self, param_group: Group) -> None:
        group = prepare_group(param_group, self.param_groups)
        # In torch's own convention, the groups that minimise need no key.
        numbered = any(x["player"] and not x.get("maximize") for x in self.param_groups)
        follows = any(x["player"] == 0 for x in self.param_groups) and (self._built or numbered)
        if follows and group["params"] and not param_group.keys() & {"player", "maximize"}:
            group["player"] = infer_player(group, self.param_groups, self._modules)
        if self._clip_norm is not None:
            check_number("clip_norm", self._clip_norm, positive=True)
            group.setdefault("clip_norm", self._clip_norm)
        if not self._takes_base and (ignored := group.keys() & {"base", *BASE_SETTINGS}):
            raise ValueError(
                f"nothing would use a group's {min(ignored)!r}: {type(self).__name__} takes no base"
            )
        for name in self._shared:
            expected = (self.param_groups[0] if self.param_groups else self.defaults).get(name)
            if name in self.defaults or expected is not None:
                group.setdefault(name, expected)
            if group.get(name) != expected:
                raise ValueError(f"{name!r} cannot be set for one group: pass it to the optimiser")
        self._method()._check_group({**self.defaults, **group})
        super().add_param_group(group)
        self._habits.given.update(map(id, group["params"]))
        if self._built:  # the constructor gives all its groups their bases at once
            self._attach_last(given=param_group)
            self._rates.follow(self.param_groups, self.defaults["lr"])
        if isinstance(param_group["params"], ModuleParameters):
            self._modules.append(param_group["params"].module)

    def _attach_bases(self) -> None:
        ours, check = {*self._shared, *self._group_settings}, self._check_any_base
        building.attach(self._bases, self.param_groups, self.state, self.defaults, ours, check)

    def _attach_last(self, given: Group) -> None:
        """For a group that was added later. It is taken out again if its base is refused."""
        *others, group = self.param_groups
        # torch gave it the defaults, but its base has the say on those settings.
        for key in self.defaults.keys() - {*given, *self._shared, *self._group_settings}:
            del group[key]
        try:
            self._bases.follow(others)
            self._attach_bases()
        except BaseException:
            self.param_groups.pop()
            raise

    def _check_any_base(self, base: Optimizer | None) -> None:
        if self._moves_weights and base in self._bases.with_own_weights:
            raise TypeError(
                f"{type(base).__name__} steps from its own copy of the weights, so it would undo "
                f"what {type(self).__name__} adds: use another base, or GDA or ExtraGradient"
            )
        if base is not None:
            self._method()._check_base(base)

    def _checked_groups(self) -> list[Group]:
        """The user may have edited them. Each edit takes effect, or is refused here."""
        groups, method = self.param_groups, self._method()
        check_groups(groups, self._shared)
        self._rates.follow(groups, self.defaults["lr"])
        self._bases.follow(groups)
        for group, base in zip(groups, self._bases, strict=True):
            method._check_group(group)
            building.check_edits(group, base, self.defaults)
        return groups

    def _params(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _setting(self, name: str) -> Any:
        """A setting that all groups share. It is None if the optimiser was built without it."""
        return self.param_groups[0].get(name)

    def _add_settings(self, **settings: Any) -> None:
        """Shared settings of a method that extends another."""
        self._shared = [*self._shared, *settings]
        for each in (self.defaults, *self.param_groups):
            each.update(settings)

    def take_over(self, *optimizers: Optimizer) -> None:
        """Go on from ``torch.optim`` optimisers of the same parameters, with copies of their state.

        Their rates and other settings replace the groups'. Each must be of its group's base, or be
        a min-max optimiser with that base.
        """
        base_state.take_over(self._bases, self._checked_groups(), self.state, optimizers)

    def train(self) -> None:
        """Passed on to a base that has this method, as schedule-free ones do."""
        self._bases.call("train", self._checked_groups(), self.state)

    def eval(self) -> None:
        """Passed on to a base that has this method, as schedule-free ones do."""
        self._bases.call("eval", self._checked_groups(), self.state)

    # Saving

    def _identity(self) -> str:
        """What must match for a state dict to be loaded."""
        return type(self).__name__ + self._bases.describe()

    def state_dict(self) -> dict[str, Any]:
        """As in ``torch.optim``, with a format version, and holding only plain data."""
        self._rates.follow(self.param_groups, self.defaults["lr"])
        self._bases.follow(self.param_groups)

        def pack(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            more = base_state.pack(self._bases, self.param_groups, saved)
            late = migrations.late_settings(type(self._method()))
            return saving.pack(saved, self._identity(), self.param_groups, late, **more)

        # As the first of the hooks, so that the user's see the finished dict.
        hook = self.register_state_dict_post_hook(pack, prepend=True)
        with hook, saving.without_removed(self.state, self._params()):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._bases.follow(self.param_groups)
        unpacked: list[Any] = []

        def before(_: Any, given: dict[str, Any]) -> dict[str, Any]:
            unpacked[:] = saving.unpack(given, self._identity(), self.param_groups)
            return unpacked[0]

        def after(_: Any) -> None:
            base_state.load(self._bases, self.param_groups, self.state, *unpacked)

        # The user's hooks run before the first of these, and after the second.
        with (
            self.register_load_state_dict_pre_hook(before),
            self.register_load_state_dict_post_hook(after, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        ours = ("_switches", "_shared", "_stats", "_modules", "_clip_norm", "_team", "_bases")
        return {**super().__getstate__(), **{x: getattr(self, x) for x in ours}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Both loading and unpickling come here."""
        if "defaults" in state:  # a copy
            state = migrations.upgrade_pickle(state)
            state |= {"_bases": Bases.of(state["_bases"]), "_team": Team.of(state["_team"])}
            state |= {"_accumulator": Accumulator(), "_rates": TensorRates(), "_built": True}
            state["_habits"] = Habits()
            state["_modules"] = saving.Modules(state["_modules"])
        super().__setstate__(state)
        for name in {"gamma", *saving.OPTIONAL} & {*self.defaults, *self.param_groups[0]}:
            # A group that is added later must switch on what the loaded ones do.
            if None in (self.defaults.get(name), self._setting(name)):
                self.defaults[name] = self._setting(name)
        migrations.upgrade_groups(type(self._method()), self.param_groups, self.defaults)
        for group in self.param_groups:
            drop_idle_maximize(group)
        self._bases.remember(self.param_groups)
        self._rates.follow(self.param_groups, self.defaults["lr"])
