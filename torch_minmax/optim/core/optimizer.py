"""The base of every optimiser: groups, a step that happens whole or not at all, and state."""

import contextlib
from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from ...errors import check_choice, check_number
from ...groups import (
    BASE_SETTINGS,
    Group,
    ModuleParameters,
    Params,
    check_parameter,
    count_players,
    infer_player,
    prepare_group,
)
from ...oracle.compiled import CompiledClosure, CompiledGame
from ...oracle.diagnose import NoLoss
from ...oracle.game import Game
from ...oracle.layout import Layout
from ...oracle.ranks import OneRank, Ranks, Team, world_size
from ...oracle.replay import Closure
from . import frameworks, saving
from .memory import Memory
from .player_view import PlayerView


class MinMaxOptimizer(Optimizer):
    """A ``torch.optim.Optimizer`` whose ``step`` is one whole iteration for all players.

    Every optimiser takes these keyword arguments as well:

    - ``clip_norm=None``: clip each player's direction to this norm. Groups may set their own.
    - ``check_finite=True``: undo the step and raise ``NonFiniteError`` on NaN or infinity. The
      check waits for the device; without it, first-order methods in one process never do.
    - ``undo=True``: copy the parameters and the base's state, to undo a step that fails late.
    - ``distributed=True``: average over the ranks if ``torch.distributed`` is initialised.
    - ``process_group=None``: those ranks, if they are not all.
    """

    # A method sets these and implements ``_iterate``.
    _takes_constraints: ClassVar[bool] = True
    _takes_base: ClassVar[bool] = False
    _linear_in_loss: ClassVar[bool] = False  # scaling the loss scales the direction alike
    _group_settings: tuple[str, ...] = ("lr",)  # the ones that groups may differ in

    state: Any  # keyed by parameter for a base, and by name for the method
    _stepping = _built = False
    _clip_norm: float | None = None

    # GradScaler then announces itself before it calls step, so that no misuse is silent.
    _step_supports_amp_scaling = True

    def __init__(
        self,
        params: Params,
        settings: dict[str, Any],
        *,
        distributed: bool = True,
        check_finite: bool = True,
        undo: bool = True,
        clip_norm: float | None = None,
        process_group: Any = None,
        **unknown: Any,
    ) -> None:
        if unknown:
            raise TypeError(
                f"{type(self).__name__} has no argument {min(unknown)!r}: a base's settings go in "
                "base=functools.partial(...), and a constraint in a parameter group"
            )
        self._switches = {"distributed": distributed, "check_finite": check_finite, "undo": undo}
        self._clip_norm, self._team = clip_norm, Team(process_group)
        self._shared = [name for name in settings if name not in self._group_settings]
        # Lightning's wrappers run our methods on themselves, so these two are changed in place.
        self._stats: dict[str, Tensor | float] = {}
        self._pending: list[Any] = []  # what backward() has gathered, if anything
        self._modules = saving.Modules()
        if isinstance(params, torch.nn.Module | Tensor):
            raise TypeError("params is a single module or tensor: pass players(G, D)")
        super().__init__(params, settings)  # type: ignore[arg-type]
        count_players(self.param_groups)
        self._built = True

    def _iterate(self, game: Game) -> None:
        """Move the game's parameters by one iteration."""
        raise NotImplementedError

    def _method(self) -> "MinMaxOptimizer":
        """The optimiser to ask what a step needs and allows. A wrapper gives the one within."""
        return self

    def _uses_jacobian(self) -> bool:
        return False

    def _is_second_order(self) -> bool:
        """Whether the next step asks for derivatives of the field."""
        return self._uses_jacobian()

    def _repeats_closure(self) -> bool:
        """Whether a step may call the closure more than once."""
        return True

    def step(self, closure: Closure | None = None) -> Any:
        """Take one iteration, and return what the closure gave at the starting point, detached.

        The closure returns one scalar, which player 0 minimises and player 1 maximises, or a
        tuple with one loss for each player to minimise. None in place of a loss rests that player,
        and the tuple may end in a dict of anything else. The closure does not call ``backward``.
        """
        if closure is None and not self._pending and self._is_asked_for_its_state():
            return self._prepare_blank_state()
        scaler = {name: self.__dict__.get(name) for name in ("grad_scale", "found_inf")}
        try:
            if closure is None:
                return self._step_from_gradients(**scaler)
            if scaler["found_inf"] is not None:
                raise self._needs_closure()
        except BaseException:
            for name in scaler:  # GradScaler would take them for ours, and scale twice
                self.__dict__.pop(name, None)
            raise
        if not callable(closure):
            raise TypeError("step got a loss, not a closure: pass a function that computes it")
        try:
            with self._transaction(closure) as game:
                frameworks.warn_of_skipped_batches()
                self._iterate(game)
                assert game.field_norm is not None
                self._stats.update(counts(game), field_norm=game.field_norm)
        except NoLoss:
            if not self._pending:
                raise
            return self._step_from_gradients(**scaler)  # Lightning passes a closure that is empty
        return game.returned

    def backward(self, *losses: Any, weight: float = 1.0, scaler: Any = None) -> None:
        """Only methods that need one evaluation for each step have this form."""
        raise self._needs_closure()

    def _step_from_gradients(self, grad_scale: Tensor | None, found_inf: Tensor | None) -> None:
        raise self._needs_closure()

    def _needs_closure(self) -> Exception:
        return RuntimeError(
            f"{type(self).__name__} needs a closure and cannot use backward() or GradScaler here: "
            "call opt.step(closure) with a function that returns the loss (bf16 needs no scaler)"
        )

    @contextlib.contextmanager
    def _transaction(
        self,
        closure: Closure | None = None,
        losses: Any = None,
        *,
        local: bool = False,
        averages: bool = False,
        **options: Any,
    ) -> Iterator[Game]:
        """A game to iterate on. Any exception, on any rank, puts back all that was changed.

        Args:
            local: the ranks hear only of a failure, since a later transaction will average.
            averages: this is that later one, which moves nothing.
        """
        if self._stepping:
            raise RuntimeError(
                "the closure called opt.backward() or opt.step(): just return the loss"
            )
        method, ranks = self._method(), OneRank()
        second_order, repeated = method._is_second_order(), method._repeats_closure()
        if self._has_peers():
            evaluates = averages or closure is not None or losses is not None
            vectors = 2 if second_order or repeated else 1
            params = [p for group in self.param_groups for p in group["params"]]
            ranks = Ranks(params, self._team, planned=vectors if evaluates else 0)
        kind = CompiledGame if isinstance(closure, CompiledClosure) else Game
        game = kind(
            self.param_groups,
            self._modules,
            check_finite=self._switches["check_finite"],
            undo=self._switches.get("undo", True) and not averages,  # older pickles lack it
            ranks=OneRank() if local else ranks,
            **options,
        )
        for container in (self._stats, self.state, *self.state.values()):
            game.undo.add_shallow(container)
        try:
            self._stepping = True
            for group in self.param_groups:
                for p in group["params"]:  # they may have been sharded since the last step
                    check_parameter(p)
            with game.transaction(closure, losses, second_order=second_order, repeated=repeated):
                for group in self.param_groups:
                    method._check_constraint(group)
                self._stats.clear()
                yield game
        except BaseException:
            ranks.announce_failure()
            raise
        finally:
            self._stepping = False

    def _has_peers(self) -> bool:
        return self._switches["distributed"] and world_size(self._team.group) > 1

    def _replace_stats(self, stats: dict[str, Any]) -> None:
        self._stats.clear()
        self._stats.update(stats)

    @property
    def stats(self) -> dict[str, float]:
        """Numbers about the last step: ``field_norm``, ``evaluations``, ``hvps`` and others."""
        stats = self._stats or {"field_norm": float("nan"), "evaluations": 0, "hvps": 0}
        return {name: x.item() if isinstance(x, Tensor) else x for name, x in stats.items()}

    def iterate(self, which: str = "last") -> list[Tensor]:
        """Copies of the ``"last"``, ``"average"`` or ``"best"`` iterate, in the groups' order."""
        check_choice("which", which, ("last", "average", "best"))
        values: dict[int, Tensor] = {}
        if which != "last":
            layout = Layout(self.param_groups)
            memory = self._memory(layout)
            if all(part is None for part in memory.each(which).values()):
                raise ValueError(
                    f"{type(self).__name__} holds no {which} iterate: take a step first, or use "
                    "moving_average() if the method keeps none"
                )
            flat = memory.get(which, layout.flatten([p.detach() for p in layout.params]))
            values = dict(zip(map(id, layout.params), layout.unflatten(flat), strict=True))
        params = [p for group in self.param_groups for p in group["params"]]
        return [values.get(id(p), p).detach().clone() for p in params]

    def player(self, index: int) -> Optimizer:
        """One player's groups, to give to a scheduler: ``StepLR(opt.player(1), 1000)``."""
        return PlayerView(self, index)

    def _memory(self, layout: Layout) -> Memory:
        return Memory(self.state, layout)

    def _add_settings(self, **settings: Any) -> None:
        """Shared settings of a method that extends another."""
        self._shared = [*self._shared, *settings]
        for each in (self.defaults, *self.param_groups):
            each.update(settings)

    def _setting(self, name: str) -> Any:
        """A setting that all groups share."""
        value = self.param_groups[0][name]
        if any(group[name] != value for group in self.param_groups):
            raise ValueError(f"the groups differ in {name!r}: give all of them the same value")
        return value

    def add_param_group(self, param_group: Group) -> None:
        group = prepare_group(param_group, self.param_groups)
        # In torch's own convention, the groups that minimise need no key.
        numbered = any(x["player"] and not x.get("maximize") for x in self.param_groups)
        follows = any(x["player"] == 0 for x in self.param_groups) and (self._built or numbered)
        if follows and not param_group.keys() & {"player", "maximize"}:
            group["player"] = infer_player(group, self.param_groups, self._modules)
        if self._clip_norm is not None:
            check_number("clip_norm", self._clip_norm, positive=True)
            group.setdefault("clip_norm", self._clip_norm)
        self._method()._check_constraint(group)
        if not self._takes_base and (ignored := group.keys() & {"base", *BASE_SETTINGS}):
            raise ValueError(
                f"nothing would use a group's {min(ignored)!r}: {type(self).__name__} takes no base"
            )
        for name in self._shared:
            expected = (self.param_groups[0] if self.param_groups else self.defaults)[name]
            if group.setdefault(name, expected) != expected:
                raise ValueError(f"{name!r} cannot be set for one group: pass it to the optimiser")
        super().add_param_group(group)
        if isinstance(param_group["params"], ModuleParameters):
            self._modules.append(param_group["params"].module)

    def _check_constraint(self, group: Group) -> None:
        if group.get("constraint") is not None and not self._takes_constraints:
            raise ValueError(
                f"{type(self).__name__} has no valid form with a constraint: "
                "use ExtraGradient, Perseus or HigherOrderMirrorProx"
            )

    def _identity(self) -> str:
        """What must match for a state dict to be loaded."""
        return type(self).__name__

    def _newer_settings(self) -> dict[str, Any]:
        """Settings that older state dicts lack, with the values that give their behaviour."""
        return {}

    def _is_asked_for_its_state(self) -> bool:
        """``torch.distributed.checkpoint`` has a new optimiser step at rate 0, to see its state."""
        return not self.state and all(group["lr"] == 0 for group in self.param_groups)

    def _prepare_blank_state(self) -> None:
        """Only a base has state to show."""

    def state_dict(self) -> dict[str, Any]:
        """As in ``torch.optim``, with a format version, and holding only plain data."""
        # As the first of the hooks, so that the user's see the finished dict.
        with self.register_state_dict_post_hook(lambda _, saved: self._pack(saved), prepend=True):
            return super().state_dict()

    def _pack(self, saved: dict[str, Any], **more: Any) -> dict[str, Any]:
        if not self._takes_base:
            saved["state"].update({i: {} for x in saved["param_groups"] for i in x["params"]})
        return saving.pack(saved, self._identity(), self.param_groups, **more)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        unpacked: list[Any] = []

        def before(_: Any, given: dict[str, Any]) -> dict[str, Any]:
            unpacked[:] = saving.unpack(given, self._identity(), self.param_groups)
            for group in unpacked[0]["param_groups"]:
                group.update({**self._method()._newer_settings(), **group})
            return unpacked[0]

        # The user's hooks run before the first of these, and after the second.
        with (
            self.register_load_state_dict_pre_hook(before),
            self.register_load_state_dict_post_hook(lambda _: self._loaded(*unpacked), True),
        ):
            super().load_state_dict(state_dict)

    def _loaded(self, saved: dict[str, Any], record: dict[str, Any]) -> None:
        """Finish loading."""

    def __getstate__(self) -> dict[str, Any]:
        ours = ("_switches", "_shared", "_stats", "_modules", "_clip_norm", "_team")
        return {**super().__getstate__(), **{x: getattr(self, x) for x in ours}, "_pending": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_team": vars(self).get("_team") or Team(), **state, "_built": True})


def counts(game: Game) -> dict[str, int]:
    return {"evaluations": game.evaluations, "hvps": game.hvps}
