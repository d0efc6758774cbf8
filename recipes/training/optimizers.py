"""From a config's optimiser settings to an optimiser."""

from functools import partial
from typing import Any

from torch import nn

from torch_minmax import Lookahead, players
from torch_minmax.errors import check_number
from torch_minmax.methods import METHODS, match_name

from ..config.settings import BASE_KEYS, BASES, IN_TURNS
from .alternating import Alternating


def build(
    name: str, settings: dict[str, Any], generator: nn.Module, discriminator: nn.Module
) -> Any:
    settings, groups = dict(settings), players(generator, discriminator)
    for key in ("lr", "discriminator_lr"):
        check_number(key, settings.get(key, 0))
    if "discriminator_lr" in settings:
        groups[1]["lr"] = settings.pop("discriminator_lr")
    period = settings.pop("lookahead", None)
    base = match_name("base", settings.pop("base", "plain"), [*BASES])
    options = {key: settings.pop(key) for key in BASE_KEYS & settings.keys()}
    if len(options.get("betas", (0, 0))) != 2:
        raise ValueError("betas needs two numbers: write optimizer.betas=[0.5,0.999]")
    if "betas" in options:
        options["betas"] = tuple(options["betas"])
    if options.get("anneal_after") == 0:
        options["anneal_after"] = None
    if base != "plain":
        settings["base"] = partial(BASES[base][0], **options)
    kind: Any = Alternating if name in IN_TURNS else METHODS[name]
    optimizer = kind(groups, **settings)
    return optimizer if period is None else Lookahead(optimizer, period)
