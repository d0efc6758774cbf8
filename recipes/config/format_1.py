"""What configs and runs of format 1 mean. They depend on all of this, so none of it may change."""

from typing import Any

from .arguments import (
    ARGUMENTS,
    BASE_ARGUMENTS,
    BASE_KEYS,
    DEFAULT_PRESET,
    OWN_BASE,
    PERSEUS,
    PERSEUS_ALONE,
    PERSEUS_OVER_BASE,
    SEARCH,
    SUBPROBLEM,
    base_name,
    given,
)
from .schema import GanConfig

# How the SHA-256 of each shipped script began. Their runs hold no copy of them.
SCRIPT_DIGESTS = ("e23db732cc51a60d", "3dd192ee9126bb5a", "3df95865a9a91dc4", "c6c50a9186723d91")
# The default preset fills in what a method cannot do without, and these.
_SHARED_KEYS = {"base", *SUBPROBLEM, *BASE_KEYS}
_OF_CONSENSUS = {
    *("ConsensusOpt", "gamma", "ratio", "every", "sample"),
    *("base", "alpha", "momentum", "lookahead"),
}
_LEAST_RELAXATION = 0.5  # no base trains at such a rate


def means_consensus(name: str, own: dict[str, Any]) -> bool:
    """Whether a shipped config chose OptimisticSOAP, and the user's keys set up ConsensusOpt.

    Commands such as ``cifar10 optimizer.gamma=0`` name no optimiser, and must keep their meaning.
    """
    keys = {*own.get("optimizer", ()), *own.get("presets", ())}
    return name == "OptimisticSOAP" and "name" not in keys and bool(keys & _OF_CONSENSUS)


def means_perseus_alone(own: dict[str, Any]) -> bool:
    """Whether the user's ``lr`` scales a Newton step, as it does where Perseus has no base."""
    settings = {**own.get("presets", {}).get(PERSEUS, {}), **own.get("optimizer", {})}
    rate = settings.get("lr")
    return "base" not in settings and isinstance(rate, int | float) and rate >= _LEAST_RELAXATION


def chosen(config: GanConfig) -> dict[str, dict[str, Any]]:
    """The settings of each optimiser to run: ``optimizer``, over its preset, over the default."""
    if config.auto:
        raise ValueError("auto needs a newer config format: set format_version=2")
    explicit = given(config.optimizer)
    names = explicit.pop("name").split(",")
    result = {name: _settings(config, name, explicit, len(names) == 1) for name in names}
    used = {key for each in result.values() for key in each}
    if all(name in OWN_BASE for name in names):
        used.remove("base")
    if unused := explicit.keys() - used:
        raise ValueError(f"optimizer.{min(unused)} is no setting of {', '.join(names)}: remove it")
    return result


def _settings(
    config: GanConfig, name: str, explicit: dict[str, Any], alone: bool
) -> dict[str, Any]:
    required, optional = ARGUMENTS[name]
    default = given(config.presets.get(DEFAULT_PRESET))
    preset = given(config.presets.get(name))
    if name == PERSEUS:
        # Beside other optimisers, a base is meant for those unless the preset has one too.
        over_base = "base" in preset or (alone and "base" in explicit)
        plain = base_name({**preset, **explicit}.get("base", "plain")) == "plain"
        if over_base and not plain and not {*preset, *explicit} & PERSEUS_ALONE:
            required, optional = PERSEUS_OVER_BASE
        elif "base" in preset:
            preset = {k: v for k, v in preset.items() if k in PERSEUS_ALONE}
    accepted = {*required, *optional, "discriminator_lr"}
    if extra := preset.keys() - accepted:
        raise ValueError(f"{name} takes no {extra.pop()}: remove it from presets.{name}")
    if "lipschitz" in explicit:  # it chooses the method that does not adapt
        preset = {k: v for k, v in preset.items() if k not in SEARCH}
    if "base" in preset and explicit.keys() & BASE_KEYS - BASE_ARGUMENTS[base_name(preset["base"])]:
        del preset["base"]  # as with alpha, which asks for the default preset's RMSprop
    own = {k: v for k, v in {**preset, **explicit}.items() if k in accepted}
    if "ratio" in own:
        required = required - {"gamma"}
    if name in OWN_BASE:  # it needs nothing from the default preset
        settings = {"lr": OWN_BASE[name], **own, "base": name}
    else:
        inherited = required | (_SHARED_KEYS & accepted)
        settings = {**{k: v for k, v in default.items() if k in inherited}, **own}
    if missing := required - settings.keys():
        raise ValueError(f"{name} needs a setting: add optimizer.{min(missing)}=<value>")
    # Inherited settings of one base, such as RMSprop's alpha, do not carry over to another.
    for key in BASE_KEYS - BASE_ARGUMENTS[base_name(settings.get("base", "plain"))]:
        settings.pop(key, None)
    if config.compile and settings.get("sample") == "fresh":
        raise ValueError("a compiled step has one batch: drop compile or optimizer.sample=fresh")
    return settings
