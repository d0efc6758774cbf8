"""Bases: the ordinary optimisers that turn a direction into an update."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ...groups import Group
from ...oracle.game import Game
from ...oracle.snapshot import Snapshot
from ..optimistic_soap import OptimisticSOAP
from . import adapter
from .adapter import Base, State, bound

Shares = dict[Any, list[Group]]  # the groups of each base


class Bases(list[Optimizer | None]):
    """One entry for each group, with None for the plain step.

    Groups that name the same base share an instance. Its settings live in the groups and its state
    in the min-max optimiser's, so that schedulers and checkpoints see one optimiser.

    Attributes:
        default: the optimiser's ``base``, and then its instance, once that is built.
        blank: the state that a state dict shows before the first step.
        with_own_weights: the instances that step from a copy of the weights in their state.
    """

    def __init__(self, default: Base | Optimizer | None = None) -> None:
        super().__init__()
        self.default: Any = default
        self.blank: State = {}
        self.with_own_weights: list[Optimizer] = []

    def __reduce__(self) -> tuple[Any, ...]:
        """As plain values, which ``of`` reads."""
        return tuple, (([*self], self.default, self.with_own_weights),)

    @staticmethod
    def of(pickled: Any) -> "Bases":
        if isinstance(pickled, Bases):
            return pickled
        bases = Bases()
        bases[:], bases.default, bases.with_own_weights = pickled
        return bases

    def remember(self, groups: Sequence[Group]) -> None:
        """Note each parameter's base, with what its group calls it."""
        pairs = zip(groups, self, strict=False)
        self._known = {p: (_named(x), base) for x, base in pairs for p in x["params"]}

    def follow(self, groups: Sequence[Group]) -> None:
        """Line up with groups that may have been removed, reordered or edited."""
        found = []
        for group in groups:
            known = [self._known[p] for p in group["params"] if p in self._known]
            known = known or [x for x in self._known.values() if x[0] == _named(group)][:1]
            unbuilt = not known and group["params"] and group.get("base", self.default)
            if unbuilt or any(name != _named(group) for name, _ in known):
                raise ValueError(
                    "a group's 'base' cannot change once it is built: make a new optimiser, and "
                    "give new parameters to add_param_group"
                )
            found.append(known[0][1] if known else None)
        self[:] = found

    def of_parameter(self, p: Tensor) -> Optimizer | None:
        return self._known.get(p, (None, None))[1]

    def shared_by(self, groups: Sequence[Group]) -> Shares:
        found: Shares = {}
        for group, instance in zip(groups, self, strict=True):
            found.setdefault(instance, []).append(group)
        return found

    def describe(self) -> str:
        names = [type(instance).__name__ if instance else "none" for instance in self]
        listed = ", ".join(names if len(set(names)) > 1 else names[:1])
        return f" with base {listed}" if any(self) else ""

    def call(self, name: str, groups: Sequence[Group], state: State) -> None:
        for instance, own in self.shared_by(groups).items():
            if hasattr(instance, name):
                with bound(instance, own, state):
                    getattr(instance, name)()

    def descend(
        self,
        game: Game,
        groups: Sequence[Group],
        state: State,
        direction: Tensor,
        factor: Tensor | float,
    ) -> None:
        """``factor`` multiplies the finished update, since a base would have to wait to read it."""
        layout, is_scaled = game.layout, isinstance(factor, Tensor) or factor != 1
        if not any(self) and not layout.remainders:
            game.move(game.position() - factor * layout.per_group("lr") * direction)
            return
        self.blank = {}
        game.commit()
        used = {layout.params[index] for index in game.used}
        shares = self.shared_by(groups)
        # A group with no gradient is left out, so that its running counts stay as they are.
        shares = {
            x: [g for g in own if used.intersection(g["params"])] for x, own in shares.items()
        }
        returning = {x: own for x, own in shares.items() if own and _returns_updates(x)}
        writing = {x: own for x, own in shares.items() if own and x not in returning}
        start = game.position() if is_scaled or returning else None
        try:
            if writing:
                _write_updates(game, writing, state, direction, used)
            if start is not None and writing:
                game.move(start.lerp(game.position(), factor))
            if start is not None and returning:
                update = _updates(game, returning, state, direction, used, start)
                game.move(torch.sub(game.position(), update.mul_(factor), out=update))
        except RuntimeError:
            game.finite.verify()  # a base may fail on NaN, which is then the cause to name
            raise
        if game.ranks.size > 1:
            _make_alike(game, {**writing, **returning}, state, used, factor)

    @contextlib.contextmanager
    def trial(self, groups: Sequence[Group], state: State) -> Iterator[None]:
        """A step that will be taken back. A base that has its own weights must forget it."""
        before = Snapshot()
        for base in self.with_own_weights:
            adapter.save(before, self.shared_by(groups).get(base, []), state)
        yield
        before.restore()


def _named(group: Group) -> Any:
    return group.get("base", "the optimiser's")


def _returns_updates(base: Optimizer | None) -> bool:
    """SOAP does, unless a subclass or a hook has added to its ``step``."""
    return (
        isinstance(base, OptimisticSOAP)
        and type(base).step.__qualname__ == OptimisticSOAP.step.__qualname__
        and not (base._optimizer_step_pre_hooks or base._optimizer_step_post_hooks)
    )


def _updates(
    game: Game, shares: Shares, state: State, direction: Tensor, used: set[Tensor], start: Tensor
) -> Tensor:
    """What these bases would take from the weights, which they do not touch."""
    layout, found = game.layout, dict[Tensor, Tensor]()
    pieces = zip(layout.params, layout.pieces(direction), strict=True)
    gradients = {p: piece for p, piece in pieces if p in used}
    for base, groups in shares.items():
        with bound(base, groups, state):
            found |= base._updates(gradients, *([game.undo.add] if game.keeps_copies else []))
    update = layout.flatten([found.get(p) for p in layout.params])
    decays = {p: x["weight_decay"] for own in shares.values() for x in own for p in x["params"]}
    if any(decays.values()):
        each = zip(layout.params, layout.split(update), layout.split(start), strict=True)
        rows = [(own, weights, decays[p]) for p, own, weights in each if p in found and decays[p]]
        for decay in {x[2] for x in rows}:
            own, weights, _ = zip(*(x for x in rows if x[2] == decay), strict=True)
            torch._foreach_add_(own, weights, alpha=decay)
    return layout.scale_(update, "lr")


def _write_updates(
    game: Game, shares: Shares, state: State, direction: Tensor, used: set[Tensor]
) -> None:
    """torch's optimisers can only write to the weights, from which their update is read back."""
    pieces = zip(game.layout.params, game.layout.as_gradients(direction), strict=True)
    gradients = {p: piece for p, piece in pieces if p in used}
    game.release()
    for base, groups in shares.items():
        if game.keeps_copies:
            adapter.save(game.undo, groups, state)
        adapter.step(base, groups, state, gradients)


def _make_alike(
    game: Game, shares: Shares, state: State, used: set[Tensor], factor: Tensor | float
) -> None:
    """SOAP's products round differently on unlike processors, and so does a reading of them."""
    unlike = []
    for base, groups in shares.items():
        if isinstance(base, OptimisticSOAP):
            with bound(base, groups, state):
                unlike += base._renewed(used)
    if any(isinstance(base, OptimisticSOAP) for base in shares):
        game.move(point := game.position().clone())
        game.ranks.make_alike([point, *unlike, *([factor] if isinstance(factor, Tensor) else [])])
