"""Bases: the ordinary optimisers that apply a direction."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor
from torch.optim import Optimizer, SparseAdam

from ...groups import Group
from ...oracle.game import Game
from ...oracle.snapshot import Snapshot

Base = Callable[..., Optimizer]
State = dict[Any, Any]


class Bases(list[Optimizer | None]):
    """One entry for each group, with None for the plain step.

    Groups that name the same base share an instance. Its settings live in the groups and its state
    in the min-max optimiser's, so that schedulers and checkpoints see one optimiser.
    """

    def __init__(self, default: Base | None) -> None:
        super().__init__()
        self._default: Any = default  # the instance, once it is built
        self._blank: State = {}  # what a state dict shows before the first step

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
            unbuilt = not known and group["params"] and group.get("base", self._default)
            if unbuilt or any(name != _named(group) for name, _ in known):
                raise ValueError(
                    "a group's 'base' cannot change once it is built: make a new optimiser, and "
                    "give new parameters to add_param_group"
                )
            found.append(known[0][1] if known else None)
        self[:] = found

    def descend(
        self,
        game: Game,
        groups: Sequence[Group],
        state: State,
        direction: Tensor,
        factor: Tensor | float = 1.0,
    ) -> None:
        """Move the game against ``direction``, which may be overwritten, with no projection.

        ``factor`` multiplies the step afterwards, since a base would have to wait to read it.
        """
        start = game.position() if isinstance(factor, Tensor) or factor != 1 else None
        game.finite.require("the update direction", direction)
        game.layout.clip_(direction)
        if any(self) or game.layout.remainders:
            self._apply(game, groups, state, direction, factor)
        else:
            game.move(game.position() - game.layout.per_group("lr") * direction)
        if start is not None:
            game.move(start.lerp(game.position(), factor))

    def _apply(
        self, game: Game, groups: Sequence[Group], state: State, direction: Tensor, factor: Any
    ) -> None:
        layout = game.layout
        pieces = layout.as_gradients(direction)
        gradients = {layout.params[index]: pieces[index] for index in game.used}
        game.commit()
        game.release()
        try:
            self.step(groups, state, gradients, game.undo if game.keeps_copies else None)
        except RuntimeError:
            game.finite.verify()  # a base may fail on NaN, which is then the cause to name
            raise
        if game.ranks.size > 1:  # some bases magnify rounding, in which ranks may differ
            unlike = []
            for p, (base, group) in self.by_parameter(groups).items():
                if p in gradients and base is not None and hasattr(base, "_rank_dependent"):
                    unlike += base._rank_dependent(p, state.get(p, {}), group)
            if unlike:  # a method's own reading of such a base may then differ too
                unlike += [*gradients, *([factor] if isinstance(factor, Tensor) else [])]
            game.ranks.make_alike([*dict.fromkeys(unlike)])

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
        for instance, own in self.shared_by(groups).items():
            own = [group for group in own if any(p in gradients for p in group["params"])]
            if undo is not None:
                for group in own:
                    undo.add_shallow(group)
                undo.add([x for group in own for key, x in group.items() if _is_mutable(key, x)])
            if own:
                _step(instance, own, state, gradients)

    def call(self, name: str, groups: Sequence[Group], state: State) -> None:
        for instance, own in self.shared_by(groups).items():
            if hasattr(instance, name):
                with bound(instance, own, state):
                    getattr(instance, name)()

    def by_parameter(self, groups: Sequence[Group]) -> dict[Tensor, tuple[Optimizer | None, Group]]:
        pairs = zip(self, groups, strict=True)
        return {p: (base, group) for base, group in pairs for p in group["params"]}

    def describe(self) -> str:
        names = [type(instance).__name__ if instance else "none" for instance in self]
        listed = ", ".join(names if len(set(names)) > 1 else names[:1])
        return f" with base {listed}" if any(self) else ""

    def shared_by(self, groups: Sequence[Group]) -> dict[Any, list[Group]]:
        found: dict[Optimizer | None, list[Group]] = {}
        for group, instance in zip(groups, self, strict=True):
            found.setdefault(instance, []).append(group)
        return found


def _is_mutable(key: str, setting: Any) -> bool:
    return key != "params" and type(setting) in (Tensor, list, dict)


def _named(group: Group) -> Any:
    return group.get("base", "the optimiser's")


@contextlib.contextmanager
def bound(base: Optimizer, groups: Sequence[Group], state: State) -> Iterator[Optimizer]:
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
        with bound(base, groups, state):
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
