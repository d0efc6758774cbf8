"""From a config's optimiser settings to an optimiser."""

import inspect
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import nn

from torch_minmax import Lookahead, OptimisticSOAP, players
from torch_minmax.errors import check_number
from torch_minmax.methods import METHODS, match_name

from ..config.loading import DEFAULT_PRESET, IN_TURNS, OPTIMISTIC_SOAP, OWN_BASE
from ..config.schema import GanConfig, Settings
from .alternating import Alternating
from .soap import SOAP

_BASES: dict[str, Any] = {
    "plain": None,
    **{name: getattr(torch.optim, name) for name in ("SGD", "Adam", "AdamW", "RMSprop")},
    OPTIMISTIC_SOAP: OptimisticSOAP,
    "SOAP": SOAP,
}
_SOAP_KEYS = {"optimism", "memory", "anneal_after", "rotate_positions"}
_BASE_KEYS = {"betas", "alpha", "momentum", *_SOAP_KEYS}
# The default preset fills in what a method cannot do without, and these.
_SHARED_KEYS = {"base", "max_products", "subproblem_tol", *_BASE_KEYS}


def chosen(config: GanConfig) -> dict[str, dict[str, Any]]:
    """The settings of each optimiser to run: ``optimizer``, over its preset, over the default."""
    explicit = _given(config.optimizer)
    names, result = explicit.pop("name").split(","), {}
    for name in names:
        accepted, required = _arguments(name)
        default = _given(config.presets.get(DEFAULT_PRESET, Settings()))
        preset = _given(config.presets.get(name, Settings()))
        if extra := preset.keys() - accepted:
            raise ValueError(f"{name} takes no {extra.pop()}: remove it from presets.{name}")
        if "lipschitz" in explicit:  # it chooses the method that does not adapt
            preset = {k: v for k, v in preset.items() if k not in ("precondition", "max_step_size")}
        asked = explicit.keys() & _BASE_KEYS
        if "base" in preset and asked - _base_arguments(preset["base"]):
            del preset["base"]  # as with alpha, which asks for the default preset's RMSprop
        settings = {k: v for k, v in default.items() if k in required | _SHARED_KEYS}
        settings = {k: v for k, v in {**settings, **preset, **explicit}.items() if k in accepted}
        if name in OWN_BASE:  # it needs nothing from the default preset
            own = {k: v for k, v in {**preset, **explicit}.items() if k in accepted}
            lr = inspect.signature(_BASES[name]).parameters["lr"].default
            settings = {"lr": lr, **own, "base": name}
        if missing := required - settings.keys():
            raise ValueError(f"{name} needs a setting: add optimizer.{min(missing)}=<value>")
        # Inherited settings of one base, such as RMSprop's alpha, do not carry over to another.
        for key in _BASE_KEYS - _base_arguments(settings.get("base", "plain")):
            settings.pop(key, None)
        if config.compile and settings.get("sample") == "fresh":
            raise ValueError(
                "a compiled step has one batch: drop compile or optimizer.sample=fresh"
            )
        result[name] = settings
    used = {key for name in names for key in result[name].keys() & _arguments(name)[0]}
    if unused := explicit.keys() - used:
        raise ValueError(f"optimizer.{min(unused)} is no setting of {', '.join(names)}: remove it")
    return result


def build(
    name: str, settings: dict[str, Any], generator: nn.Module, discriminator: nn.Module
) -> Any:
    settings, groups = dict(settings), players(generator, discriminator)
    for key in ("lr", "discriminator_lr"):
        check_number(key, settings.get(key, 0))
    if "discriminator_lr" in settings:
        groups[1]["lr"] = settings.pop("discriminator_lr")
    period = settings.pop("lookahead", None)
    base = match_name("base", settings.pop("base", "plain"), [*_BASES])
    if base != "plain":
        options = {key: settings.pop(key) for key in _BASE_KEYS & settings.keys()}
        if len(options.get("betas", (0, 0))) != 2:
            raise ValueError("betas needs two numbers: write optimizer.betas=[0.5,0.999]")
        if "betas" in options:
            options["betas"] = tuple(options["betas"])
        fastest = [key for key in ("fused", "foreach") if key in _base_arguments(base)][:1]
        settings["base"] = partial(_BASES[base], **options, **dict.fromkeys(fastest, True))
    optimizer = _kind(name)(groups, **settings)
    return optimizer if period is None else Lookahead(optimizer, period)


def _kind(name: str) -> Any:
    return Alternating if name in IN_TURNS else METHODS[name]


def _given(settings: Settings) -> dict[str, Any]:
    return {key: value for key, value in asdict(settings).items() if value is not None}


def _base_arguments(base: str) -> set[str]:
    kind = _BASES[match_name("base", base, [*_BASES])]
    return set() if kind is None else {*inspect.signature(kind).parameters}


def _arguments(name: str) -> tuple[set[str], set[str]]:
    """The settings that an optimiser accepts, and those that it requires."""
    kind = _kind(name)
    own = list(inspect.signature(kind).parameters.values())[1:]
    required = {p.name for p in own if p.default is p.empty and p.kind is not p.VAR_KEYWORD}
    required |= {"gamma"} if name == "ConsensusOpt" else set()
    # A parent's optional arguments pass through ``**options``.
    inherited = {
        p.name
        for parent in kind.__mro__[1:-1]
        for p in inspect.signature(parent.__init__).parameters.values()
        if p.default is not p.empty
    }
    accepted = {p.name for p in own} | inherited | {"discriminator_lr"}
    if name == "SecondOrderPerseus":
        accepted.remove("base")
    if "base" in accepted:
        accepted |= _BASE_KEYS if name in IN_TURNS else {*_BASE_KEYS, "lookahead"}
    if name in OWN_BASE:
        accepted.remove("base")
    return accepted, required
