"""Running a ``torch.optim`` base on our groups and our state.

A base spends most of its time on a small network in its loop over tensors. One that treats every
entry alike is therefore run on one joined tensor for each set of settings. Its state is held
joined too, and ``state[parameter]`` holds views of that, so it has the same form either way.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import SGD, Adam, AdamW, Optimizer, RMSprop

from ...groups import Group
from ...oracle.game import Game
from .saving import Backup

Base = Callable[..., Optimizer]
State = dict[Any, Any]
_Run = tuple[Group, slice, list[Tensor]]

_ENTRYWISE = (SGD, Adam, AdamW, RMSprop)


class BaseRunner:
    """The base holds nothing between steps: it is lent groups and state for each one."""

    def __init__(self, base: Base, lr: float) -> None:
        self.optimizer = _build(base, lr)
        self._joined: dict[int, _Joined] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"optimizer": self.optimizer, "_joined": {}}

    def step(
        self, game: Game, direction: Tensor, groups: Sequence[Group], state: State, backup: Backup
    ) -> None:
        runs = self._runs(game)
        joined = self._join(game, runs, state)
        if joined is None:
            self._step_each(game, direction, groups, state, backup)
            return
        # Copies, since a base may change both in place.
        point, direction = game.position().clone(), direction.clone()
        lent, states = [], {}
        for (group, span, _), each in zip(runs, joined, strict=True):
            piece = point[span]
            piece.grad, states[piece] = direction[span], each.values
            lent.append({**group, **self._kernel(group, piece), "params": [piece]})
            backup.protect([*each.values.values(), each.steps])
        self._run(lent, states)
        for each in joined:
            each.publish(state)
        game.move(point)

    def _kernel(self, group: Group, piece: Tensor) -> dict[str, bool]:
        """Which of the base's implementations to run on a joined tensor.

        Adam's fused one makes a single pass over memory. On the CPU it keeps the same state as
        the others, so there it takes the place of ``foreach``, which gains nothing on one tensor.
        """
        adam = type(self.optimizer) in (Adam, AdamW) and group["foreach"] and piece.is_cpu
        if adam and group["fused"] is None and not (group["capturable"] or group["differentiable"]):
            return {"foreach": False, "fused": True}
        return {"foreach": False}

    def _runs(self, game: Game) -> list[_Run]:
        """The groups, with neighbours merged where the base would treat them alike."""
        runs: list[_Run] = []
        keys = self.optimizer.defaults.keys() - {"maximize"}
        for group, span, _ in game.layout.spans:
            params = [p for p in group["params"] if p.requires_grad]
            if runs and all(group[key] == runs[-1][0][key] for key in keys):
                _, before, earlier = runs.pop()
                span, params = slice(before.start, span.stop), earlier + params
            runs.append((group, span, params))
        return runs

    def _join(self, game: Game, runs: list[_Run], state: State) -> "list[_Joined] | None":
        layout = game.layout
        suitable = type(self.optimizer) in _ENTRYWISE and layout.uniform and all(game.used)
        if not suitable or not all(map(Tensor.is_contiguous, layout.params)):
            return None
        if layout.device.type != "cpu" and any(
            group.get("fused") or group.get("capturable") for group, _, _ in runs
        ):
            return None  # these keep the counts on the device, where comparing them would wait
        for index, (_, _, params) in enumerate(runs):
            if index not in self._joined or not self._joined[index].backs(params, state):
                entries = [state.get(p, {}) for p in params]
                if len({(*entry, float(entry.get("step", 0))) for entry in entries}) > 1:
                    return None  # some have sat steps out
                self._joined[index] = _Joined(params, entries)
        return [self._joined[index] for index in range(len(runs))]

    def _step_each(
        self, game: Game, direction: Tensor, groups: Sequence[Group], state: State, backup: Backup
    ) -> None:
        pieces = game.layout.as_gradients(direction.clone())
        reached = zip(game.layout.params, pieces, game.used, strict=True)
        gradients = {id(p): piece for p, piece, used in reached if used}
        own = [(p, p.grad) for group in groups for p in group["params"]]
        self._joined.clear()
        game.release()
        backup.protect(value for p, _ in own for value in state.get(p, {}).values())
        backup.protect_groups(groups)
        lent = [dict(group) for group in groups]
        for group in lent:
            if group.get("foreach") and isinstance(group["lr"], Tensor):
                group["foreach"] = False  # which takes only numbers
        try:
            for p, _ in own:
                p.grad = gradients.get(id(p))
            after = self._run(lent, state)
        finally:
            for p, gradient in own:
                p.grad = gradient
        for group, theirs in zip(groups, after, strict=True):  # some keep running values there
            group.update({k: v for k, v in theirs.items() if k not in ("maximize", "foreach")})

    def _run(self, groups: Sequence[Group], state: Any) -> list[Group]:
        # The direction already has each player's sign.
        lent = [{**group, "maximize": False} for group in groups]
        idle = self.optimizer.param_groups, self.optimizer.state
        try:
            self.optimizer.param_groups, self.optimizer.state = lent, state
            self.optimizer.step()
        finally:
            self.optimizer.param_groups, self.optimizer.state = idle
        return lent


class _Joined:
    """The base's state for some parameters, as if they were one tensor."""

    def __init__(self, params: list[Tensor], entries: list[State]) -> None:
        self.params = params
        self.values = {
            key: first.clone() if key == "step" else torch.cat([x[key].flatten() for x in entries])
            for key, first in entries[0].items()
            if first is not None
        }
        self.steps: Tensor | None = None  # each parameter needs a count of its own
        self._shown: set[str] | None = None  # the keys that ``state`` has views of
        self._addresses: list[int | None] = []

    def backs(self, params: list[Tensor], state: State) -> bool:
        """Whether ``state`` still shows what we hold. Loading, undoing or an edit ends that."""
        if [*map(id, params)] != [*map(id, self.params)] or self._shown != self.values.keys():
            return False
        if self.steps is not None and len(set(self.steps.tolist())) > 1:
            return False
        return _addresses(params, state) == self._addresses

    def publish(self, state: State) -> None:
        """Show the joined state, which the base has just changed, under each parameter."""
        if self._shown == self.values.keys():
            if self.steps is not None:
                self.steps.fill_(self.values["step"].item())
            return
        sizes = [p.numel() for p in self.params]
        entries: list[State] = [{} for _ in self.params]
        for key, value in self.values.items():
            if key == "step":
                self.steps = value.repeat(len(sizes))
                pieces = list(self.steps.unbind())
                self.values[key] = pieces[0]  # so that a reset of the counts in place takes effect
            else:
                pieces = [
                    x.view_as(p) for x, p in zip(value.split(sizes), self.params, strict=True)
                ]
            for entry, piece in zip(entries, pieces, strict=True):
                entry[key] = piece
        if self.values:
            state.update(zip(self.params, entries, strict=True))
        self._shown, self._addresses = set(self.values), _addresses(self.params, state)


