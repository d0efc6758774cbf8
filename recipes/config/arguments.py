"""Which settings each optimiser and each base takes."""

from dataclasses import asdict
from functools import partial
from typing import Any

from torch import optim

from torch_minmax import OptimisticSOAP
from torch_minmax.methods import match_name

from ..training.soap import SOAP
from .schema import RUN_KEYS, Settings

DEFAULT_PRESET = "default"
# These give each player an optimiser of the same name, whose default rate this is.
OWN_BASE = {"OptimisticSOAP": 4e-3, "Adam": 1e-3}
IN_TURNS = ("Alternating", *OWN_BASE)
PERSEUS = "SecondOrderPerseus"
WITH_AUTO = ("HGD", "ConsensusOpt", "ExtraGradient", PERSEUS)

# Each base, and the settings that a config may give it.
BASES: dict[str, tuple[Any, set[str]]] = {
    "plain": (None, set()),
    "SGD": (partial(optim.SGD, fused=True), {"momentum"}),
    "Adam": (partial(optim.Adam, fused=True), {"betas"}),
    "AdamW": (partial(optim.AdamW, fused=True), {"betas"}),
    "RMSprop": (partial(optim.RMSprop, foreach=True), {"alpha", "momentum"}),
    "OptimisticSOAP": (
        OptimisticSOAP,
        {"betas", "optimism", "memory", "anneal_after", "rotate_positions"},
    ),
    "SOAP": (SOAP, {"betas"}),
}
BASE_ARGUMENTS = {name: arguments for name, (_, arguments) in BASES.items()}
BASE_KEYS = set[str]().union(*BASE_ARGUMENTS.values())

_OVER_BASE = {"base", "lookahead", *BASE_KEYS}
SUBPROBLEM = {"max_products", "subproblem_tol"}
_NEWTON = {"lr", *SUBPROBLEM}
SEARCH = {"precondition", "max_step_size"}
_BRAKE = {"brake", "floor", "settle_after", "rebalance"}
_NOISE = {"noise_below", "noisy_every"}
ZERO_IS_NONE = {*_BRAKE, "noisy_every"}
_BALL = {"order", "lipschitz", "radius"}
# For each optimiser, the settings that it needs, and the others that it takes.
ARGUMENTS: dict[str, tuple[set[str], set[str]]] = {
    "GDA": ({"lr"}, _OVER_BASE),
    "HGD": ({"lr"}, {"sample", "noise_below", "settle_after", *_OVER_BASE}),
    "ConsensusOpt": (
        {"lr", "gamma"},
        {"ratio", "damping", "every", "sample", *_BRAKE, *_NOISE, *_OVER_BASE},
    ),
    "ExtraGradient": ({"lr"}, {"sample", "every", "reach", *_BRAKE, *_OVER_BASE}),
    "SecondOrderPerseus": (set(), {"lipschitz", *SEARCH, *_NEWTON}),
    "OptimisticGradient": ({"lr"}, _OVER_BASE),
    "SymplecticGradient": ({"lr"}, {"gamma", "every", "align", *_OVER_BASE}),
    "CompetitiveGradient": ({"lr"}, {*SUBPROBLEM, *_OVER_BASE}),
    "SignedHGD": ({"lr"}, {"rule", "max_products", *_OVER_BASE}),
    "DualExtrapolation": ({"lr"}, set()),
    "MirrorProx": ({"lr"}, set()),
    "Perseus": ({"order"}, {"lipschitz", *SEARCH, *_NEWTON}),
    "RestartedPerseus": (
        {"order", "lipschitz"},
        {"restart", "modulus", "diameter", *SEARCH, *_NEWTON},
    ),
    "HigherOrderMirrorProx": ({"order"}, {"lipschitz", *_NEWTON}),
    "RestartedMirrorProx": ({"modulus", *_BALL}, _NEWTON),
    "CubicNewton": (set(), {"gamma", "modulus", *_NEWTON}),
    "HybridNewton": ({"modulus", "field_lipschitz", *_BALL}, {"jacobian_lipschitz", *_NEWTON}),
    "GradientNormNewton": ({"tol", "field_lipschitz", *_BALL}, {"jacobian_lipschitz", *_NEWTON}),
    "Alternating": ({"lr"}, {"base", *BASE_KEYS}),
    **{name: (set(), {"lr", *BASE_KEYS}) for name in OWN_BASE},
}
PERSEUS_OVER_BASE = {"lr", "base"}, {"max_products", "reach", *_BRAKE, *_NOISE, *_OVER_BASE}
PERSEUS_ALONE = {"lipschitz", "subproblem_tol", *SEARCH}  # only its form with no base takes these
WEIGHTS = {"gamma", "ratio", "damping"}  # ConsensusOpt takes one of them


def given(settings: Settings | None) -> dict[str, Any]:
    """The optimiser's arguments that are set."""
    found = asdict(settings or Settings())
    return {key: x for key, x in found.items() if x is not None and key not in RUN_KEYS}


def base_name(base: str) -> str:
    return match_name("base", base, [*BASES])
