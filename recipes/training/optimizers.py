"""From a config's optimiser settings to an optimiser."""

import warnings
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.optim import SGD
from torch.utils._pytree import tree_leaves_with_path

from torch_minmax import ExtraGradient, Lookahead, players
from torch_minmax.errors import check_number
from torch_minmax.methods import METHODS

from ..config.arguments import BASES, IN_TURNS, as_argument, of_method
from ..config.loading import plain
from ..config.schema import Keys
from ..errors import InputError
from .alternating import Alternating


def build(name: str, arguments: Keys, generator: nn.Module, discriminator: nn.Module) -> Any:
    """Each argument goes to the method if its constructor has it, and otherwise to the base."""
    groups, takes = players(generator, discriminator), of_method(name)
    own = {key: as_argument(x) for key, x in arguments.items() if key in takes}
    of_base = {key: as_argument(x) for key, x in arguments.items() if key not in takes}
    if (rate := own.pop("discriminator_lr", None)) is not None:
        check_number("discriminator_lr", rate)
        groups[1]["lr"] = rate
    if len(of_base.get("betas", (0, 0))) != 2:
        raise ValueError("betas needs two numbers: write optimizer.betas=[0.5,0.999]")
    if of_base.get("rotate_positions") == "auto":
        asked = ExtraGradient.auto(generator, discriminator, distributed=False)
        of_base["rotate_positions"] = asked.defaults["rotate_positions"]
    if base := BASES.get(own.pop("base", name)):
        own["base"] = partial(base, **of_base)
    if name in IN_TURNS:
        check_number("lr", rate := own.get("lr", takes["lr"]))
        kind = own.get("base", SGD)
        return Alternating([kind(group["params"], lr=group.get("lr", rate)) for group in groups])
    period = own.pop("lookahead", None)
    optimizer = METHODS[name](groups, **own)
    return optimizer if period is None else Lookahead(optimizer, period)


def describe(optimizer: Any, arguments: Keys | None) -> str:
    """What it was built from, or else the numbers that its first group holds."""
    first = optimizer.param_groups[0]
    if arguments is None:
        arguments = {key: x for key, x in first.items() if x and type(x) in (int, float, tuple)}
    held = {"lr": first["lr"]} | {
        k: first.get(k, x) if x == "auto" else x for k, x in arguments.items()
    }
    return ", ".join(f"{key}={value}" for key, value in held.items())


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
