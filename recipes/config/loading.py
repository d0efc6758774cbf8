"""From a name or a file, and overrides, to a typed config."""

import difflib
from collections.abc import Collection, Sequence
from dataclasses import asdict, fields, is_dataclass
from enum import Enum
from pathlib import Path, PurePath
from typing import Any, get_type_hints

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torch_minmax.methods import match_name

from ..errors import checking_input
from ..migrations import upgrade
from . import arguments, script_settings
from .catalogue import SCRIPTS, shipped
from .reading import parse, read_mapping, refuse_placeholders
from .schema import FORMAT_VERSION, RUN_KEYS, SCHEMAS, Choice, Config, GanConfig, Keys


@checking_input()
def load(
    source: str | Path,
    overrides: Sequence[str] = (),
    settings: Any = None,
    own_optimizers: Collection[str] = (),
) -> Any:
    """``source`` is a shipped config's name or a file. Overrides are ``key=value`` in order.

    A script may add a dataclass of ``settings``, and the names of optimisers that it builds itself.
    """
    layers = _layers(path := _locate(source))
    schema = script_settings.schema(recipe := _recipe(layers, source), settings)
    after_ours = len(layers) if path in shipped().values() else len(layers) - 1
    layers.insert(after_ours, plain(script_settings.own_defaults(recipe, settings)))
    layers += [_override(text, schema) for text in overrides]
    config = _merged(layers, schema, _recipe(layers, source), own_optimizers)
    script_settings.check(config, settings)
    return config


@checking_input()
def load_saved(folder: Path) -> Any:
    """A run's config, which may hold settings and optimisers that only its script knows."""
    *_, saved = layers = _layers(folder / "config.yaml")
    recipe, choice = _recipe(layers, folder), saved.get("optimizer")
    names = str(choice.get("name")).split(",") if isinstance(choice, dict) else []
    return _merged(layers, script_settings.open_schema(recipe, saved), recipe, names)


def dump(config: Config) -> str:
    """YAML that loads as the same config, whatever later becomes of the shipped ones."""
    return OmegaConf.to_yaml(plain(config))


def plain(value: Any) -> Any:
    """As YAML holds it."""
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [*map(plain, value)]
    if isinstance(value, Enum):
        return value.name
    return str(value) if isinstance(value, PurePath) else value


def _locate(source: str | Path) -> Path:
    path = Path(source)
    if path.is_file():
        return path
    if path.suffix or len(path.parts) > 1:
        raise ValueError(f"there is no config file {source}: check the path, or run 'list'")
    return shipped()[match_name("config", str(source), [*shipped()])]


def _layers(path: Path) -> list[Keys]:
    """A file's contents, after those of the shipped configs that it extends."""
    data = read_mapping(path)
    version = data.pop("format_version", FORMAT_VERSION)
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"the config has format version {version} but this release reads up to version "
            f"{FORMAT_VERSION}: upgrade torch_minmax"
        )
    if "extends" not in data:
        return [upgrade(data, version)]
    parent = match_name("config to extend", str(data.pop("extends")), [*shipped()])
    return [*_layers(shipped()[parent]), data]


def _recipe(layers: list[Keys], source: str | Path) -> str:
    names = [match_name("recipe", str(x["recipe"]), [*SCHEMAS]) for x in layers if "recipe" in x]
    if len({SCRIPTS.get(name, name) for name in names}) != 1:
        raise ValueError(f"{source} needs exactly one recipe: add 'extends: mixture' or the like")
    return names[-1]


def _override(text: str, schema: type[Config]) -> Keys:
    key, equals, typed = text.partition("=")
    if not equals or not key:
        raise ValueError(f"the override {text!r} has no '=': write it as key=value")
    refuse_placeholders(typed, source := f"the override {key}")
    kind = get_type_hints(schema).get(key)
    is_text = kind is str or (kind == str | None and typed != "null")
    nested: Any = typed if is_text else parse(f"value: {typed}".encode(), source)["value"]
    for part in reversed(key.split(".")):
        nested = {part: nested}
    return nested


def _merged(layers: list[Keys], schema: type[Config], recipe: str, own: Collection[str]) -> Any:
    for layer in layers:
        _check_keys(layer, schema)
        _name_optimizers(layer, own)
    try:
        merged = OmegaConf.merge(OmegaConf.structured(schema), *layers)
        merged.merge_with({"recipe": recipe, "format_version": FORMAT_VERSION})
        config: Any = OmegaConf.to_object(merged)
        config.check()
        if isinstance(config, GanConfig):
            config.optimizer = Choice({"name": "ConsensusOpt"} | (config.optimizer or {}))
            _resolve_presets(config, layers)
    except (OmegaConfBaseException, TypeError) as error:
        key, problem = getattr(error, "full_key", None), str(error).splitlines()[0]
        raise ValueError(f"{key or 'a key'} has the wrong type ({problem}): correct it") from None
    return config


def _resolve_presets(config: GanConfig, layers: list[Keys]) -> None:
    """A preset keeps a key of the run only where it differs from the config's own."""
    for layer in layers:  # as their types have been checked
        for key in layer.keys() & RUN_KEYS:
            layer[key] = getattr(config, key)
    found = arguments.presets(config.optimizer.name.split(","), layers, config.auto)
    config.presets = {
        name: {
            k: plain(x) for k, x in each.items() if k not in RUN_KEYS or x != vars(config).get(k)
        }
        for name, each in found.items()
    }


def _check_keys(layer: Keys, schema: type[Config]) -> None:
    known = [each.name for each in fields(schema)]
    for key in (str(key) for key in layer if key not in known):
        is_argument = any(key in arguments.of_method(name) for name in arguments.OPTIMIZERS)
        close = [f"optimizer.{key}"] * is_argument + difflib.get_close_matches(key.lower(), known)
        advice = f"did you mean {close[0]!r}?" if close else f"use {', '.join(known)}"
        raise ValueError(f"unknown config key {key!r}: {advice}")


def _name_optimizers(layer: Keys, own: Collection[str]) -> None:
    """Spell them as their classes are."""

    def proper(name: Any) -> str:
        return name if name in own else match_name("optimiser", str(name), arguments.OPTIMIZERS)

    if "optimizer" in layer and not isinstance(layer["optimizer"], dict):
        layer["optimizer"] = {"name": layer["optimizer"]}
    if "name" in layer.get("optimizer", ()):
        given = layer["optimizer"]["name"]
        names = given if isinstance(given, list) and given else str(given).split(",")
        layer["optimizer"]["name"] = ",".join(dict.fromkeys(proper(str(x)) for x in names))
    if "presets" in layer:
        presets = layer["presets"]
        if not isinstance(presets, dict) or not all(isinstance(x, dict) for x in presets.values()):
            raise ValueError(f"presets is {presets!r}: give each optimiser 'key: value' lines")
        layer["presets"] = {proper(name): each for name, each in presets.items()}
