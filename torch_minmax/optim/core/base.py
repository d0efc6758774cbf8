"""Running a ``torch.optim`` base on our groups and our state.

A base spends most of its time on a small network in its loop over tensors. One that treats every
entry alike is therefore run on one joined tensor for each set of settings.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import SGD, Adam, AdamW, Optimizer, RMSprop

from ...groups import Group
from ...oracle.game import Game
from ...oracle.layout import Layout
from .joined import JoinedState, State
from .saving import Backup

Base = Callable[..., Optimizer]
_Run = tuple[Group, slice, list[Tensor]]
_Part = tuple[Group, slice, JoinedState]

_ENTRYWISE = (SGD, Adam, AdamW, RMSprop)


class BaseRunner:
    """The base holds nothing between steps: it is lent groups and state for each one."""

    def __init__(self, base: Base, lr: float) -> None:
        self.optimizer = _build(base, lr)
        self._joined: dict[int, JoinedState] = {}
        self._plan: tuple[Layout, list[_Part]] | None = None  # it lasts for one iteration

    def __getstate__(self) -> dict[str, Any]:
        return {"optimizer": self.optimizer, "_joined": {}, "_plan": None}

    def step(
        self, game: Game, direction: Tensor, groups: Sequence[Group], state: State, backup: Backup
    ) -> None:
        if self._plan is None or self._plan[0] is not game.layout:
            self._plan = game.layout, self._join(game, state)
        if parts := self._plan[1]:
            self._step_joined(game, direction, parts, state, backup)
        else:
            self._step_each(game, direction, groups, state, backup)

    def _step_joined(
        self, game: Game, direction: Tensor, parts: list[_Part], state: State, backup: Backup
    ) -> None:
        point, lent, states = game.position().clone(), [], {}
        for settings, span, joined in parts:
            piece = point[span]
            # Without foreach, these bases only read the gradient.
            piece.grad, states[piece] = direction[span].contiguous(), joined.values
            lent.append({**settings, "params": [piece]})
            backup.protect([*joined.values.values(), joined.steps])
        # The wrappers of step, for hooks and the profiler, have run for our own step already.
        self._run(inspect.unwrap(type(self.optimizer).step), lent, states)
        for _, _, joined in parts:
            joined.publish(state)
        game.move(point)

    def _join(self, game: Game, state: State) -> list[_Part]:
        """The base's settings and state for each joined tensor. It is empty if none can be made."""
        layout = game.layout
        suitable = _is_entrywise(self.optimizer) and layout.uniform and all(game.used)
        if not suitable or not all(map(Tensor.is_contiguous, layout.params)):
            return []
        parts = []
        for index, (group, span, params) in enumerate(self._runs(layout)):
            if layout.device.type != "cpu" and (group.get("fused") or group.get("capturable")):
                return []  # these keep the counts on the device, where comparing them would wait
            if index not in self._joined or not self._joined[index].backs(params, state):
                entries = [state.get(p, {}) for p in params]
                if len({(*entry, float(entry.get("step", 0))) for entry in entries}) > 1:
                    return []  # some have sat steps out
                self._joined[index] = JoinedState(params, entries)
            settings = {**group, **self._kernel(group, layout.device), "maximize": False}
            parts.append((settings, span, self._joined[index]))
        return parts

    def _kernel(self, group: Group, device: torch.device) -> dict[str, bool]:
        """Which of the base's implementations to run on a joined tensor.

        Adam's fused one makes a single pass over memory. On the CPU it keeps the same state as
        the others, so there it takes the place of ``foreach``, which gains nothing on one tensor.
        """
        adam = type(self.optimizer) in (Adam, AdamW) and group["foreach"] and device.type == "cpu"
        if adam and group["fused"] is None and not (group["capturable"] or group["differentiable"]):
            return {"foreach": False, "fused": True}
        return {"foreach": False}

    def _runs(self, layout: Layout) -> list[_Run]:
        """The groups, with neighbours merged where the base would treat them alike."""
        runs: list[_Run] = []
        keys = self.optimizer.defaults.keys() - {"maximize"}
        for group, span, _ in layout.spans:
            params = [p for p in group["params"] if p.requires_grad]
            if runs and all(group[key] == runs[-1][0][key] for key in keys):
                _, before, earlier = runs.pop()
                span, params = slice(before.start, span.stop), earlier + params
            runs.append((group, span, params))
        return runs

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
        lent = [{**group, "maximize": False} for group in groups]
        for group in lent:
            if group.get("foreach") and isinstance(group["lr"], Tensor):
                group["foreach"] = False  # which takes only numbers
        try:
            for p, _ in own:
                p.grad = gradients.get(id(p))
            self._run(lambda base: base.step(), lent, state)
        finally:
            for p, gradient in own:
                p.grad = gradient
        for group, theirs in zip(groups, lent, strict=True):  # some keep running values there
            group.update({k: v for k, v in theirs.items() if k not in ("maximize", "foreach")})

    def _run(self, step: Callable[[Optimizer], object], lent: list[Group], state: Any) -> None:
        """``lent`` has ``maximize`` off, since the direction already has each player's sign."""
        idle = self.optimizer.param_groups, self.optimizer.state
        try:
            self.optimizer.param_groups, self.optimizer.state = lent, state
            step(self.optimizer)
        finally:
            self.optimizer.param_groups, self.optimizer.state = idle


def _is_entrywise(base: Optimizer) -> bool:
    """A hook or a patched ``step`` may treat each tensor as a whole, as clipping by norm does."""
    hooked = base._optimizer_step_pre_hooks or base._optimizer_step_post_hooks
    return type(base) in _ENTRYWISE and not hooked and "step" not in vars(base)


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
