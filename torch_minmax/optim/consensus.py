"""Consensus optimisation."""

from torch import Tensor

from ..errors import check_choice, check_number
from ..groups import Params
from ..oracle.game import Game
from .core.base import Base
from .core.direct import DirectMethod


class ConsensusOpt(DirectMethod):
    """``z ← z − lr (ξ + gamma Jᵀξ)``: descent-ascent, damped by descent on ``‖ξ‖² / 2``.

    It costs about three gradients. With ``gamma`` large enough it converges linearly wherever
    HGD does. For GANs, start from ``base=torch.optim.RMSprop`` and ``gamma`` between 0.1 and 1.

    Args:
        params: one or more groups for each player; see ``players``.
        lr: the step size.
        gamma: the weight of ``Jᵀξ``. Groups may set their own.
        base: a ``torch.optim`` class, or a ``functools.partial`` of one, to apply the direction.
        sample: ``"fresh"`` gives the unbiased two-minibatch estimate, as in ``HGD``.

    Mescheder, Nowozin and Geiger (2017), *The Numerics of GANs*; analysed in Lai (2020),
    *Convergence in Min-Max Optimization*, section 4.7.
    """

    _takes_constraints = False
    _group_settings = ("lr", "gamma")

    def __init__(
        self,
        params: Params,
        lr: float,
        gamma: float,
        base: Base | None = None,
        *,
        sample: str = "same",
        **switches: bool,
    ) -> None:
        check_number("gamma", gamma)
        check_choice("sample", sample, ("same", "fresh"))
        super().__init__(params, {"lr": lr, "gamma": gamma, "sample": sample}, base, **switches)

    def _direction(self, game: Game) -> Tensor:
        field, slope = game.field_and_slope(fresh=self._setting("sample") == "fresh")
        return field + game.layout.per_group("gamma") * slope
