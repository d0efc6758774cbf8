"""From a name or a file, and overrides, to a typed config."""

import difflib
import warnings
from collections.abc import Collection, Sequence
from dataclasses import asdict, fields, is_dataclass
from enum import Enum
from pathlib import Path, PurePath
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torch_minmax.methods import match_name

from ..errors import checking_input
from . import auto_settings, script_settings
from .arguments import ARGUMENTS, DEFAULT_PRESET, ZERO_IS_NONE
from .catalogue import SCRIPTS, shipped
from .merging import Layer, joined, merge
from .reading import parse, read_mapping
from .schema import FORMAT_VERSION, RUN_KEYS, SCHEMAS, Choice, Config, GanConfig, Preset
from .settings import chosen

OPTIMIZERS = [*ARGUMENTS]
# In Python, None turns these off. In a config it would leave them to auto, which turns them on.
_OFF = {**dict.fromkeys(ZERO_IS_NONE, 0), "reach": 1}


@checking_input()
def load(
    source: str | Path,
    overrides: Sequence[str] = (),
    settings: Any = None,
    own_optimizers: Collection[str] = (),
) -> Config:
    """``source`` is a shipped config's name or a file. Overrides are ``key=value`` in order.

    A script may add a dataclass of ``settings``, and the names of optimisers that it builds itself.
    """
    path = _locate(source)
    texts = {"data", *script_settings.texts(settings)}
    ours, own = _layers(path), [_override(x, texts) for x in overrides]
    first_rule = auto_settings.lacks_choices(ours[-1])
    if path not in shipped().values():
        own.insert(0, ours.pop())
    recipe, version = _recipe([*ours, *own], source), _version(joined(own))
    schema = script_settings.schema(recipe, settings)
    own.insert(0, plain(script_settings.own_defaults(recipe, settings)))
    ours, own = ([_normalised(x, schema, own_optimizers) for x in each] for each in (ours, own))
    config = _typed(schema, merge(ours, own, version), recipe, version)
    script_settings.check(config, settings)
    if isinstance(config, GanConfig):
        auto_settings.fill(config, first_rule)
    if ours and isinstance(config, GanConfig):
        _warn_of_idle_defaults(config, joined(own))
    return config


@checking_input()
def load_saved(folder: Path) -> Any:
    """A run's config, which may hold settings and optimisers that only its script knows."""
    saved = read_mapping(folder / "config.yaml")
    if "extends" in saved or not isinstance(saved.get("optimizer"), dict):
        return load(folder / "config.yaml")
    recipe, version = _recipe([saved], folder), _version(saved)
    config: Any = _typed(script_settings.open_schema(recipe, saved), saved, recipe, version)
    auto_settings.fill(config, auto_settings.lacks_choices(saved))
    return config


def dump(config: Config) -> str:
    """YAML that loads as the same config, whatever later becomes of the shipped ones."""
    data = plain(config)
    for settings in [data.get("optimizer", {}), *data.get("presets", {}).values()]:
        for key in [key for key, value in settings.items() if value is None]:
            del settings[key]
    return yaml.safe_dump(data, sort_keys=False)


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


def _recipe(layers: list[Layer], source: str | Path) -> str:
    names = [match_name("recipe", str(x["recipe"]), [*SCHEMAS]) for x in layers if "recipe" in x]
    if len({SCRIPTS.get(name, name) for name in names}) != 1:
        raise ValueError(f"{source} needs exactly one recipe: add 'extends: mixture' or the like")
    return names[-1]


def _version(own: Layer) -> int:
    """A config keeps the rules of the format that it names, also when it extends one of ours."""
    version = own.get("format_version", FORMAT_VERSION)
    if str(version) not in map(str, range(1, FORMAT_VERSION + 1)):
        raise ValueError(
            f"the config has format version {version} but this release reads up to version "
            f"{FORMAT_VERSION}: upgrade torch_minmax"
        )
    return int(version)


def _typed(schema: type[Config], keys: Layer, recipe: str, version: int) -> Config:
    try:
        merged = OmegaConf.structured(schema)
        merged.merge_with({**keys, "recipe": recipe, "format_version": version})
        config = OmegaConf.to_object(merged)
    except (OmegaConfBaseException, TypeError) as error:
        key, problem = getattr(error, "full_key", None), str(error).splitlines()[0]
        raise ValueError(f"{key or 'a key'} has the wrong type ({problem}): correct it") from None
    assert isinstance(config, Config)
    config.check()
    return config


def _warn_of_idle_defaults(config: GanConfig, own: Layer) -> None:
    """They may be meant for an optimiser that is not run this time, so they are not refused."""
    for key, value in own.get("presets", {}).get(DEFAULT_PRESET, {}).items():
        if key in RUN_KEYS or value is None:
            continue
        value = getattr(config.presets[DEFAULT_PRESET], key)
        if all(str(x.get(key)).lower() != str(value).lower() for x in chosen(config).values()):
            warnings.warn(
                f"presets.default.{key} has no effect on {config.optimizer.name}: write "
                f"optimizer.{key} if it should",
                stacklevel=2,
            )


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


def _override(text: str, texts: Collection[str]) -> dict[str, Any]:
    """The values of the keys in ``texts`` are taken as typed."""
    key, equals, value = text.partition("=")
    if not equals or not key:
        raise ValueError(f"the override {text!r} has no '=': write it as key=value")
    nested: Any = (
        value if key in texts and "${" not in value else parse(value, f"the override {key}")
    )
    for part in reversed(key.split(".")):
        nested = {part: nested}
    return nested


def _normalised(layer: Layer, schema: type[Config], own_optimizers: Collection[str]) -> Layer:
    """Check the keys, and give optimisers their proper names."""
    _check_keys(layer, schema, "")
    if "optimizer" in layer:
        choice = layer["optimizer"]
        choice = dict(choice) if isinstance(choice, dict) else {"name": choice}
        _check_keys(choice, Choice, "optimizer.")
        if "name" in choice:
            given = choice["name"]
            names = given if isinstance(given, list) and given else str(given).split(",")
            own = [name for name in map(str, names) if name in own_optimizers]
            proper = (match_name("optimiser", str(name), [*OPTIMIZERS, *own]) for name in names)
            choice["name"] = ",".join(dict.fromkeys(proper))
        layer["optimizer"] = choice
    if "presets" in layer:
        if not isinstance(layer["presets"], dict):
            raise ValueError(f"presets is {layer['presets']!r}: give it 'key: value' lines")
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
        if prefix and key in _OFF and given[key] is None:
            raise ValueError(
                f"{prefix}{key} is null, which sets nothing: for none, give {_OFF[key]}"
            )
