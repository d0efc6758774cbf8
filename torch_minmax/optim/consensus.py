"""Consensus optimisation."""

from typing import Any

import torch
from torch import Tensor

from ..errors import check_choice, check_number
from ..groups import Group, Params
from ..oracle.game import Game
from .core.bases import Base
from .core.corrected import CorrectedMethod

# With ``ratio``, the key in ``state`` and ``stats`` of a running geometric mean of ‖ξ‖ / ‖Jᵀξ‖.
_GAMMA_PER_RATIO = "gamma_per_ratio"
_STEERING = 0.1  # the weight of each corrected step in that mean


class ConsensusOpt(CorrectedMethod):
    """``z ← z − lr (ξ + gamma Jᵀξ)``: descent-ascent, damped by descent on ``‖ξ‖² / 2``.

    A correction costs two more gradients. With ``gamma`` large enough the method converges linearly
    wherever HGD does. ``stats["correction_ratio"]`` is ``‖gamma Jᵀξ‖ / ‖ξ‖``.

    A good ``gamma`` depends on the size of the losses and the networks. Give ``ratio`` instead, and
    ``gamma`` is steered so that ``correction_ratio`` stays near it: it is ``ratio`` times a running
    geometric mean of ``‖ξ‖ / ‖Jᵀξ‖``, which is ``stats["gamma_per_ratio"]``. The theorems are for a
    fixed ``gamma``.

    Args:
        params: one or more groups for each player; see ``players``.
        lr: the step size.
        gamma: the weight of ``Jᵀξ``. Groups may set their own.
        base: a ``torch.optim`` class, or a ``functools.partial`` of one, to apply the direction.
        every: correct only steps 0, ``every``, …, by ``every`` times as much. The steps between
            them cost one gradient. The theorems are for 1.
        sample: ``"fresh"`` gives the unbiased two-minibatch estimate, as in ``HGD``.
        ratio: in place of ``gamma``, the correction's size as a share of ``‖ξ‖``, such as 0.3.
            Groups may set their own.

    Mescheder, Nowozin and Geiger (2017), *The Numerics of GANs*; analysed in Lai (2020),
    *Convergence in Min-Max Optimization*, section 4.7.
    """

    _group_settings = ("lr", "gamma", "ratio")

    def __init__(
        self,
        params: Params,
        lr: float,
        gamma: float | None = None,
        base: Base | None = None,
        every: int = 1,
        *,
        sample: str = "same",
        ratio: float | None = None,
        **switches: Any,
    ) -> None:
        check_choice("sample", sample, ("same", "fresh"))
        if (gamma is None) == (ratio is None):
            raise ValueError("give ConsensusOpt either gamma or ratio, such as ratio=0.3, not both")
        settings = {"lr": lr, "gamma": gamma, "every": every, "sample": sample}
        if ratio is None:  # then it has no key, which older distributed checkpoints would lack
            check_number("gamma", gamma)
        else:
            check_number("ratio", ratio)
            settings["ratio"] = ratio
        super().__init__(params, settings, base, **switches)

    def _field_and_correction(self, game: Game) -> tuple[Tensor, Tensor]:
        return game.field_and_hamiltonian_gradient(fresh=self._setting("sample") == "fresh")

    def _weighted(self, game: Game, correction: Tensor) -> Tensor:
        if not _is_steered(self.param_groups):
            return super()._weighted(game, correction)
        now = game.field_norm / torch.linalg.vector_norm(correction)
        # Zero stands for no estimate yet. A field or a correction of zero gives no new one.
        before = self.state.get("steering", {}).get(_GAMMA_PER_RATIO, torch.zeros_like(now)).to(now)
        mean = torch.where(before > 0, before * (now / before) ** _STEERING, now)
        mean = torch.where(mean.isfinite() & (mean > 0), mean, before)
        self._stats[_GAMMA_PER_RATIO] = mean
        return game.layout.scale_(correction, "ratio").mul_(mean)

    def _descend(self, game: Game, direction: Tensor) -> None:
        super()._descend(game, direction)
        if _GAMMA_PER_RATIO in self._stats:  # only now, since a backward() may lead to no step
            self.state["steering"] = {_GAMMA_PER_RATIO: self._stats[_GAMMA_PER_RATIO]}

    def add_param_group(self, param_group: Group) -> None:
        if isinstance(param_group, dict):
            _is_steered([*self.param_groups, {**self.defaults, **param_group}])
        super().add_param_group(param_group)


def _is_steered(groups: list[Group]) -> bool:
    steered = any(group.get("ratio") is not None for group in groups)
    if steered and any(group["gamma"] is not None for group in groups):
        raise ValueError("the groups have both gamma and ratio: set only the one that you passed")
    return steered
