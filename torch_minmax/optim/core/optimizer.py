"""The base of every optimiser: groups, a step that happens whole or not at all, and state."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from ...errors import check_choice
from ...groups import Group, Params, count_players, prepare_group
from ...oracle.calls import Closure
from ...oracle.game import Game
from ...oracle.layout import Layout
from ...oracle.replay import Acquaintance
from . import saving

# The key in ``state`` of what a method remembers besides its base optimiser's state.
MEMORY = "method"

_BASE_SETTINGS = ("betas", "momentum", "weight_decay")
_ADVICE = {
    "max_iter": "solve() calls it max_steps",
    "constraint": "it is a key of a parameter group",
    **{name: f"pass base=functools.partial(<optimiser>, {name}=...)" for name in _BASE_SETTINGS},
}


class MinMaxOptimizer(Optimizer):
    """A ``torch.optim.Optimizer`` whose ``step`` is one whole iteration for all players.

    Every optimiser takes two more keyword arguments:

    - ``distributed=True``: average over the ranks if ``torch.distributed`` is initialised.
    - ``check_finite=True``: undo the step and raise ``NonFiniteError`` on NaN or infinity. The
      check waits for the device; without it, first-order methods never do.
    """

    # A method sets these and implements ``_iterate``.
    _takes_constraints: ClassVar[bool] = True
    _group_settings: ClassVar[tuple[str, ...]] = ("lr",)  # the ones that groups may differ in

    state: Any  # keyed by parameter, and by MEMORY
    _backup: saving.Backup | None = None  # while a step is under way

    # GradScaler then announces itself before it calls step, so that no misuse is silent.
    _step_supports_amp_scaling = True

    def __init__(
        self,
        params: Params,
        settings: dict[str, Any],
        *,
        distributed: bool = True,
        check_finite: bool = True,
        **unknown: Any,
    ) -> None:
        if unknown:
            name = min(unknown)
            advice = _ADVICE.get(name, "check its spelling")
            raise TypeError(f"{type(self).__name__} has no argument {name!r}: {advice}")
        self._switches = {"distributed": distributed, "check_finite": check_finite}
        self._shared = [name for name in settings if name not in self._group_settings]
        self._stats: dict[str, Tensor | float] = {}
        self._known = Acquaintance()
        if isinstance(params, torch.nn.Module | Tensor):
            raise TypeError("params is a single module or tensor: pass players(G, D)")
        super().__init__(params, settings)  # type: ignore[arg-type]
        count_players(self.param_groups)

    def _iterate(self, game: Game) -> None:
        """Move the game's parameters by one iteration."""
        raise NotImplementedError

    def step(self, closure: Closure | None = None) -> Any:
        """Take one iteration, and return the closure's losses at the starting point, detached.

        The closure returns one scalar, which player 0 minimises and player 1 maximises, or a
        tuple with one loss for each player to minimise. It does not call ``backward``.
        """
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
        with self._transaction(closure) as game:
            self._iterate(game)
        self._stats.update(counts(game), field_norm=torch.linalg.vector_norm(game.first_field))
        return game.calls.returned

    def backward(self, *losses: Tensor, weight: float = 1.0, scaler: Any = None) -> None:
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
    def _transaction(self, closure: Closure, scale: Tensor | None = None) -> Iterator[Game]:
        """A game to iterate on. Any exception puts back all that was changed."""
        if self._backup is not None:
            raise RuntimeError(
                "the closure called opt.backward() or opt.step(): just return the loss"
            )
        for group in self.param_groups:
            self._check_constraint(group)
        game = Game(Layout(self.param_groups), closure, self._known, scale=scale, **self._switches)
        backup, stats = saving.Backup(self.state), self._stats
        try:
            self._backup, self._stats = backup, {}
            with torch.no_grad(), game.calls.full_precision():
                yield game
                game.finish()
        except BaseException:
            backup.restore()
            self._stats = stats
            game.undo()
            raise
        finally:
            self._backup = None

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
            flat = self._recall(layout).get(which)
            if flat is None:
                raise ValueError(
                    f"{type(self).__name__} holds no {which} iterate: take a step first, or use "
                    "moving_average() if the method keeps none"
                )
            values = dict(zip(map(id, layout.params), layout.unflatten(flat), strict=True))
        params = [p for group in self.param_groups for p in group["params"]]
        return [values.get(id(p), p).detach().clone() for p in params]

    def _recall(self, layout: Layout) -> dict[str, Any]:
        """The method's memory. It starts afresh when the set of trainable parameters changes."""
        memory: dict[str, Any] = self.state.get(MEMORY, {})
        if memory.get("trainable") != self._trainable():
            return {}
        return {
            name: x.to(layout.device, layout.dtype) if isinstance(x, Tensor) else x
            for name, x in memory.items()
        }

    def _remember(self, layout: Layout, **values: Any) -> None:
        """Replace entries, or drop those given as None. Stored tensors are never changed."""
        memory = {**self._recall(layout), **values, "trainable": self._trainable()}
        self.state[MEMORY] = {name: x for name, x in memory.items() if x is not None}

    def _trainable(self) -> list[bool]:
        return [p.requires_grad for group in self.param_groups for p in group["params"]]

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
        self._check_constraint(group)
        if ignored := (group.keys() & _BASE_SETTINGS) - self._base_settings():
            raise ValueError(f"nothing would use a group's {min(ignored)!r}: pass a base that does")
        for name in self._shared:
            expected = (self.param_groups[0] if self.param_groups else self.defaults)[name]
            if group.setdefault(name, expected) != expected:
                raise ValueError(f"{name!r} cannot be set for one group: pass it to the optimiser")
        super().add_param_group(group)

    def _base_settings(self) -> set[str]:
        return set()

    def _check_constraint(self, group: Group) -> None:
        if group.get("constraint") is not None and not self._takes_constraints:
            raise ValueError(
                f"{type(self).__name__} has no valid form with a constraint: "
                "use ExtraGradient, Perseus or HigherOrderMirrorProx"
            )

    def _identity(self) -> str:
        """What must match for a state dict to be loaded."""
        return type(self).__name__

    def state_dict(self) -> dict[str, Any]:
        """As in ``torch.optim``, with a format version, and holding only plain data."""
        return saving.pack(super().state_dict(), self._identity(), self.param_groups)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state_dict = saving.unpack(state_dict, self._identity(), self.param_groups)
        super().load_state_dict(state_dict)
        saving.keep_scalars_exact(self.state, state_dict["state"], self.param_groups)

    def __getstate__(self) -> dict[str, Any]:
        ours = {name: self.__dict__[name] for name in ("_switches", "_shared", "_stats")}
        state = defaultdict(dict, saving.without_views(self.state))
        return {**super().__getstate__(), **ours, "state": state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._known = Acquaintance()


def counts(game: Game) -> dict[str, int]:
    return {"evaluations": game.calls.count, "hvps": game.hvps}
