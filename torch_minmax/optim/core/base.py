"""A ``torch.optim`` base: an ordinary optimiser, built on the parameters that it steps."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ...groups import Group

Base = Callable[..., Optimizer]
State = dict[Any, Any]


def build(base: Base, params: list[Tensor], lr: float | Tensor) -> Optimizer:
    if not callable(base):
        raise TypeError(
            f"base is a {type(base).__name__}: give a torch.optim class or a functools.partial "
            "of one, as in base=torch.optim.Adam"
        )
    chosen = getattr(base, "keywords", {})
    if "lr" in chosen or chosen.get("maximize"):
        raise ValueError("base sets lr or maximize: set them on the min-max optimiser's groups")
    # Some refuse a rate of 0, with which a warm-up may start. Steps read the groups' own.
    built = base(params, lr=1.0 if isinstance(lr, Tensor) else float(lr) or 1.0)
    if not isinstance(built, Optimizer) or isinstance(built, torch.optim.LBFGS):
        raise TypeError(
            f"base built a {type(built).__name__}: give an optimiser that steps from .grad alone, "
            "such as torch.optim.Adam"
        )
    if len(built.param_groups) != 1:
        raise ValueError(
            "base splits the parameters into groups of its own: make those groups of the min-max "
            "optimiser, each with its settings or its own 'base'"
        )
    return built


def settings(base: Optimizer) -> dict[str, Any]:
    """What the base expects in each group, beside what is ours to set."""
    found = {**base.defaults, **base.param_groups[0]}
    ours = ("params", "param_names", "lr", "maximize")
    return {key: copy.copy(value) for key, value in found.items() if key not in ours}


def step(
    base: Optimizer | None, groups: Sequence[Group], state: State, gradients: dict[Tensor, Tensor]
) -> None:
    """Step ``groups`` against ``gradients``, and leave each ``.grad`` as it was."""
    if base is None:
        for group in groups:
            for p in gradients.keys() & set(group["params"]):
                p.sub_(group["lr"] * gradients[p])
        return
    # The direction already has each player's sign, so the base sees copies with maximize off.
    copies = [{**group, "maximize": False} for group in groups]
    idle, own = base.param_groups, {p: p.grad for group in groups for p in group["params"]}
    try:
        base.param_groups, base.state = copies, state  # type: ignore[assignment]
        for p in own:
            p.grad = gradients.get(p)
        base.step()
    except RuntimeError as error:
        _name_resized(own, state, error)
        raise
    finally:
        base.param_groups = idle
        for p, gradient in own.items():
            p.grad = gradient
    for group, changed in zip(groups, copies, strict=True):  # some keep running values there
        group.update({key: value for key, value in changed.items() if key != "maximize"})


def _name_resized(params: Any, state: State, error: Exception) -> None:
    if "size" in str(error) or "shape" in str(error):
        for p in params:
            moments = [x for x in state.get(p, {}).values() if isinstance(x, Tensor) and x.dim()]
            if moments and all(x.shape != p.shape for x in moments):
                raise RuntimeError(
                    f"a parameter now has shape {tuple(p.shape)}, and its base's state has "
                    f"{tuple(moments[0].shape)}: after resizing it, delete opt.state[parameter]"
                ) from error
