"""Consensus optimisation."""

from typing import Any

from torch import Tensor

from ..errors import check_choice
from ..groups import Params
from ..oracle.game import Game
from .core.bases import Base
from .core.corrected import CorrectedMethod


class ConsensusOpt(CorrectedMethod):
    """``z ← z − lr (ξ + gamma Jᵀξ)``: descent-ascent, damped by descent on ``‖ξ‖² / 2``.

    A correction costs two more gradients. With ``gamma`` large enough the method converges linearly
    wherever HGD does. ``stats["correction_ratio"]`` is ``‖gamma Jᵀξ‖ / ‖ξ‖``, to choose it by.

    Args:
        params: one or more groups for each player; see ``players``.
        lr: the step size.
        gamma: the weight of ``Jᵀξ``. Groups may set their own.
        base: a ``torch.optim`` class, or a ``functools.partial`` of one, to apply the direction.
        every: correct only steps 0, ``every``, …, by ``every`` times as much. The steps between
            them cost one gradient. The theorems are for 1.
        sample: ``"fresh"`` gives the unbiased two-minibatch estimate, as in ``HGD``.

    Mescheder, Nowozin and Geiger (2017), *The Numerics of GANs*; analysed in Lai (2020),
    *Convergence in Min-Max Optimization*, section 4.7.
    """

    def __init__(
        self,
        params: Params,
        lr: float,
        gamma: float,
        base: Base | None = None,
        every: int = 1,
        *,
        sample: str = "same",
        **switches: Any,
    ) -> None:
        check_choice("sample", sample, ("same", "fresh"))
        settings = {"lr": lr, "gamma": gamma, "every": every, "sample": sample}
        super().__init__(params, settings, base, **switches)

    def _field_and_correction(self, game: Game) -> tuple[Tensor, Tensor]:
        return game.field_and_hamiltonian_gradient(fresh=self._setting("sample") == "fresh")
