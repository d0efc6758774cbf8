"""An optimiser's settings: what the layers of a config give it, and what ``auto`` adds."""

import contextlib
import difflib
import inspect
import json
from collections.abc import Collection
from functools import partial
from typing import Any

from torch import nn, optim

from torch_minmax import OptimisticSOAP
from torch_minmax.methods import METHODS, match_name

from ..migrations import SOAP
from .schema import RUN_KEYS, Keys

BASES: dict[str, Any] = {
    "plain": None,
    "SGD": partial(optim.SGD, fused=True),
    "Adam": partial(optim.Adam, fused=True),
    "AdamW": partial(optim.AdamW, fused=True),
    "RMSprop": partial(optim.RMSprop, foreach=True),
    "OptimisticSOAP": OptimisticSOAP,
    "SOAP": SOAP,
}
IN_TURNS = ("Alternating", "OptimisticSOAP", "Adam")  # the last two are their own base
OPTIMIZERS = [*METHODS, *IN_TURNS]
NEEDED = inspect.Parameter.empty  # in the place of a default


def of_method(name: str) -> Keys:
    """The arguments that do not go to the base, with their defaults."""
    if name in METHODS:
        return _arguments(METHODS[name]) | {"discriminator_lr": None, "lookahead": None}
    own = {"lr": _arguments(BASES[name])["lr"]} if name in BASES else {"lr": NEEDED, "base": None}
    return own | {"discriminator_lr": None}


def _arguments(kind: Any) -> Keys:
    """A constructor with ``**options`` also takes the optional arguments of the class above it."""
    found: Keys = {}
    for each in getattr(kind, "func", kind).__mro__ if kind else ():
        _, _, *own = inspect.signature(each.__init__).parameters.values()
        passed = [x for x in own if x.default is not NEEDED and x.name != "base"] if found else own
        found = {x.name: x.default for x in passed if x.kind is not x.VAR_KEYWORD} | found
        if own[-1].kind is not own[-1].VAR_KEYWORD:
            break
    return found


def presets(names: list[str], layers: list[Keys], auto: bool) -> dict[str, Keys]:
    """Each optimiser's settings in full. Each key in ``optimizer`` must suit one of them."""
    merged = {name: _merged(name, layers, auto) for name in names}
    taken = {key for name, each in merged.items() for key in _takes(name, each)}
    for layer in layers:
        _refuse_others(layer.get("optimizer", {}).keys() - {"name"}, taken, "optimizer", names)
    return {name: _completed(name, each) for name, each in merged.items()}


def _merged(name: str, layers: list[Keys], auto: bool) -> Keys:
    """A later layer wins. Within one, a preset beats the run's keys, and ``optimizer`` both."""
    found: Keys = {"auto": auto}
    of_preset: set[str] = set()
    for layer in layers:
        preset = layer.get("presets", {}).get(name, {})
        own = {k: layer[k] for k in RUN_KEYS if k in layer} | preset | layer.get("optimizer", {})
        if "base" in own and name in OPTIMIZERS:
            own["base"] = match_name("base", str(own["base"] or "plain"), [*BASES])
        if own.get("base", found.get("base")) != found.get("base") and "base" in _takes(name, own):
            stale = of_preset - {*of_method(name), *RUN_KEYS}  # meant for the earlier base
            found = {key: x for key, x in found.items() if key not in stale}
        found |= {key: _unquoted(x) for key, x in own.items()}
        of_preset = (of_preset - own.keys()) | preset.keys()
    found.pop("name", None)
    if found["auto"] and hasattr(METHODS.get(name), "auto"):
        found.setdefault("base", "OptimisticSOAP")
    takes = {*_takes(name, found), *RUN_KEYS}
    _refuse_others(of_preset & found.keys(), takes, f"presets.{name}", [name])
    return {key: x for key, x in found.items() if key in takes}


def _unquoted(value: Any) -> Any:
    """No setting is a text that reads as a number, so quotes around one mean nothing."""
    with contextlib.suppress(TypeError, ValueError):
        return json.loads(value)
    return value


def _takes(name: str, settings: Keys) -> Keys:
    if name not in OPTIMIZERS:  # the script builds it, and ``Run.start`` checks
        return dict.fromkeys(settings.keys() - {*RUN_KEYS})
    own = of_method(name)
    base = settings.get("base", "plain") if "base" in own else name
    return _arguments(BASES.get(base)) | own


def _completed(name: str, settings: Keys) -> Keys:
    """With what ``auto`` chooses, so that a saved run does not depend on a later release's."""
    takes = _takes(name, settings)
    for key, value in settings.items():
        if isinstance(takes.get(key), int | float) and isinstance(value, str) and value != "auto":
            raise ValueError(f"optimizer.{key} is {value!r}: give a value such as {takes[key]}")
    auto = getattr(METHODS.get(name), "auto", None)
    if settings["auto"] and auto and (base := BASES[settings["base"]]):
        ours = {*RUN_KEYS, "base", "discriminator_lr", "lookahead"}
        given = {key: as_argument(x) for key, x in settings.items() if key not in ours}
        held = auto(
            *(nn.Linear(1, 1, device="meta") for _ in range(2)), base=base, **given
        ).defaults
        chosen = {key: x for key, x in held.items() if key in takes and x != takes[key]}
        if "rotate_positions" in held:  # it depends on the discriminator
            chosen["rotate_positions"] = "auto"
        settings = chosen | settings
    if missing := [key for key, x in takes.items() if x is NEEDED and key not in settings]:
        raise ValueError(f"{name} needs a setting: add optimizer.{missing[0]}=<value>")
    return settings | {"auto": False}


def as_argument(value: Any) -> Any:
    """YAML has no tuples, and torch refuses betas that mix 0 with 0.99."""
    return tuple(map(float, value)) if isinstance(value, list | tuple) else value


def _refuse_others(keys: set[str], takes: Collection[str], place: str, names: list[str]) -> None:
    for key in sorted(map(str, keys - {*takes})):
        close = difflib.get_close_matches(key, takes, n=1, cutoff=0.8)
        bases = " or ".join(name for name, base in BASES.items() if key in _arguments(base))
        advice = f"remove it, or choose a base that has it: {bases}" if bases else "remove it"
        advice = f"did you mean '{place}.{close[0]}'?" if close and not bases else advice
        raise ValueError(f"{place}.{key} is no setting of {', '.join(names)}: {advice}")
