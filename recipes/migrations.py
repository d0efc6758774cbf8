"""What the saved configs of formats 1 and 2 mean. Runs depend on it, so none of it may change."""

import math
from typing import Any

from torch import Tensor

from torch_minmax import OptimisticSOAP

Keys = dict[str, Any]

_PERSEUS = "SecondOrderPerseus"
_RUN_KEYS = {"steps", "decay", "settle", "batch_size", "loss", "r1"}
_OWN_BASE = {"OptimisticSOAP": 4e-3, "Adam": 1e-3}  # with their default rates
_BASES: dict[str, set[str]] = {
    "plain": set(),
    "SGD": {"momentum"},
    "Adam": {"betas"},
    "AdamW": {"betas"},
    "RMSprop": {"alpha", "momentum"},
    "OptimisticSOAP": {"betas", "optimism", "memory", "anneal_after", "rotate_positions"},
    "SOAP": {"betas"},
}
_BASE_KEYS = set[str]().union(*_BASES.values())
_OVER_BASE = {"base", "lookahead", *_BASE_KEYS}
_SUBPROBLEM = {"max_products", "subproblem_tol"}
_NEWTON = {"lr", *_SUBPROBLEM}
_SEARCH = {"precondition", "max_step_size"}
_BALL = {"order", "lipschitz", "radius"}
_WEIGHTS = {"gamma", "ratio", "damping"}
# For each optimiser, the settings that it needed, and the others that it took.
_ARGUMENTS: dict[str, tuple[set[str], set[str]]] = {
    "GDA": ({"lr"}, _OVER_BASE),
    "HGD": ({"lr"}, {"sample", *_OVER_BASE}),
    "ConsensusOpt": ({"lr", "gamma"}, {"brake", "every", "sample", *_WEIGHTS, *_OVER_BASE}),
    "ExtraGradient": ({"lr"}, {"sample", "reach", "brake", *_OVER_BASE}),
    _PERSEUS: (set(), {"lipschitz", *_SEARCH, *_NEWTON}),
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
    "Alternating": ({"lr"}, {"base", *_BASE_KEYS}),
    **{name: (set(), {"lr", *_BASE_KEYS}) for name in _OWN_BASE},
}
_PERSEUS_OVER_BASE = {"lr", "base"}, {"max_products", "reach", "brake", *_OVER_BASE}
_PERSEUS_ALONE = {"lipschitz", "subproblem_tol", *_SEARCH}
_KNOWN = {"discriminator_lr", *_RUN_KEYS}.union(*(x | y for x, y in _ARGUMENTS.values()))
# The default preset gave these only to a method that needed them.
_GUESSES = {"lr", "gamma", "order", "lipschitz", "field_lipschitz", "modulus", "radius", "tol"}

# What auto chose: a rate for each base, and each method's momentum and own settings.
_RATES = {"OptimisticSOAP": 6e-3, "Adam": 2e-3, "AdamW": 2e-3, "RMSprop": 1e-3, "SGD": 0.1}
_AUTO: dict[str, tuple[float, Keys]] = {
    "HGD": (0.9, {}),
    "ConsensusOpt": (0.5, {"damping": 2.0, "brake": 0.5}),
    "ExtraGradient": (0.7, {"reach": 4.0, "brake": 1.5}),
    _PERSEUS: (0.7, {"reach": 4.0, "brake": 1.5, "max_products": 1}),
}


def upgrade(config: Keys, version: int) -> Keys:
    """The same run in format 3, with each optimiser's settings in full in its preset."""
    if version > 2 or "optimizer" not in config:
        return config
    choice = config["optimizer"]
    explicit = _given(choice if isinstance(choice, dict) else {"name": choice})
    names = str(explicit.pop("name", "ConsensusOpt"))
    old = {name: _given(each) for name, each in config.get("presets", {}).items()}
    default, presets = old.get("default", {}), {}
    for name in _ARGUMENTS:
        preset = old.get(name, {})
        if version == 1:
            settings, of_run = _format_1(name, default, preset, explicit, names == name), preset
        else:
            auto = bool(config.get("auto")) and name in _AUTO
            settings = _format_2(name, default, preset, explicit, names == name, auto)
            of_run = default | preset
        later = {key: x for key, x in preset.items() if key not in _KNOWN}  # added by hand
        presets[name] = _among(of_run, _RUN_KEYS) | _spelled_out(name, settings) | later
    # Among several of ours, an argument would now reach some that it did not reach then.
    if "," in names and {*names.split(",")} <= _ARGUMENTS.keys():
        explicit = _among(explicit, explicit.keys() - _KNOWN)
    choice = {"name": names, **_with_none(explicit)}
    return config | {"auto": False, "optimizer": choice, "presets": presets}


