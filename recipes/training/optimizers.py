"""From a config's optimiser settings to an optimiser."""

import warnings
from dataclasses import fields
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.optim import SGD
from torch.utils._pytree import tree_leaves_with_path

from torch_minmax import Lookahead, players
from torch_minmax.errors import check_number
from torch_minmax.methods import METHODS, match_name

from ..config import auto_settings
from ..config.arguments import BASE_KEYS, BASES, IN_TURNS, ZERO_IS_NONE
from ..config.loading import plain
from ..config.schema import Settings
from ..errors import InputError
from .alternating import Alternating


def build(
    name: str,
    settings: dict[str, Any],
    generator: nn.Module,
    discriminator: nn.Module,
    choices: auto_settings.Choices | None = None,
) -> Any:
    """``choices`` are those that ``auto`` made for the run, and ``settings`` win over them."""
    settings, groups = dict(settings), players(generator, discriminator)
    for key in ("lr", "discriminator_lr"):
        check_number(key, settings.get(key, 0))
    if "discriminator_lr" in settings:
        groups[1]["lr"] = settings.pop("discriminator_lr")
    period = settings.pop("lookahead", None)
    base = match_name("base", settings.pop("base", "plain"), [*BASES])
    options = {key: settings.pop(key) for key in BASE_KEYS & settings.keys()}
    if len(options.get("betas", (0, 0))) != 2:
        raise ValueError("betas needs two numbers: write optimizer.betas=[0.5,0.999]")
    if "betas" in options:
        options["betas"] = tuple(options["betas"])
    if options.get("anneal_after") == 0:
        options["anneal_after"] = None
    settings |= {key: None for key in ZERO_IS_NONE if settings.get(key) == 0}
    is_auto = settings.pop("auto", False)
    if is_auto and choices:
        settings, of_base = auto_settings.arguments(name, choices, settings, discriminator)
        options, is_auto = of_base | options, False
    if base != "plain":
        settings["base"] = partial(BASES[base][0], **options)
    if name in IN_TURNS:
        kind, rate = settings.get("base", SGD), settings["lr"]
        return Alternating([kind(group["params"], lr=group.get("lr", rate)) for group in groups])
    method: Any = METHODS[name]
    optimizer = (method.auto if is_auto else method)(groups, **settings)
    return optimizer if period is None else Lookahead(optimizer, period)


def describe(optimizer: Any, settings: dict[str, Any]) -> str:
    """The settings that the optimiser holds, with what it was built from."""
    first, last = optimizer.param_groups[0], optimizer.param_groups[-1]
    held = {x.name: first.get(x.name) for x in fields(Settings)} | settings | {"lr": first["lr"]}
    held["discriminator_lr"] = None if last["lr"] == first["lr"] else last["lr"]
    return ", ".join(f"{key}={value}" for key, value in held.items() if value is not None)


def kind_of(optimizer: Any) -> str:
    """The name of its class, or that of the generator's if each player has its own."""
    first = optimizer.optimizers[0] if isinstance(optimizer, Alternating) else optimizer
    return type(first).__name__


def check_own(optimizer: Any, name: str, explicit: dict[str, Any]) -> None:
    """An optimiser that a script built itself must be the one named, with the settings given."""
    kind = kind_of(optimizer)
    if kind in METHODS and kind != name:
        raise InputError(f"the script builds {kind}, not {name}: give optimizer={kind}")
    if kind != name:
        warnings.warn(f"the script builds {kind} as {name}: give optimizer={kind}", stacklevel=3)

    def is_setting(value: Any) -> bool:
        return isinstance(value, tuple | list) and all(isinstance(x, int | float) for x in value)

    leaves = tree_leaves_with_path(optimizer.state_dict(), is_setting)
    held = [(getattr(path[-1], "key", None), x) for path, x in leaves if not isinstance(x, Tensor)]
    for key, value in explicit.items():
        if (key.removeprefix("discriminator_"), value) not in [(k, plain(x)) for k, x in held]:
            raise InputError(
                f"optimizer.{key} has no effect, since the script builds its own {kind}: remove "
                f"it, or pass run.config.optimizer.{key} to that"
            )
