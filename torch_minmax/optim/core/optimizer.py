"""The base of every optimiser: groups, a step that happens whole or not at all, and state."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.optim import Optimizer

from ...errors import check_choice, check_number
from ...groups import (
    BASE_SETTINGS,
    Group,
    ModuleParameters,
    Params,
    check_groups,
    count_players,
    infer_player,
    prepare_group,
)
from ...oracle.compiled import CompiledClosure, CompiledGame
from ...oracle.diagnose import NoLoss
from ...oracle.game import Game
from ...oracle.layout import Layout
from ...oracle.ranks import OneRank, Ranks, Team, world_size
from ...oracle.remedies import warn
from ...oracle.replay import Closure
from . import base_state, building, metric, saving, scaling
from .accumulator import Accumulator
from .bases import Base, Bases
from .calls import check_call
from .memory import Memory
from .player_view import PlayerView
from .rates import TensorRates

# A group has these keys only while they are on, since older distributed checkpoints lack them.
_OPTIONAL = ("ratio", "damping", "reach", "brake")


class Needs(NamedTuple):
    """What a method asks of the closure, beyond one gradient."""

    jacobian: bool = False  # derivatives of the field
    repeats: bool = False  # more calls, so that backward() cannot stand in for it
    skips: bool = False  # the next step of a lazy method takes no derivatives
    field: bool = False  # ``_descend`` reads ``game.first_field``, also after backward()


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

    _takes_constraints = _takes_base = True
    _group_settings: tuple[str, ...] = ("lr",)  # the ones that groups may differ in

    state: Any  # keyed by parameter for a base, and by name for the method
    _stepping = _built = False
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
        self._accumulator, self._rates = Accumulator(), TensorRates()
        if base is not None and not self._takes_base:
            raise TypeError(f"{type(self).__name__} has no argument 'base': leave it out")
        settings = {k: x for k, x in settings.items() if x is not None or k not in _OPTIONAL}
        super().__init__(params, settings)  # type: ignore[arg-type]
        count_players(self.param_groups)
        building.attach(self, self.param_groups)
        self._rates.follow(self.param_groups, settings["lr"])
        self._built = True

    # A method gives ``_direction``, or ``_iterate`` if one direction is not enough, and ``_needs``.

    def _needs(self) -> Needs:
        return Needs()

    def _iterate(self, game: Game) -> None:
        """Move the game's parameters by one iteration."""
        self._descend(game, self._direction(game))

    def _direction(self, game: Game) -> Tensor:
        raise NotImplementedError

    def _descend(self, game: Game, direction: Tensor) -> None:
        """Step against ``direction``, which may be overwritten. A method adds what it remembers."""
        self._bases.descend(game, self.param_groups, self.state, direction)
        game.project()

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

    def _method(self) -> "MinMaxOptimizer":
        """The optimiser whose rule this follows. A wrapper gives the one within."""
        return self

    # A step

    def step(self, closure: Closure | None = None) -> Any:
        """Take one iteration, and return what the closure gave at the starting point, detached.

        The closure returns one scalar, which player 0 minimises and player 1 maximises, or a
        tuple with one loss for each player to minimise. None in place of a loss rests that player,
        and the tuple may end in a dict of anything else. The closure does not call ``backward``.
        """
        try:
            if closure is not None:
                try:
                    return self._step_on(closure)
                except NoLoss:  # Lightning passes a closure that is empty
                    if not self._accumulator.stats:
                        raise
            return self._step_without_closure()
        except BaseException:
            scaling.forget(self)
            raise

    def _step_on(self, closure: Closure) -> Any:
        if scaling.found_inf(self) is not None:
            raise self._closure_error()
        if not callable(closure):
            raise TypeError("step got a loss, not a closure: pass a function that computes it")
        before = dict(self._stats)
        with self._transaction(closure) as game:
            _warn_of_skipped_batches()
            self._iterate(game)
            assert game.field_norm is not None
            now = {**self._stats, **game.counts(), **game.player_norms}
            self._stats.update({**before, **now}, field_norm=game.field_norm)
        return game.returned

    def _step_without_closure(self) -> None:
        if self._accumulator.stats:
            self._accumulator.step(self)
        elif not self.state and all(group["lr"] == 0 for group in self.param_groups):
            # torch.distributed.checkpoint has a new optimiser step at rate 0, to see its state.
            base_state.prepare_blanks(self._bases, self._checked_groups())
        elif self._needs().repeats:
            raise self._closure_error()
        else:
            raise RuntimeError(
                f"{type(self).__name__}.step() has no closure and no direction: call "
                "opt.step(closure), or opt.backward(loss) in place of loss.backward() before it"
            )

    def backward(self, *losses: Any, weight: float = 1.0, scaler: Any = None) -> None:
        """Add the update direction to ``.grad``, for ``step()`` to descend along.

        Only methods that need one evaluation for each step have this form.

        Args:
            losses: one scalar for a zero-sum game, or one for each player. None rests a player.
            weight: multiplies the direction; use ``1 / n`` to accumulate ``n`` batches.
                Dividing the loss instead would divide ``Jᵀξ`` by ``n²``.
            scaler: a ``torch.amp.GradScaler``. Give the losses unscaled.
        """
        check_number("weight", weight)
        if self._needs().repeats:
            raise self._closure_error()
        given = losses[0] if len(losses) == 1 and losses[0] is not None else losses
        enabled = scaler is not None and scaler.is_enabled()
        self._accumulator.backward(self, given, weight, scaler if enabled else None)

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._accumulator.clear()
        super().zero_grad(set_to_none)

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """A GradScaler that ``backward`` did not get then announces itself: no misuse is silent."""
        return not self._accumulator.scaling.scaler

    def _closure_error(self) -> Exception:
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
        needs, ranks = self._needs(), OneRank()
        second_order, repeated = needs.jacobian and not needs.skips, needs.repeats
        if self._has_peers():
            evaluates = averages or closure is not None or losses is not None
            vectors = 2 if second_order or repeated else 1
            ranks = Ranks(self._params(), self._team, planned=vectors if evaluates else 0)
        try:
            self._stepping = True
            game = (CompiledGame if isinstance(closure, CompiledClosure) else Game)(
                self._checked_groups(),
                self._modules,
                check_finite=self._switches["check_finite"],
                undo=self._switches.get("undo", True) and not averages,  # older pickles lack it
                ranks=OneRank() if local else ranks,
                **options,
            )
            for container in (self._stats, self.state, *self.state.values()):
                game.undo.add_shallow(container)
            with game.transaction(closure, losses, second_order=second_order, repeated=repeated):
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
        """Numbers about the last step: ``field_norm``, ``evaluations``, ``hvps`` and others.

        ``field_norm_0`` is player 0's part of ``field_norm``, and so on. A number that a step does
        not measure keeps its last value.
        """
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
        return [values.get(id(p), p).detach().clone() for p in self._params()]

    def _memory(self, layout: Layout) -> Memory:
        return Memory(self.state, layout)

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
        if self._built:  # the constructor gives all its groups their bases at once
            building.attach_last(self, given=param_group)
            self._rates.follow(self.param_groups, self.defaults["lr"])
        if isinstance(param_group["params"], ModuleParameters):
            self._modules.append(param_group["params"].module)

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
            return saving.pack(saved, self._identity(), self.param_groups, **more)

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
        """Both loading and unpickling come here, also with what an older release saved."""
        if "defaults" in state:  # a copy
            parts = {"_accumulator": Accumulator(), "_rates": TensorRates(), "_team": Team()}
            state = {"_bases": Bases(None), **parts, **state, "_built": True}
        super().__setstate__(state)
        for name in {"gamma", *_OPTIONAL} & {*self.defaults, *self.param_groups[0]}:
            # A group that is added later must switch on what the loaded ones do.
            if None in (self.defaults.get(name), self._setting(name)):
                self.defaults[name] = self._setting(name)
        saving.upgrade_groups(self.param_groups, self.defaults)
        self._bases.remember(self.param_groups)
        self._rates.follow(self.param_groups, self.defaults["lr"])


def _warn_of_skipped_batches() -> None:
    """Accelerate's wrapper drops the closure on all but the last batch of an accumulation."""
    shared = getattr(sys.modules.get("accelerate.state"), "GradientState", None)
    if shared is not None and shared._shared_state and shared().num_steps > 1:
        warn(
            "under accelerator.accumulate, step(closure) skips all batches but the last: call "
            "opt.optimizer.backward(*losses, weight=1 / gradient_accumulation_steps) and then "
            "opt.step(), or use a larger batch if the method needs a closure"
        )
