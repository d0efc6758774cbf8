"""From a config to the settings of each optimiser that it names."""

from typing import Any

from . import format_1
from .arguments import (
    ARGUMENTS,
    BASE_ARGUMENTS,
    BASE_KEYS,
    DEFAULT_PRESET,
    OWN_BASE,
    PERSEUS,
    PERSEUS_OVER_BASE,
    WEIGHTS,
    WITH_AUTO,
    base_name,
    given,
)
from .schema import GanConfig

# The default preset's guesses, which go only to a method that cannot do without them.
_GUESSES = {"lr", "gamma", "order", "lipschitz", "field_lipschitz", "modulus", "radius", "tol"}


def chosen(config: GanConfig) -> dict[str, dict[str, Any]]:
    """By optimiser. Each setting in ``optimizer`` must suit at least one of them."""
    if config.format_version == 1:
        return format_1.chosen(config)
    explicit = given(config.optimizer)
    names = explicit.pop("name").split(",")
    result = {x: _resolve(config, x, explicit) if x in ARGUMENTS else explicit for x in names}
    used = {key for name, each in result.items() for key in each.keys() - _fixed(name)}
    used |= {"base"} if explicit.get("base") == "plain" and PERSEUS in names else set()
    if unused := explicit.keys() - used:
        key = min(unused)
        bases = " or ".join(base for base, keys in BASE_ARGUMENTS.items() if key in keys)
        remedy = f", or give a method that takes it an optimizer.base of {bases}" if bases else ""
        raise ValueError(f"optimizer.{key} is no setting of {', '.join(names)}: remove it{remedy}")
    if config.compile and any(each.get("sample") == "fresh" for each in result.values()):
        raise ValueError("a compiled step has one batch: drop compile or optimizer.sample=fresh")
    return result


def _resolve(config: GanConfig, name: str, explicit: dict[str, Any]) -> dict[str, Any]:
    """``optimizer``, over the optimiser's preset, over ``auto`` or else the default preset."""
    default, preset = (given(config.presets.get(x)) for x in (DEFAULT_PRESET, name))
    base = base_of(config, name, explicit)
    auto = config.auto and name in WITH_AUTO and base not in ("plain", "SOAP")
    needs, others = PERSEUS_OVER_BASE if name == PERSEUS and base != "plain" else ARGUMENTS[name]
    takes = {*needs, *others, "discriminator_lr"}
    unsuited = BASE_KEYS - BASE_ARGUMENTS[base]
    replaced = unsuited if explicit.keys() & {"base", "alpha"} else set()
    if extra := preset.keys() - (takes - unsuited) - replaced - {"base"}:
        raise ValueError(f"{name} takes no {min(extra)}: remove it from presets.{name}")
    own = {**preset, **explicit}
    if name == "ConsensusOpt" and own.keys() & WEIGHTS:
        default = {key: x for key, x in default.items() if key not in WEIGHTS}
    if name == "ConsensusOpt" and {*own, *default} & WEIGHTS - {"gamma"}:
        needs = needs - {"gamma"}
    if auto or name in OWN_BASE:
        needs, default = set(), {} if auto else {"lr": OWN_BASE[name]}
    else:
        default = {k: x for k, x in default.items() if k in needs or k not in _GUESSES}
    settings = {k: x for k, x in {**default, **own}.items() if k in takes - unsuited}
    if base != "plain":
        settings["base"] = base
    if missing := needs - settings.keys():
        raise ValueError(f"{name} needs a setting: add optimizer.{min(missing)}=<value>")
    if auto and name == "ExtraGradient" and settings.get("sample") == "fresh":
        settings.setdefault("brake", 0)  # it compares two fields of one batch
    return {**settings, "auto": True} if auto else settings


def base_of(config: GanConfig, name: str, explicit: dict[str, Any]) -> str:
    if name in OWN_BASE:
        return name
    if name != PERSEUS and "base" not in ARGUMENTS[name][1]:
        return "plain"
    if config.auto and name in WITH_AUTO:
        base = "OptimisticSOAP"
    else:  # Perseus is another method without a base, so it inherits none
        default = {} if name == PERSEUS else given(config.presets.get(DEFAULT_PRESET))
        base = default.get("base", "plain")
    base = base_name(given(config.presets.get(name)).get("base", base))
    if name == PERSEUS and base == "plain" and config.optimizer.name != PERSEUS:
        return base  # optimizer.base is then meant for the others
    return base_name(explicit.get("base", "RMSprop" if "alpha" in explicit else base))


def _fixed(name: str) -> set[str]:
    return {"base"} if name in OWN_BASE else set()
