"""``OptimisticSOAP``'s state: its form for each parameter, and how it is saved and loaded."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from ... import migrations
from ...groups import Group
from ...numerics import axes
from ...pickling import PublicPickle
from ..core import saving
from .plan import Member, Plan, State, in_order


class SoapState(PublicPickle, Optimizer):
    _plans: dict[tuple[int, ...], Plan]  # by the ids of their parameters

    def _plan(self, members: list[Member]) -> tuple[Plan, list[Member]]:
        """The members' plan, which is built only once, and the members in its order."""
        key = tuple(id(x.param) for x in members)
        plan = self._plans.get(key)
        if plan is not None:
            by_id = dict(zip(key, members, strict=True))
            ordered = [by_id[id(p)] for p in plan.params]
            if plan.holds(ordered) and plan.moments.keys() >= {*averages(members[0].group)}:
                return plan, ordered
        for member in members:
            self._complete(member)
        taken = set(key)
        self._plans = {ids: x for ids, x in self._plans.items() if taken.isdisjoint(ids)}
        ordered = in_order(members)
        self._plans[key] = Plan(ordered)
        return self._plans[key], ordered

    def _complete(self, member: Member) -> None:
        """Check a state, or begin one. A moving average takes no memory until it is asked for."""
        p, group, state, layout = member
        if not state:
            state.update(self._new_state(p, layout))
        _check_shape(p, state, layout)
        if state["factors"].keys() != set(layout.rotated):
            raise ValueError(
                "rotate_positions or max_side changed after a parameter's first step: change it "
                "back, or delete opt.state[parameter] to start that parameter afresh"
            )
        for name in averages(group):
            if name not in state:
                state[name] = state["exp_avg_sq"].new_zeros(layout.shape)

    def _new_state(self, p: Tensor, layout: axes.Axes) -> State:
        kind: dict[str, Any] = {"dtype": working_dtype(p), "device": p.device}
        sides = {dim: layout.shape[dim] for dim in sorted(layout.rotated)}
        state = {
            "step": -1.0,  # a float, which tells this format from earlier ones
            "exp_avg_sq": torch.zeros(layout.shape, **kind),
            "bases": {dim: torch.eye(n, **kind) for dim, n in sides.items()},
            "factors": {dim: torch.zeros(n, n, **kind) for dim, n in sides.items()},
        }
        if not layout.is_vector:
            state["reached"] = torch.zeros(layout.shape, dtype=torch.bool, device=p.device)
        return state

    def state_dict(self) -> dict[str, Any]:
        """As in ``torch.optim``, with a format version.

        ``torch.distributed.checkpoint`` loads only the entries that it finds here. So a group that
        has not stepped shows blank ones, which suit a checkpoint made with the same settings.
        """

        def add_blanks(_: Any, saved: dict[str, Any]) -> None:
            for group, packed in zip(self.param_groups, saved["param_groups"], strict=True):
                if not any(self.state.get(p) for p in group["params"]):
                    group = {**self.defaults, **group}
                    for p, key in zip(group["params"], packed["params"], strict=True):
                        if p.requires_grad and not is_lazy(p) and p.numel():
                            saved["state"][key] = blank = State()
                            self._complete(Member(p, group, blank, axes_of(p, group, blank)))

        with self.register_state_dict_post_hook(add_blanks, prepend=True):
            return {**super().state_dict(), "format_version": saving.FORMAT_VERSION}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        given: dict[Tensor, State] = {}

        def before(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            # torch's distributed checkpoints keep only the state and the groups.
            saving.check_version(saved.get("format_version", saving.FORMAT_VERSION))
            if any("basis_every" not in group for group in saved["param_groups"]):
                raise ValueError(
                    "the state dict is not OptimisticSOAP's, and another optimiser's moments do "
                    "not carry over: load the model's weights alone"
                )
            states = saving.rejoined(saved["state"]).items()
            saved["state"] = {key: x for key, x in states if x and x["step"] >= 0}  # no blanks
            for group, packed in zip(self.param_groups, saved["param_groups"], strict=False):
                if len(group["params"]) == len(packed["params"]):  # or else torch says so
                    for p, key in zip(group["params"], packed["params"], strict=True):
                        if key in saved["state"]:
                            given[p] = _restored(saved["state"][key], p, self.defaults | packed)
            return saved

        # torch rounds the state to its parameter's dtype, so ours replaces what it loaded.
        with (
            self.register_load_state_dict_pre_hook(before),
            self.register_load_state_dict_post_hook(lambda _: self.state.update(given), True),
        ):
            super().load_state_dict(state_dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._plans = {}
        if "defaults" in state:  # a pickle, and not a state dict
            migrations.upgrade_soap_states(self.param_groups, self.state)


def averages(group: Group) -> list[str]:
    """The names of the moving averages that these settings ask for."""
    asked = {"exp_avg": group["betas"][0], "update_avg": group["optimism"]}
    return [name for name, setting in asked.items() if setting]


def axes_of(p: Tensor, group: Group, state: State) -> axes.Axes:
    layout = group.get("layout") if p.dim() > 1 else None
    axes.check_layout(layout)
    layout = layout or state.get("layout") or axes.guess(p.shape)
    return axes.read(p.shape, layout, group["rotate_positions"], group["max_side"])


def working_dtype(p: Tensor) -> torch.dtype:
    return torch.float64 if p.dtype == torch.float64 else torch.float32


def _check_shape(p: Tensor, state: State, layout: axes.Axes) -> None:
    if state["exp_avg_sq"].shape != layout.shape:
        raise ValueError(
            f"the state is for parameters of other shapes or layouts than {tuple(p.shape)}: load "
            "it into the same model, or delete opt.state[parameter] after changing either"
        )


def _restored(saved: State, p: Tensor, group: Group) -> State:
    """A copy of a saved state, on its parameter's device."""
    state: State = {"bases": {}, "factors": {}}  # torch's distributed checkpoints drop empty dicts
    state |= {name: _moved(value, p) for name, value in saved.items()}
    migrations.upgrade_soap_states([{**group, "params": [p]}], {p: state})
    _check_shape(p, state, axes_of(p, group, state))
    return state


def _moved(value: Any, p: Tensor) -> Any:
    if isinstance(value, dict):  # torch's distributed checkpoints turn its keys into strings
        return {int(dim): _moved(value[dim], p) for dim in sorted(value)}
    if not isinstance(value, Tensor):
        return value
    dtype = working_dtype(p) if value.is_floating_point() else value.dtype
    return value.to(p.device, dtype, copy=True)