def _format_1(name: str, default: Keys, preset: Keys, explicit: Keys, alone: bool) -> Keys:
    needs, others = _ARGUMENTS[name]
    if name == _PERSEUS:
        over_base = "base" in preset or (alone and "base" in explicit)
        is_plain = (preset | explicit).get("base", "plain") == "plain"
        if over_base and not is_plain and not {*preset, *explicit} & _PERSEUS_ALONE:
            needs, others = _PERSEUS_OVER_BASE
        elif "base" in preset:
            preset = _among(preset, _PERSEUS_ALONE)
    takes = {*needs, *others, "discriminator_lr"}
    if "lipschitz" in explicit:
        preset = _among(preset, preset.keys() - _SEARCH)
    if "base" in preset and explicit.keys() & _BASE_KEYS - _BASES[preset["base"]]:
        preset = _among(preset, preset.keys() - {"base"})
    own = _among(preset | explicit, takes)
    if name in _OWN_BASE:
        settings = {"lr": _OWN_BASE[name], **own, "base": name}
    else:
        needs = needs - {"gamma"} if "ratio" in own else needs
        settings = _among(default, needs | takes & {"base", *_SUBPROBLEM, *_BASE_KEYS}) | own
    return _among(settings, settings.keys() - (_BASE_KEYS - _BASES[settings.get("base", "plain")]))


def _format_2(
    name: str, default: Keys, preset: Keys, explicit: Keys, alone: bool, auto: bool
) -> Keys:
    inherited = "plain" if name == _PERSEUS else default.get("base", "plain")
    base: Any = preset.get("base", "OptimisticSOAP" if auto else inherited)
    if name != _PERSEUS or base != "plain" or alone:
        base = explicit.get("base", "RMSprop" if "alpha" in explicit else base)
    if name != _PERSEUS and "base" not in _ARGUMENTS[name][1]:
        base = name if name in _OWN_BASE else "plain"
    needs, others = _PERSEUS_OVER_BASE if name == _PERSEUS and base != "plain" else _ARGUMENTS[name]
    takes = {*needs, *others, "discriminator_lr"} - (_BASE_KEYS - _BASES[base])
    own = _among(preset | explicit, takes) | ({} if base == "plain" else {"base": base})
    if auto and base in _RATES:
        return _auto(name, own) | own
    if name in _OWN_BASE:
        return {"lr": _OWN_BASE[name], **own}
    if name == "ConsensusOpt" and own.keys() & _WEIGHTS:
        default = _among(default, default.keys() - _WEIGHTS)
    if name == "ConsensusOpt" and {*own, *default} & _WEIGHTS - {"gamma"}:
        needs = needs - {"gamma"}
    return _among(default, (takes - _GUESSES | needs) - {"base"}) | own


def _auto(name: str, own: Keys) -> Keys:
    base, (momentum, chosen) = own["base"], _AUTO[name]
    dropped = {"damping"} if own.keys() & _WEIGHTS else set()
    dropped |= {"brake"} if name == "ExtraGradient" and own.get("sample") == "fresh" else set()
    chosen = _among(chosen, chosen.keys() - dropped)
    if base in ("SGD", "RMSprop"):
        return {"lr": _RATES[base] * (1 - momentum), **chosen, "momentum": momentum}
    soap = {"optimism": 0.0, "anneal_after": None, "rotate_positions": "auto"}
    of_base = {"betas": [momentum, 0.99], **(soap if base == "OptimisticSOAP" else {})}
    return {"lr": _RATES[base], **chosen, **of_base}


def _spelled_out(name: str, settings: Keys) -> Keys:
    if settings.get("base") == "OptimisticSOAP":
        settings = settings | {"basis_every": 10}  # the default then
    return _with_none(
        _among(settings, settings.keys() - ({"base"} if name in _OWN_BASE else set()))
    )


def _given(settings: Keys) -> Keys:
    """None left a setting unset, and a base could be named in any letter case."""
    given = {key: x for key, x in settings.items() if x is not None}
    if "base" in given:
        folded = "".join(filter(str.isalpha, str(given["base"]).lower()))
        given["base"] = {name.lower(): name for name in _BASES}.get(folded)
        if given["base"] is None:
            raise ValueError(f"unknown base {settings['base']!r}: choose from {', '.join(_BASES)}")
    return given


def _with_none(settings: Keys) -> Keys:
    """For these two, 0 stood for None."""
    return settings | {key: None for key in ("brake", "anneal_after") if settings.get(key) == 0}


def _among(settings: Keys, keys: set[str]) -> Keys:
    return {key: x for key, x in settings.items() if key in keys}


class SOAP(OptimisticSOAP):
    """``base: SOAP``: no optimism, one rate for all layers and steps, and positions rotated."""

    _factor_decay, _factor_every = 0.99, 4

    def __init__(self, params: Any, lr: float, betas: tuple[float, float] = (0.0, 0.99)) -> None:
        plain: dict[str, Any] = {"anneal_after": None, "rotate_positions": True, "basis_every": 40}
        super().__init__(params, lr, optimism=0.0, betas=betas, **plain)

    def _gain(self, step: float, group: dict[str, Any]) -> float:
        """The first gradient only sets the bases."""
        first, second = group["betas"]
        return math.sqrt(1 - second**step) / (1 - first**step) if step else 0.0

    def _share(self, layout: Any, group: dict[str, Any]) -> float:
        return 1.0

    def _new_state(self, p: Tensor, layout: Any) -> dict[str, Any]:
        """It moves entries that have had no gradient too."""
        state = super()._new_state(p, layout)
        if "reached" in state:
            state["reached"].fill_(True)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for group in self.param_groups:
            if "optimism" not in group:  # an older checkpoint has fewer settings
                group.update({**self.defaults, **group})
