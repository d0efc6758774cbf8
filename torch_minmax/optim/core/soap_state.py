"""``OptimisticSOAP``'s state: its form for each parameter, and how it is saved and loaded."""

from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from ...groups import Group
from ...numerics import axes
from . import saving

State = dict[str, Any]


class SoapState(Optimizer):
    _holds_unreached: ClassVar[bool] = True

    def _new_state(self, p: Tensor, group: Group) -> State:
        layout = axes_of(p, group, None)
        zeros = partial(torch.zeros, dtype=working_dtype(p), device=p.device)
        factors = {x: zeros(layout.shape[x], layout.shape[x]) for x in _rotated(layout, group)}
        state = {"step": -1, "exp_avg_sq": zeros(layout.shape), "bases": {}, "factors": factors}
        if not _is_vector(layout) and self._holds_unreached:
            state["reached"] = zeros(layout.shape, dtype=torch.bool)
        return state

    def state_dict(self) -> dict[str, Any]:
        """As in ``torch.optim``, with a format version.

        ``torch.distributed.checkpoint`` loads only the entries that it finds here. So a group that
        has not stepped shows blank ones, which suit a checkpoint made with the same settings.
        One that lacks an entry, such as an older release's, needs ``allow_partial_load``.
        """

        def add_blanks(_: Any, saved: dict[str, Any]) -> None:
            for group, packed in zip(self.param_groups, saved["param_groups"], strict=True):
                if not any(self.state.get(p) for p in group["params"]):
                    for p, key in zip(group["params"], packed["params"], strict=True):
                        if p.requires_grad and not is_lazy(p) and p.numel():
                            saved["state"][key] = self._blank_state(p, {**self.defaults, **group})

        with self.register_state_dict_post_hook(add_blanks, prepend=True):
            return {**super().state_dict(), "format_version": saving.FORMAT_VERSION}

    def _blank_state(self, p: Tensor, group: Group) -> State:
        state = self._new_state(p, group)
        state["bases"] = {dim: torch.zeros_like(x) for dim, x in state["factors"].items()}
        for name, used in (("exp_avg", group["betas"][0]), ("update_avg", group["optimism"])):
            if used:
                state[name] = torch.zeros_like(state["exp_avg_sq"])
        return state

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
                            given[p] = _restored(saved["state"][key], p, packed)
            return saved

        # torch rounds the state to its parameter's dtype, so ours replaces what it loaded.
        with (
            self.register_load_state_dict_pre_hook(before),
            self.register_load_state_dict_post_hook(lambda _: self.state.update(given), True),
        ):
            super().load_state_dict(state_dict)


def axes_of(p: Tensor, group: Group, state: State | None) -> axes.Axes:
    """How ``p`` is read. A state that it has must fit."""
    stated = group.get("layout")
    axes.check_layout(stated)
    # Earlier releases read every weight plainly, and their states stay valid that way.
    choices = [stated] if stated and p.dim() > 1 else [axes.guess(p.shape), axes.plain(p.dim())]
    for choice in choices:
        layout = axes.read(p.shape, choice)
        if not state or state["exp_avg_sq"].shape == layout.shape:
            return layout
    raise ValueError(
        f"the state is for parameters of other shapes or layouts than {tuple(p.shape)}: load it "
        "into the same model, or delete opt.state[parameter] after changing either"
    )


def _is_vector(layout: axes.Axes) -> bool:
    return len(layout.sizes.keys() - {"s"}) < 2


def _rotated(layout: axes.Axes, group: Group) -> list[int]:
    letters = "" if _is_vector(layout) else "oki" if group["rotate_positions"] else "oi"
    dims = enumerate(zip(layout.letters, layout.shape, strict=True))
    return [dim for dim, (letter, n) in dims if letter in letters and 1 < n <= group["max_side"]]


def check_rotated(p: Tensor, group: Group, state: State | None) -> None:
    if state and [*state["factors"]] != _rotated(axes_of(p, group, state), group):
        raise ValueError(
            "rotate_positions or max_side changed after a parameter's first step: change it back, "
            "or delete opt.state[parameter] to start that parameter afresh"
        )


def working_dtype(p: Tensor) -> torch.dtype:
    return torch.float64 if p.dtype == torch.float64 else torch.float32


def _restored(state: State, p: Tensor, group: Group) -> State:
    """A copy of a saved state, on its parameter's device."""
    axes_of(p, group, state)

    def moved(value: Any) -> Any:
        if isinstance(value, dict):  # torch's distributed checkpoints turn its keys into strings
            return {int(dim): moved(value[dim]) for dim in sorted(value)}
        if not isinstance(value, Tensor):
            return value
        dtype = working_dtype(p) if value.is_floating_point() else value.dtype
        return value.to(p.device, dtype, copy=True)

    state = {"bases": {}, "factors": {}, **{name: moved(x) for name, x in state.items()}}
    # They also drop empty dicts and strides, and a product's rounding depends on the strides.
    from_eigh = state["step"] < group["basis_every"]  # which gives column-major bases
    for dim, basis in state["bases"].items():
        state["bases"][dim] = basis.T.contiguous().T if from_eigh else basis.contiguous()
    return state
