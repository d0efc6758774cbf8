"""Which settings each optimiser takes, and where in a config they come from."""

from dataclasses import asdict
from functools import partial
from typing import Any

from torch import optim

from torch_minmax import OptimisticSOAP
from torch_minmax.methods import match_name

from ..training.soap import SOAP
from .schema import RUN_KEYS, GanConfig, Settings

DEFAULT_PRESET = "default"
# These give each player an optimiser of the same name, whose default rate this is.
OWN_BASE = {"OptimisticSOAP": 4e-3, "Adam": 1e-3}
IN_TURNS = ("Alternating", *OWN_BASE)

# Each base, and the settings that a config may give it.
BASES: dict[str, tuple[Any, set[str]]] = {
    "plain": (None, set()),
    "SGD": (partial(optim.SGD, fused=True), {"momentum"}),
    "Adam": (partial(optim.Adam, fused=True), {"betas"}),
    "AdamW": (partial(optim.AdamW, fused=True), {"betas"}),
    "RMSprop": (partial(optim.RMSprop, foreach=True), {"alpha", "momentum"}),
    "OptimisticSOAP": (
        OptimisticSOAP,
        {"betas", "optimism", "memory", "anneal_after", "rotate_positions"},
    ),
    "SOAP": (SOAP, {"betas"}),
}
BASE_ARGUMENTS = {name: arguments for name, (_, arguments) in BASES.items()}
BASE_KEYS = set[str]().union(*BASE_ARGUMENTS.values())

_OVER_BASE = {"base", "lookahead", *BASE_KEYS}
_SUBPROBLEM = {"max_products", "subproblem_tol"}
_NEWTON = {"lr", *_SUBPROBLEM}
_SEARCH = {"precondition", "max_step_size"}
_BALL = {"order", "lipschitz", "radius"}
# For each optimiser, the settings that it needs, and the others that it takes.
ARGUMENTS: dict[str, tuple[set[str], set[str]]] = {
    "GDA": ({"lr"}, _OVER_BASE),
    "HGD": ({"lr"}, {"sample", *_OVER_BASE}),
    "ConsensusOpt": ({"lr", "gamma"}, {"ratio", "every", "sample", *_OVER_BASE}),
    "ExtraGradient": ({"lr"}, {"sample", *_OVER_BASE}),
    "SecondOrderPerseus": (set(), {"lipschitz", *_SEARCH, *_NEWTON}),
    "OptimisticGradient": ({"lr"}, _OVER_BASE),
    "SymplecticGradient": ({"lr"}, {"gamma", "every", "align", *_OVER_BASE}),
    "CompetitiveGradient": ({"lr"}, {*_SUBPROBLEM, *_OVER_BASE}),
    "SignedHGD": ({"lr"}, {"rule", "max_products", *_OVER_BASE}),
    "DualExtrapolation": ({"lr"}, set()),
    "MirrorProx": ({"lr"}, set()),
    "Perseus": ({"order"}, {"lipschitz", *_SEARCH, *_NEWTON}),
    "RestartedPerseus": (
        {"order", "lipschitz"},
        {"restart", "modulus", "diameter", *_SEARCH, *_NEWTON},
    ),
    "HigherOrderMirrorProx": ({"order"}, {"lipschitz", *_NEWTON}),
    "RestartedMirrorProx": ({"modulus", *_BALL}, _NEWTON),
    "CubicNewton": (set(), {"gamma", "modulus", *_NEWTON}),
    "HybridNewton": ({"modulus", "field_lipschitz", *_BALL}, {"jacobian_lipschitz", *_NEWTON}),
    "GradientNormNewton": ({"tol", "field_lipschitz", *_BALL}, {"jacobian_lipschitz", *_NEWTON}),
    "Alternating": ({"lr"}, {"base", *BASE_KEYS}),
    **{name: (set(), {"lr", *BASE_KEYS}) for name in OWN_BASE},
}
_PERSEUS_OVER_BASE = {"lr", "base"}, {"max_products", *_OVER_BASE}
_PERSEUS_ALONE = {"lipschitz", "subproblem_tol", *_SEARCH}  # any of these asks for no base
# The default preset fills in what a method cannot do without, and these.
_SHARED_KEYS = {"base", *_SUBPROBLEM, *BASE_KEYS}


def chosen(config: GanConfig) -> dict[str, dict[str, Any]]:
    """The settings of each optimiser to run: ``optimizer``, over its preset, over the default."""
    explicit = _given(config.optimizer)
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
    default = _given(config.presets.get(DEFAULT_PRESET, Settings()))
    preset = _given(config.presets.get(name, Settings()))
    if name == "SecondOrderPerseus":
        # Beside other optimisers, a base is meant for those unless the preset has one too.
        over_base = "base" in preset or (alone and "base" in explicit)
        plain = _base_name({**preset, **explicit}.get("base", "plain")) == "plain"
        if over_base and not plain and not {*preset, *explicit} & _PERSEUS_ALONE:
            required, optional = _PERSEUS_OVER_BASE
        elif "base" in preset:
            preset = {k: v for k, v in preset.items() if k in _PERSEUS_ALONE}
    accepted = {*required, *optional, "discriminator_lr"}
    if extra := preset.keys() - accepted:
        raise ValueError(f"{name} takes no {extra.pop()}: remove it from presets.{name}")
    if "lipschitz" in explicit:  # it chooses the method that does not adapt
        preset = {k: v for k, v in preset.items() if k not in _SEARCH}
    if (
        "base" in preset
        and explicit.keys() & BASE_KEYS - BASE_ARGUMENTS[_base_name(preset["base"])]
    ):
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
    for key in BASE_KEYS - BASE_ARGUMENTS[_base_name(settings.get("base", "plain"))]:
        settings.pop(key, None)
    if config.compile and settings.get("sample") == "fresh":
        raise ValueError("a compiled step has one batch: drop compile or optimizer.sample=fresh")
    return settings


def _given(settings: Settings) -> dict[str, Any]:
    return {k: v for k, v in asdict(settings).items() if v is not None and k not in RUN_KEYS}


def _base_name(base: str) -> str:
    return match_name("base", base, [*BASE_ARGUMENTS])
