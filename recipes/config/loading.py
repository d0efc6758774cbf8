"""From a name or a file, and overrides, to a typed config."""

import difflib
from collections.abc import Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torch_minmax.methods import match_name

from ..errors import checking_input
from .catalogue import shipped
from .reading import parse, read_mapping
from .schema import FORMAT_VERSION, RUN_KEYS, SCHEMAS, Choice, Config, GanConfig, Preset
from .settings import ARGUMENTS, DEFAULT_PRESET

OPTIMIZERS = [*ARGUMENTS]
_RIVALS = {"gamma": "ratio", "ratio": "gamma"}


@checking_input()
def load(source: str | Path, overrides: Sequence[str] = ()) -> Config:
    """``source`` is a shipped config's name or a file. Overrides are ``key=value`` in order."""
    path = _locate(source)
    layers = [*_layers(path), *map(_override, overrides)]
    own = len(layers) - len(overrides) - (path not in shipped().values())
    given = [str(layer.pop("recipe")) for layer in layers if "recipe" in layer]
    recipes = [match_name("recipe", name, [*SCHEMAS]) for name in given]
    if len({SCHEMAS[name] for name in recipes}) != 1:
        raise ValueError(f"{source} needs exactly one recipe: add 'extends: mixture' or the like")
    recipe = recipes[-1]
    merged = OmegaConf.structured(SCHEMAS[recipe](recipe=recipe))
    try:
        for layer in layers:
            layer = _normalised(layer, SCHEMAS[recipe])
            _make_way(merged, layer)
            merged.merge_with(layer)
        config = OmegaConf.to_object(merged)
    except (OmegaConfBaseException, TypeError) as error:
        key, problem = getattr(error, "full_key", None), str(error).splitlines()[0]
        raise ValueError(f"{key or 'a key'} has the wrong type ({problem}): correct it") from None
    assert isinstance(config, Config)
    if isinstance(config, GanConfig) and _means_consensus(config, layers[own:]):
        config.optimizer.name = "ConsensusOpt"
    config.check()
    return config


def dump(config: Config) -> str:
    """YAML that loads as the same config, whatever later becomes of the shipped ones."""
    data = asdict(config)
    for settings in [data.get("optimizer", {}), *data.get("presets", {}).values()]:
        for key in [key for key, value in settings.items() if value is None]:
            del settings[key]
    return yaml.safe_dump(data, sort_keys=False)


def _make_way(merged: Any, layer: dict[str, Any]) -> None:
    """Unset what earlier layers' presets would otherwise hold against this layer.

    So ``r1=0`` reaches every optimiser, and ``optimizer.gamma=1`` replaces a preset's ``ratio``.
    """
    presets = layer.get("presets") if isinstance(layer.get("presets"), dict) else {}
    for name, preset in merged.get("presets", {}).items():
        given = {**layer.get("optimizer", {}), **presets.get(name, {})}  # type: ignore[union-attr]
        for key in layer.keys() & RUN_KEYS:
            preset[key] = None
        for key, rival in _RIVALS.items():
            if name == "ConsensusOpt" and given.get(key) is not None:
                preset[rival] = None


def _means_consensus(config: GanConfig, own: list[dict[str, Any]]) -> bool:
    """Whether a shipped config chose OptimisticSOAP, and the user's layers set up ConsensusOpt.

    Commands such as ``cifar10 optimizer.gamma=0`` name no optimiser, and must keep their meaning.
    """
    keys = {key for each in own for key in (*each.get("optimizer", ()), *each.get("presets", ()))}
    theirs = {
        "ConsensusOpt",
        "gamma",
        "ratio",
        "every",
        "sample",
        "base",
        "alpha",
        "momentum",
        "lookahead",
    }
    return config.optimizer.name == "OptimisticSOAP" and "name" not in keys and bool(keys & theirs)


def _locate(source: str | Path) -> Path:
    path = Path(source)
    if path.is_file():
        return path
    if path.suffix or len(path.parts) > 1:
        raise ValueError(f"there is no config file {source}: check the path, or run 'list'")
    return shipped()[match_name("config", str(source), [*shipped()])]


def _layers(path: Path) -> list[dict[str, Any]]:
    """A file's contents, after those of the shipped configs that it extends."""
    data = read_mapping(path)
    if "extends" not in data:
        return [data]
    parent = match_name("config to extend", str(data.pop("extends")), [*shipped()])
    return [*_layers(shipped()[parent]), data]


def _override(text: str) -> dict[str, Any]:
    key, equals, value = text.partition("=")
    if not equals or not key:
        raise ValueError(f"the override {text!r} has no '=': write it as key=value")
    nested: Any = (
        value if key == "data" and "${" not in value else parse(value, f"the override {key}")
    )
    for part in reversed(key.split(".")):
        nested = {part: nested}
    return nested


def _normalised(layer: dict[str, Any], schema: type[Config]) -> dict[str, Any]:
    """Check the keys, and give optimisers their proper names."""
    if str(layer.get("format_version", FORMAT_VERSION)) != str(FORMAT_VERSION):
        raise ValueError(
            f"the config has format version {layer['format_version']} but this release reads "
            f"version {FORMAT_VERSION}: upgrade torch_minmax"
        )
    _check_keys(layer, schema, "")
    if "optimizer" in layer:
        choice = layer["optimizer"]
        choice = dict(choice) if isinstance(choice, dict) else {"name": choice}
        _check_keys(choice, Choice, "optimizer.")
        if "name" in choice:
            given = choice["name"]
            names = given if isinstance(given, list) and given else str(given).split(",")
            proper = (match_name("optimiser", str(name), OPTIMIZERS) for name in names)
            choice["name"] = ",".join(dict.fromkeys(proper))
        layer["optimizer"] = choice
    if isinstance(layer.get("presets"), dict):
        for name, settings in layer["presets"].items():
            _check_keys(settings, Preset, f"presets.{name}.")
        layer["presets"] = {
            match_name("preset", str(name), [*OPTIMIZERS, DEFAULT_PRESET]): settings
            for name, settings in layer["presets"].items()
        }
    return layer


def _check_keys(given: Any, schema: type[Any], prefix: str) -> None:
    if not isinstance(given, dict):
        raise ValueError(f"{prefix.rstrip('.')} is {given!r}: give it 'key: value' lines")
    known = [each.name for each in fields(schema)]
    nested = [f"optimizer.{each.name}" for each in fields(Choice)] if "optimizer" in known else []
    for key in map(str, given):
        if key not in known:
            close = [name for name in nested if name.endswith(f".{key}")]
            close += difflib.get_close_matches(key.lower(), known, n=1)
            advice = f"did you mean {prefix + close[0]!r}?" if close else f"use {', '.join(known)}"
            raise ValueError(f"unknown config key {prefix + key!r}: {advice}")