def _addresses(params: list[Tensor], state: State) -> list[int | None]:
    values = [value for p in params for value in state.get(p, {}).values()]
    return [value.data_ptr() if isinstance(value, Tensor) else None for value in values]


def _build(base: Base, lr: float) -> Optimizer:
    """The base on a placeholder parameter."""
    if not callable(base):
        raise TypeError(
            f"base is a {type(base).__name__}: give a torch.optim class or a functools.partial "
            "of one, as in base=torch.optim.Adam"
        )
    chosen = getattr(base, "keywords", {})
    if "lr" in chosen or chosen.get("maximize"):
        raise ValueError("base sets lr or maximize: set them on the min-max optimiser's groups")
    # torch.optim leaves its faster multi-tensor code off on the CPU, where it also pays.
    faster = "foreach" in inspect.signature(base).parameters and not {"foreach", "fused"} & {
        *chosen
    }
    options = {"foreach": True} if faster else {}
    built = base([torch.zeros(1, 1, requires_grad=True)], lr=float(lr) or 1.0, **options)
    if not isinstance(built, Optimizer) or isinstance(built, torch.optim.LBFGS):
        raise TypeError(
            f"base built a {type(built).__name__}: give an optimiser that steps from .grad alone, "
            "such as torch.optim.Adam"
        )
    return built
