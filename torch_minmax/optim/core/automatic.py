"""What ``auto`` chooses for every method: the base, its settings and its rate."""

import inspect
from collections.abc import Iterator
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.parameter import is_lazy
from torch.optim import SGD, Adam, AdamW, RMSprop

from ...groups import Group, player_of, players
from ..optimistic_soap import OptimisticSOAP

Settings = dict[str, Any]

# A saved state names its base's class, so the first must stay the default.
_RATES = {OptimisticSOAP: 6e-3, Adam: 2e-3, AdamW: 2e-3, RMSprop: 1e-3, SGD: 0.1}
_FOR_EACH_PLAYER = ("lr", "weight_decay")
# What the three methods with a brake share.
BRAKED = {"floor": 0.5, "settle_after": 1000, "rebalance": 0.5}


def build(
    kind: Any, members: tuple[Any, ...], momentum: float, chosen: Settings, overrides: Settings
) -> Any:
    """``chosen`` are the method's choices and ``overrides`` the user's, for it or for its base."""
    base = _as_partial(kind, overrides.get("base", OptimisticSOAP))
    groups, overrides = _dealt(_as_groups(members), overrides)
    if base.func is SGD:  # its steps keep the gradients' size, so these do not suit it
        chosen = _among(chosen, chosen.keys() - {"floor", "rebalance", "eps"})
    of_base = inspect.signature(base.func).parameters.keys() - inspect.signature(kind).parameters
    own = _base_settings(base.func, momentum, groups) | _among(chosen, of_base) | base.keywords
    own |= _among(overrides, of_base)
    # torch's momentum sums the gradients, where a first beta averages them.
    settings = {"lr": _RATES[base.func] * (1 - own.get("momentum", 0)), **chosen, **overrides}
    settings = _among(settings, settings.keys() - of_base)
    built = kind(groups, **{**settings, "base": partial(base, **own)})
    if base.func is not OptimisticSOAP:
        _refuse_16_bits(built.param_groups, base.func)
    return built


def _among(settings: Settings, names: set[str]) -> Settings:
    return {name: x for name, x in settings.items() if name in names}


def _as_partial(kind: type, given: Any) -> Any:
    base = partial(given or SGD) if given is None or callable(given) else given
    if (family := getattr(base, "func", None)) not in _RATES:
        raise TypeError(
            f"auto has no rule for the base {getattr(family, '__name__', given)!r}: give SGD, "
            "Adam, AdamW, RMSprop or OptimisticSOAP, or a functools.partial of one, or else call "
            f"{kind.__name__}(players(G, D), lr=..., base=...) with settings of your own"
        )
    return base


def _base_settings(family: type, momentum: float, groups: list[Group]) -> Settings:
    if family in (SGD, RMSprop):
        return {"momentum": momentum}
    soap = {"optimism": 0.0, "anneal_after": None, "rotate_positions": not _normalises(groups)}
    return {"betas": (momentum, 0.99), **(soap if family is OptimisticSOAP else {})}


def _normalises(groups: list[Group]) -> bool:
    """Whether an opponent of the first player normalises a layer, as with batch norm.

    With its kernels' positions rotated, such a discriminator wins, and any other learns faster.
    """
    opponents = (x.get("params") for x in groups if player_of(x))
    for params in (x for x in opponents if isinstance(x, list)):
        tensors = (x[1] if isinstance(x, tuple) else x for x in params)
        shapes = [p.shape for p in tensors if isinstance(p, Tensor) and not is_lazy(p)]
        triples = zip(shapes, shapes[1:], shapes[2:], strict=False)
        if any(len(weight) > 1 and gain == shift == weight[:1] for weight, gain, shift in triples):
            return True
        layers = getattr(params, "module", nn.Identity()).modules()
        if any(isinstance(x, _BatchNorm) and not x.affine for x in layers):  # it has no parameters
            return True
    return False


def _as_groups(members: tuple[Any, ...]) -> list[Group]:
    if len(members) == 1 and isinstance(members[0], list | tuple):
        members = tuple(members[0]) if all(isinstance(x, dict) for x in members[0]) else members
    if members and all(isinstance(member, dict) for member in members):
        return [_with_list(member) for member in members]
    if len(members) < 2 or any(isinstance(member, int | float) for member in members):
        raise TypeError(
            f"auto got {'one player only' if len(members) < 2 else 'a number as a player'}: give "
            "one argument for each player, and settings by name, as in auto(G, D, lr=1e-3)"
        )
    return players(*members)


def _with_list(group: Group) -> Group:
    """An iterator could be read only once."""
    params = group.get("params")
    return {**group, "params": list(params)} if isinstance(params, Iterator | tuple) else group


def _dealt(groups: list[Group], settings: Settings) -> tuple[list[Group], Settings]:
    """A setting with a value for each player goes to their groups. The first's is the default."""
    owners = [*map(player_of, groups)]
    lists = {k: x for k in _FOR_EACH_PLAYER if isinstance(x := settings.get(k), list | tuple)}
    for name, values in lists.items():
        if set(range(len(values))) != set(owners):
            raise ValueError(
                f"{name} is {values!r}: give one value, or one for each of the "
                f"{len(set(owners))} players"
            )
    dealt = [{k: x[i] for k, x in lists.items()} | y for i, y in zip(owners, groups, strict=True)]
    return dealt, settings | {name: values[0] for name, values in lists.items()}


def _refuse_16_bits(groups: list[Group], base: type) -> None:
    if any(p.dtype.itemsize < 4 for group in groups for p in group["params"]):
        raise TypeError(
            f"{base.__name__} would round auto's short steps away in 16-bit weights: leave base "
            "out, or keep the weights in float32 and use torch.autocast"
        )
