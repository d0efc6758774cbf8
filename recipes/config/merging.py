"""A config is layers of keys: shipped configs, then the user's file, then overrides.

A later layer wins, also over an earlier layer's presets. So what it contradicts is unset first.
"""

from collections.abc import Iterable
from typing import Any

from . import format_1
from .arguments import (
    BASE_ARGUMENTS,
    BASE_KEYS,
    DEFAULT_PRESET,
    OWN_BASE,
    PERSEUS,
    PERSEUS_ALONE,
    SEARCH,
    WEIGHTS,
    WITH_AUTO,
    base_name,
)
from .schema import RUN_KEYS

Layer = dict[str, Any]


def joined(layers: Iterable[Layer]) -> Layer:
    result: Layer = {}
    for layer in layers:
        for key, value in layer.items():
            before = result.get(key) if isinstance(result.get(key), dict) else {}
            result[key] = joined([before, value]) if isinstance(value, dict) else value  # type: ignore[list-item]
    return result


def merge(shipped: list[Layer], own: list[Layer], version: int) -> Layer:
    merged: Layer = {}
    if version == 1 or joined(own).get("auto") is False:
        shipped = [*map(_by_hand, shipped)]
    for layer in shipped:
        merged = _add(merged, layer, version)
    if "presets" in merged:
        _yield_to_user(merged, joined(own), version)
    for layer in own:
        merged = _add(merged, layer, version)
    return merged


def _by_hand(layer: Layer) -> Layer:
    """A shipped comparison over the presets that it extends, which is how format 1 knew it."""
    with_auto = ("auto", "presets", "r1") if layer.get("auto") else ()
    return {key: x for key, x in layer.items() if key not in with_auto}


def _yield_to_user(merged: Layer, own: Layer, version: int) -> None:
    """What gives way in a shipped preset, but would stand if the user had written it."""
    presets, choice = merged["presets"], merged.get("optimizer", {})
    if format_1.means_consensus(choice.get("name"), own):
        choice["name"] = "ConsensusOpt"
    if own.get("format_version") in (None, 1) and format_1.means_perseus_alone(own):
        presets[PERSEUS] = _of_the_run(presets.get(PERSEUS, {}))
        presets[PERSEUS] |= {"base": "plain"} if version > 1 else {}
    for name, preset in presets.items():
        if own.get("compile"):
            preset.pop("sample", None)  # a compiled step has one batch
        if name == "ExtraGradient" and _said(own, DEFAULT_PRESET, name).get("sample") == "fresh":
            preset.pop("brake", None)
        if version > 1 and "lr" in _said(own, DEFAULT_PRESET, name):
            preset.pop("discriminator_lr", None)


def _add(merged: Layer, layer: Layer, version: int) -> Layer:
    presets = merged.get("presets", {})
    for name, preset in presets.items():
        unset, said = layer.keys() & RUN_KEYS, _said(layer, name)
        if version > 1 and name != DEFAULT_PRESET:
            unset |= _contradicted(layer, name, merged.get("auto", False))
            said = _said(layer, DEFAULT_PRESET, name)
        if name == "ConsensusOpt" and said.keys() & WEIGHTS:
            unset |= WEIGHTS - said.keys()
        if layer.get("auto") and not merged.get("auto") and name in WITH_AUTO:
            unset |= preset.keys() - RUN_KEYS
        presets[name] = {key: x for key, x in preset.items() if key not in unset}
    perseus, has_auto = _said(layer, PERSEUS), layer.get("auto", merged.get("auto"))
    has_base = presets.get(PERSEUS, {}).get("base", "a base" if has_auto else "plain") != "plain"
    if (
        version > 1
        and has_base
        and (perseus.keys() & PERSEUS_ALONE or perseus.get("base") == "plain")
    ):
        presets[PERSEUS] = {**_of_the_run(presets.get(PERSEUS, {})), "base": "plain"}
        merged["presets"] = presets
    return joined([merged, layer])


def _contradicted(layer: Layer, name: str, auto: bool) -> set[str]:
    """The keys of an earlier preset that this layer replaces, or leaves without a meaning."""
    presets = layer.get("presets", {})
    unset = set(presets.get(DEFAULT_PRESET, ()))
    if name in OWN_BASE:  # it has nothing else from the default preset
        return unset & {*RUN_KEYS}
    if auto and name in WITH_AUTO:  # nor has this
        unset &= {*RUN_KEYS}
    unset -= {"base"} if name == PERSEUS else set()
    own = presets.get(name, {})
    base = own.get("base") or ("base" in unset and presets[DEFAULT_PRESET]["base"])
    if base:
        unset |= BASE_KEYS - BASE_ARGUMENTS[base_name(str(base))]
    # A constant chooses the method that does not adapt.
    return unset | SEARCH if "lipschitz" in layer.get("optimizer", {}) else unset


def _said(layer: Layer, *presets: str) -> Layer:
    """What a layer sets in these presets and in ``optimizer``."""
    found = [*(layer.get("presets", {}).get(x, {}) for x in presets), layer.get("optimizer", {})]
    return {key: x for key, x in joined(found).items() if x is not None}


def _of_the_run(preset: Layer) -> Layer:
    return {key: x for key, x in preset.items() if key in RUN_KEYS}
