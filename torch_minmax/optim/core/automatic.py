"""What ``auto`` chooses for every method: the base, its settings and its rate."""

from functools import partial
from typing import Any

from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.optim import SGD, Adam, AdamW, RMSprop

from ...groups import Group, players
from ..optimistic_soap import OptimisticSOAP

# A saved state names its base's class, so the first must stay the default.
_RATES = {OptimisticSOAP: 6e-3, Adam: 2e-3, AdamW: 2e-3, RMSprop: 1e-3, SGD: 0.1}


def build(kind: Any, members: tuple[Any, ...], momentum: float, settings: dict[str, Any]) -> Any:
    """``settings`` are the method's choices, with the user's overrides already in their place."""
    groups, given = as_groups(members), settings.get("base", OptimisticSOAP)
    base = partial(SGD if given is None else given) if given is None or callable(given) else given
    family = getattr(base, "func", None)
    if family not in _RATES:
        raise TypeError(
            f"auto has no rule for the base {getattr(family, '__name__', given)!r}: give SGD, "
            "Adam, AdamW, RMSprop or OptimisticSOAP, or a functools.partial of one, or else call "
            f"{kind.__name__}(players(G, D), lr=..., base=...) with settings of your own"
        )
    own: dict[str, Any] = {"betas": (momentum, 0.99)}
    if family in (SGD, RMSprop):
        own = {"momentum": momentum}
    elif family is OptimisticSOAP:
        own |= {"optimism": 0.0, "anneal_after": None}
        own["rotate_positions"] = not opponent_has_batch_norm(groups)
    # torch's momentum sums the gradients, where a first beta averages them.
    rate = _RATES[family] * (1 - own.get("momentum", 0))
    base = partial(family, *base.args, **{**own, **base.keywords})
    built = kind(groups, **{"lr": rate, **settings, "base": base})
    if family is not OptimisticSOAP:
        _refuse_16_bits(built.param_groups, family)
    return built


def as_groups(members: tuple[Any, ...]) -> list[Group]:
    if len(members) == 1 and isinstance(members[0], list | tuple):
        members = tuple(members[0]) if all(isinstance(x, dict) for x in members[0]) else members
    if members and all(isinstance(member, dict) for member in members):
        return list(members)
    if len(members) < 2 or any(isinstance(member, int | float) for member in members):
        raise TypeError(
            f"auto got {'one player only' if len(members) < 2 else 'a number as a player'}: give "
            "one argument for each player, and settings by name, as in auto(G, D, lr=1e-3)"
        )
    return players(*members)


def _refuse_16_bits(groups: list[Group], base: type) -> None:
    if any(p.dtype.itemsize < 4 for group in groups for p in group["params"]):
        raise TypeError(
            f"{base.__name__} would round auto's short steps away in 16-bit weights: leave base "
            "out, or keep the weights in float32 and use torch.autocast"
        )


def opponent_has_batch_norm(groups: list[Group]) -> bool:
    """Whether a player other than the first does. It shows only if that was given as a module."""
    others = (group.get("params") for group in groups if group.get("player") != 0)
    modules = nn.ModuleList(getattr(params, "module", nn.Identity()) for params in others)
    return any(isinstance(x, _BatchNorm) for x in modules.modules())
