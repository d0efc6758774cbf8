"""Building the groups' bases, and sharing their settings with the groups."""

import copy
import inspect
import warnings
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from torch import Tensor
from torch.optim import SGD, Optimizer

from ...constraints import Box
from ...errors import GameWarning
from ...groups import BASE_SETTINGS, Group
from .bases import Base

if TYPE_CHECKING:
    from .optimizer import MinMaxOptimizer


def attach(opt: "MinMaxOptimizer", groups: list[Group]) -> None:
    """Build the bases of ``opt``'s last ``groups``."""
    bases = opt._bases
    kinds = [group.get("base", bases._default) for group in groups]
    built: dict[int, Optimizer] = {}
    for kind in {id(kind): kind for kind in kinds if kind is not None}.values():
        sharing = [group for group, its in zip(groups, kinds, strict=True) if its is kind]
        params = [p for group in sharing for p in group["params"]]
        if known := isinstance(kind, Optimizer) and kind is bases._default and opt._built:
            kind.add_param_group({"params": params})
        elif not params:
            continue
        built[id(kind)] = instance = kind if known else _build(kind, params, opt.defaults["lr"])
        opt._method()._check_base(instance)
        opt.state.update({p: instance.state[p] for p in params if p in instance.state})
    for group, kind in zip(groups, kinds, strict=True):
        _take_settings(group, built.get(id(kind)), {*opt._shared, *opt._group_settings})
    bases.extend(built.get(id(kind)) for kind in kinds)
    bases.remember(opt.param_groups)
    if id(bases._default) in built:
        bases._default = built[id(bases._default)]
        opt.defaults.update(_settings_of(bases._default))
    # A scheduler sets ``betas`` if the defaults have them, and otherwise ``momentum``.
    pairs = zip(opt.param_groups, bases, strict=True)
    own = [_settings_of(base) if base else {} for group, base in pairs if group["params"]]
    if all("betas" in each for each in own):
        opt.defaults.setdefault("betas", own[0]["betas"])
    elif any(each.keys() & {"betas", "momentum"} for each in own):
        opt.defaults.pop("betas", None)
        opt.defaults.setdefault("momentum", 0.0)


def attach_last(opt: "MinMaxOptimizer", given: Group) -> None:
    """For a group that was added later. It is taken out again if its base is refused."""
    *others, group = opt.param_groups
    # torch gave it the defaults, but its base has the say on those settings.
    for key in opt.defaults.keys() - {*given, *opt._shared, *opt._group_settings}:
        del group[key]
    try:
        opt._bases.follow(others)
        attach(opt, [group])
    except BaseException:
        opt.param_groups.pop()
        raise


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
    if not isinstance(group.get("constraint"), Box | None) and not isinstance(instance, SGD | None):
        warnings.warn(
            "a base that rescales each entry, followed by a projection, can settle away from "
            "the solution unless the set is a Box: use base=None or SGD for this constraint",
            GameWarning,
            stacklevel=2,
        )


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
