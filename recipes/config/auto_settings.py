"""What ``auto`` chooses for a run, kept in its config so that a later ``auto`` leaves it alone."""

import inspect
from typing import Any

from torch import nn

from torch_minmax.methods import METHODS

from .arguments import BASES, WEIGHTS, WITH_AUTO, given
from .schema import GanConfig
from .settings import base_of

Choices = dict[str, Any]  # the arguments of a method and of its base, beside the base's name

# Runs that were saved without their choices had these.
_RATES = {"OptimisticSOAP": 6e-3, "Adam": 2e-3, "AdamW": 2e-3, "RMSprop": 1e-3, "SGD": 0.1}
_FIRST_RULE: dict[str, tuple[float, Choices]] = {
    "HGD": (0.9, {}),
    "ConsensusOpt": (0.5, {"damping": 2.0, "brake": 0.5}),
    "ExtraGradient": (0.7, {"reach": 4.0, "brake": 1.5}),
    "SecondOrderPerseus": (0.7, {"reach": 4.0, "brake": 1.5, "max_products": 1}),
}


def lacks_choices(file: dict[str, Any]) -> bool:
    """Whether it is such a run's config. Only a saved one spells out every key."""
    is_saved = "extends" not in file and file.keys() >= {"compile", "spectrum", "settle"}
    return is_saved and bool(file.get("auto")) and "auto_settings" not in file


def fill(config: GanConfig, first_rule: bool) -> None:
    """Give the config an entry for each optimiser that ``auto`` builds, and for no other."""
    explicit, held = given(config.optimizer), config.auto_settings
    config.auto_settings = {}
    for name in explicit.pop("name").split(",") if config.auto else ():
        if name in WITH_AUTO and (base := base_of(config, name, explicit)) in _RATES:
            if held.get(name, {}).get("base") != base:
                held[name] = {"base": base, **(_first if first_rule else _current)(name, base)}
            config.auto_settings[name] = held[name]


def arguments(
    name: str, choices: Choices, own: Choices, discriminator: nn.Module
) -> tuple[Choices, Choices]:
    """Those of the method and those of its base. ``own`` are the method's that the config sets."""
    takes = inspect.signature(METHODS[name]).parameters
    dropped = {"base", *(WEIGHTS if own.keys() & WEIGHTS else ())}
    chosen = {k: tuple(x) if isinstance(x, list) else x for k, x in choices.items()}
    # These two are left to the discriminator, the second only by the first rule.
    batch_norm = any(
        isinstance(x, nn.modules.batchnorm._BatchNorm) for x in discriminator.modules()
    )
    if chosen["base"] == "OptimisticSOAP":
        chosen.setdefault("rotate_positions", not batch_norm)
    if name == "ConsensusOpt":
        chosen.setdefault("noise_below", 0.45 if batch_norm else None)
    method = {key: x for key, x in chosen.items() if key in takes and key not in dropped}
    return method | own, {key: x for key, x in chosen.items() if key not in takes}


def _current(name: str, base: str) -> Choices:
    kind: Any = METHODS[name]
    base_kind, networks = BASES[base][0], [nn.Linear(1, 1, device="meta") for _ in range(2)]
    defaults = kind.auto(*networks, base=base_kind).defaults
    takes = {**inspect.signature(base_kind).parameters, **inspect.signature(kind).parameters}
    chosen = {k: x for k, x in defaults.items() if k in takes and x != takes[k].default}
    chosen.pop("rotate_positions", None)
    return {key: list(x) if isinstance(x, tuple) else x for key, x in chosen.items()}


def _first(name: str, base: str) -> Choices:
    momentum, own = _FIRST_RULE[name]
    if base in ("SGD", "RMSprop"):
        return {"lr": _RATES[base] * (1 - momentum), **own, "momentum": momentum}
    soap = {"optimism": 0.0, "anneal_after": None, "basis_every": 10}
    return {
        "lr": _RATES[base],
        **own,
        "betas": [momentum, 0.99],
        **(soap if "SOAP" in base else {}),
    }
