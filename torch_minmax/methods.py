"""The optimisers by name, for ``solve`` and for configs."""

import difflib

from .optim.competitive import CompetitiveGradient
from .optim.consensus import ConsensusOpt
from .optim.core.optimizer import MinMaxOptimizer
from .optim.dual_extrapolation import DualExtrapolation
from .optim.extragradient import ExtraGradient
from .optim.gda import GDA
from .optim.hgd import HGD
from .optim.mirror_prox import MirrorProx
from .optim.newton.cubic_newton import CubicNewton
from .optim.newton.gradient_norm import GradientNormNewton
from .optim.newton.higher_order_mirror_prox import HigherOrderMirrorProx
from .optim.newton.hybrid_newton import HybridNewton
from .optim.newton.perseus import Perseus, SecondOrderPerseus
from .optim.newton.restarted_mirror_prox import RestartedMirrorProx
from .optim.newton.restarted_perseus import RestartedPerseus
from .optim.optimistic import OptimisticGradient
from .optim.signed_hgd import SignedHGD
from .optim.symplectic import SymplecticGradient

METHODS: dict[str, type[MinMaxOptimizer]] = {
    method.__name__: method
    for method in (
        GDA,
        HGD,
        ConsensusOpt,
        ExtraGradient,
        SecondOrderPerseus,
        OptimisticGradient,
        SymplecticGradient,
        CompetitiveGradient,
        SignedHGD,
        DualExtrapolation,
        MirrorProx,
        Perseus,
        RestartedPerseus,
        HigherOrderMirrorProx,
        RestartedMirrorProx,
        CubicNewton,
        HybridNewton,
        GradientNormNewton,
    )
}


def match_name(what: str, name: str, names: list[str]) -> str:
    """The one of ``names`` that ``name`` means, ignoring case, hyphens and underscores."""

    def fold(text: str) -> str:
        return text.strip().lower().replace("_", "").replace("-", "")

    known = {fold(each): each for each in names}
    if fold(name) in known:
        return known[fold(name)]
    close = difflib.get_close_matches(fold(name), known, n=1)
    advice = f"did you mean {known[close[0]]!r}?" if close else f"choose one of {', '.join(names)}"
    raise ValueError(f"unknown {what} {name!r}: {advice}")
