"""The whole public interface."""

from .averaging import moving_average
from .constraints import Ball, Box, Simplex
from .critic import LinearCritic
from .errors import GameWarning, NonFiniteError, SubproblemWarning
from .groups import players
from .inspection.check import check_game
from .inspection.spectrum import spectrum
from .logger import TensorBoardLogger
from .matrix import Ellipsoid, Play, fictitious_play, no_regret_play
from .optim.competitive import CompetitiveGradient
from .optim.consensus import ConsensusOpt
from .optim.dual_extrapolation import DualExtrapolation
from .optim.extragradient import ExtraGradient
from .optim.gda import GDA
from .optim.hgd import HGD, hgd_schedule
from .optim.lookahead import Lookahead
from .optim.mirror_prox import MirrorProx
from .optim.newton.cubic_newton import CubicNewton
from .optim.newton.gradient_norm import GradientNormNewton
from .optim.newton.higher_order_mirror_prox import HigherOrderMirrorProx
from .optim.newton.hybrid_newton import HybridNewton
from .optim.newton.perseus import Perseus, SecondOrderPerseus
from .optim.newton.restarted_mirror_prox import RestartedMirrorProx
from .optim.newton.restarted_perseus import RestartedPerseus
from .optim.optimistic import OptimisticGradient
from .optim.optimistic_soap import OptimisticSOAP
from .optim.signed_hgd import SignedHGD
from .optim.symplectic import SymplecticGradient
from .oracle.compiled import compile_losses
from .oracle.constants import constant
from .solving.solver import Solution, solve

__all__ = [
    "GDA",
    "HGD",
    "Ball",
    "Box",
    "CompetitiveGradient",
    "ConsensusOpt",
    "CubicNewton",
    "DualExtrapolation",
    "Ellipsoid",
    "ExtraGradient",
    "GameWarning",
    "GradientNormNewton",
    "HigherOrderMirrorProx",
    "HybridNewton",
    "LinearCritic",
    "Lookahead",
    "MirrorProx",
    "NonFiniteError",
    "OptimisticGradient",
    "OptimisticSOAP",
    "Perseus",
    "Play",
    "RestartedMirrorProx",
    "RestartedPerseus",
    "SecondOrderPerseus",
    "SignedHGD",
    "Simplex",
    "Solution",
    "SubproblemWarning",
    "SymplecticGradient",
    "TensorBoardLogger",
    "check_game",
    "compile_losses",
    "constant",
    "fictitious_play",
    "hgd_schedule",
    "moving_average",
    "no_regret_play",
    "players",
    "solve",
    "spectrum",
]
