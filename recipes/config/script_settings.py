"""A script's own settings: a dataclass whose fields join those of its recipe's config."""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import MISSING, field, fields, is_dataclass, make_dataclass
from functools import cache, partial
from importlib import import_module
from typing import Any, Literal, get_args, get_origin, get_type_hints

from torch_minmax.errors import check_choice
from torch_minmax.methods import match_name

from .catalogue import SCRIPTS
from .schema import SCHEMAS, Config


def shipped(recipe: str) -> Any:
    """The shipped configs set these, so a copy of the script has them beside its own."""
    script = recipe in SCRIPTS and import_module(f"..{SCRIPTS[recipe]}", __package__)
    return getattr(script, "Settings", None)


def defaults(settings: Any) -> dict[str, Any]:
    if settings is None:
        return {}
    if not (isinstance(settings, type) and is_dataclass(settings)):
        raise ValueError(f"settings is {settings!r}: give a class with @dataclass, not an instance")
    if bare := [x.name for x in fields(settings) if x.default is x.default_factory is MISSING]:
        raise ValueError(f"the setting {bare[0]} has no default: give it one in the dataclass")
    if untyped := [
        name
        for name, value in vars(settings).items()
        if isinstance(value, int | float | str) and name[0] != "_"
        if name not in get_type_hints(settings)
    ]:
        raise ValueError(f"the setting {untyped[0]} has no type: write '{untyped[0]}: type = ...'")
    declared: Any = fields(settings)
    return {x.name: x.default_factory() if x.default is MISSING else x.default for x in declared}


def own_defaults(recipe: str, settings: Any) -> dict[str, Any]:
    """Those that the user wrote or changed, and which therefore win over a shipped config."""
    before = defaults(shipped(recipe))
    return {k: x for k, x in defaults(settings).items() if k not in before or before[k] != x}


@cache
def schema(recipe: str, settings: Any) -> type[Config]:
    shared, added = get_type_hints(SCHEMAS[recipe]), {}
    for each in filter(None, (shipped(recipe), settings)):
        for name, value in defaults(each).items():
            kind = get_type_hints(each)[name]
            kind = type(value) if get_origin(kind) is Literal else kind  # check() sees to the rest
            if name not in shared and not hasattr(SCHEMAS[recipe], name):
                added[name] = kind, value
            elif shared.get(name) not in (kind, Any):
                raise ValueError(f"configs already have a {name} of another type: rename yours")
    return _extended(recipe, added)


def open_schema(recipe: str, names: Iterable[str]) -> type[Config]:
    """For a saved config whose script is not at hand. Its settings are taken as they are."""
    own = {name: None for name in names if name not in get_type_hints(SCHEMAS[recipe])}
    return _extended(recipe, {k: (Any, x) for k, x in (own | defaults(shipped(recipe))).items()})


def check(config: Config, settings: Any) -> None:
    """Each class's ``__post_init__`` sees the values of its fields, and may tidy them."""
    theirs = defaults(shipped(config.recipe)).keys() - defaults(settings).keys()
    for each, names in ((shipped(config.recipe), theirs), (settings, defaults(settings))):
        values = {name: getattr(config, name) for name in names}
        for name, value in values.items():
            kind = get_type_hints(each)[name]
            if get_origin(kind) is Literal and isinstance(value, str):
                values[name] = match_name(name, value, [*map(str, get_args(kind))])
            elif get_origin(kind) is Literal:
                check_choice(name, value, get_args(kind))
            elif tuple in (kind, get_origin(kind)):
                values[name] = tuple(value)
        checked = values and each(**values)
        for name in values:
            setattr(config, name, getattr(checked, name))


def _extended(recipe: str, added: dict[str, tuple[Any, Any]]) -> type[Config]:
    declared = [
        (name, kind, field(default_factory=partial(deepcopy, value)))
        for name, (kind, value) in added.items()
    ]
    return make_dataclass(SCHEMAS[recipe].__name__, declared, bases=(SCHEMAS[recipe],))
