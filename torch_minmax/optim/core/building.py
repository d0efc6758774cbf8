"""Building the groups' bases, and sharing their settings with the groups."""

import copy
import inspect
from collections.abc import Callable, Collection
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from ...groups import BASE_SETTINGS, Group
from .adapter import Base, State, keeps_own_weights
from .bases import Bases


def attach(
    bases: Bases,
    groups: list[Group],
    state: State,
    defaults: Group,
    ours: Collection[str],
    check: Callable[[Optimizer], None],
) -> None:
    """Build the bases of the last groups, which have none yet.

    ``ours`` are the method's own settings, and ``check`` refuses a base that it cannot work with.
    """
    new = groups[len(bases) :]
    kinds = [group.get("base", bases.default) for group in new]
    built: dict[int, Optimizer] = {}
    for kind in {id(kind): kind for kind in kinds if kind is not None}.values():
        sharing = [group for group, its in zip(new, kinds, strict=True) if its is kind]
        params = [p for group in sharing for p in group["params"]]
        if isinstance(kind, Optimizer) and kind is bases.default and bases:
            (instance := kind).add_param_group({"params": params})
        elif params:
            instance = _build(kind, params, defaults["lr"])
            bases.with_own_weights += [instance] * keeps_own_weights(kind, instance)
        else:
            continue
        check(instance)
        built[id(kind)] = instance
        state.update({p: instance.state[p] for p in params if p in instance.state})
    for group, kind in zip(new, kinds, strict=True):
        _take_settings(group, built.get(id(kind)), ours)
    bases.extend(built.get(id(kind)) for kind in kinds)
    bases.remember(groups)
    if id(bases.default) in built:
        bases.default = built[id(bases.default)]
        defaults.update(_settings_of(bases.default))
    # A scheduler sets ``betas`` if the defaults have them, and otherwise ``momentum``.
    pairs = zip(groups, bases, strict=True)
    own = [_settings_of(base) if base else {} for group, base in pairs if group["params"]]
    if all("betas" in each for each in own):
        defaults.setdefault("betas", own[0]["betas"])
    elif any(each.keys() & {"betas", "momentum"} for each in own):
        defaults.pop("betas", None)
        defaults.setdefault("momentum", 0.0)


def check_edits(group: Group, base: Optimizer | None, defaults: Group) -> None:
    """``momentum`` also stands for a first beta, and a scheduler gives it to every group."""
    written = {key for key in BASE_SETTINGS if group.get(key) and group["params"]}
    if "momentum" in defaults or "betas" in written:
        written.discard("momentum")
    _check_used(written, {**base.defaults, **base.param_groups[0]} if base else {})


def _check_used(keys: set[str], settings: Group) -> None:
    if ignored := keys - settings.keys():
        raise ValueError(f"nothing would use a group's {min(ignored)!r}: pass a base that does")


def _take_settings(group: Group, instance: Optimizer | None, ours: Collection[str]) -> None:
    settings = _settings_of(instance) if instance else {}
    if clash := settings.keys() & ours:
        raise ValueError(f"base has its own setting {clash.pop()!r}: use another base")
    _check_used(group.keys() & BASE_SETTINGS if group["params"] else set(), settings)
    group.update({**settings, **group})


def _build(base: Base, params: list[Tensor], lr: float | Tensor) -> Optimizer:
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
    if not isinstance(built, Optimizer) or not _steps_from_gradients(built):
        raise TypeError(
            f"base built a {type(built).__name__}: give an optimiser that steps from .grad alone "
            "and wraps no other, such as torch.optim.Adam"
        )
    if len(built.param_groups) != 1:
        raise ValueError(
            "base splits the parameters into groups of its own: make those groups of the min-max "
            "optimiser, each with its settings or its own 'base'"
        )
    return built


def _steps_from_gradients(base: Optimizer) -> bool:
    """A wrapped optimiser would keep groups and state that we could neither set nor save."""
    arguments = inspect.signature(base.step).parameters.values()
    required = any(x.default is x.empty and x.kind is x.POSITIONAL_OR_KEYWORD for x in arguments)
    return not required and not any(isinstance(x, Optimizer) for x in vars(base).values())


def _settings_of(base: Optimizer) -> dict[str, Any]:
    """What the base expects in each group, beside what is ours to set."""
    found = {**base.defaults, **base.param_groups[0]}
    ours = ("params", "param_names", "lr", "maximize")
    return {key: copy.deepcopy(value) for key, value in found.items() if key not in ours}
