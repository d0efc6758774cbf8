"""Consensus optimisation."""

from typing import Any

import torch
from torch import Tensor

from ..errors import check_choice, check_count, check_number
from ..groups import Group, Params
from ..oracle.game import Game
from .core.bases import Base
from .core.optimizer import MinMaxOptimizer, Needs
from .core.schedule import Schedule

# With ``ratio``, the key in ``state`` and ``stats`` of a running geometric mean of ‖ξ‖ / ‖Jᵀξ‖.
_GAMMA_PER_RATIO = "gamma_per_ratio"
_STEERING = 0.1  # the weight of each corrected step in that mean
_MOST_RATIOS = 16  # no correction is larger than this many times ``ratio``


class ConsensusOpt(MinMaxOptimizer):
    """``z ← z − lr (ξ + gamma Jᵀξ)``: descent-ascent, damped by descent on ``‖ξ‖² / 2``.

    A correction costs two more gradients. With ``gamma`` large enough the method converges linearly
    wherever HGD does. ``stats["correction_ratio"]`` is ``‖gamma Jᵀξ‖ / ‖ξ‖``.

    A good ``gamma`` depends on the size of the losses and the networks. Give ``ratio`` instead, and
    ``gamma`` is steered so that ``correction_ratio`` stays near it: it is ``ratio`` times a running
    geometric mean of ``‖ξ‖ / ‖Jᵀξ‖``, which is ``stats["gamma_per_ratio"]``. One step's
    ``correction_ratio`` is at most 16 times ``ratio``. The theorems are for a fixed ``gamma``.

    Args:
        params: one or more groups for each player; see ``players``.
        lr: the step size.
        gamma: the weight of ``Jᵀξ``. Groups may set their own.
        base: a ``torch.optim`` class, or a ``functools.partial`` of one, to apply the direction.
        every: correct only steps 0, ``every``, …, by ``every`` times as much. The steps between
            them cost one gradient. Steps on which no player rests are counted by themselves. The
            theorems are for 1.
        sample: ``"fresh"`` gives the unbiased two-minibatch estimate, as in ``HGD``.
        ratio: in place of ``gamma``, the correction's size as a share of ``‖ξ‖``, such as 0.3.
            Groups may set their own.

    Mescheder, Nowozin and Geiger (2017), *The Numerics of GANs*; analysed in Lai (2020),
    *Convergence in Min-Max Optimization*, section 4.7.
    """

    _takes_constraints = False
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
        clip_norm: float | None = None,
        check_finite: bool = True,
        undo: bool = True,
        distributed: bool = True,
        process_group: Any = None,
    ) -> None:
        if (gamma is None) == (ratio is None):
            raise ValueError("give ConsensusOpt either gamma or ratio, such as ratio=0.3")
        settings = {"lr": lr, "gamma": gamma, "every": every, "sample": sample}
        if ratio is not None:  # or else it has no key, which older distributed checkpoints lack
            settings["ratio"] = ratio
        switches = clip_norm, check_finite, undo, distributed, process_group
        super().__init__(params, settings, base, *switches)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_choice("sample", group["sample"], ("same", "fresh"))
        check_count("every", group["every"])
        weights = {x for each in (group, *self.param_groups) for x in _weights(each)}
        if len(weights) > 1:
            raise ValueError("the groups have both gamma and ratio: set only one of them")
        name = min(weights, default="gamma")
        check_number(name, group.get(name), read_device=False)

    def _schedule(self) -> Schedule:
        return Schedule(self.state, self._stats, self._setting("every"))

    def _needs(self) -> Needs:
        fresh = self._setting("sample") == "fresh"
        return Needs(jacobian=True, repeats=fresh, skips=self._schedule().skips())

    def _direction(self, game: Game) -> Tensor:
        schedule = self._schedule()
        if not schedule.is_due(game):
            return schedule.uncorrected(game.evaluate().value)
        field, product = game.field_and_hamiltonian_gradient(fresh=self._needs().repeats)
        if self._setting("ratio") is None:
            return schedule.corrected(game, field, game.layout.scale_(product, "gamma"))
        weight = self._steered(game.field_norm / torch.linalg.vector_norm(product))
        return schedule.corrected(game, field, game.layout.scale_(product, "ratio").mul_(weight))

    def _steered(self, now: Tensor) -> Tensor:
        """``gamma`` for each unit of ``ratio``, from this step's ``‖ξ‖ / ‖Jᵀξ‖``."""
        # Zero stands for no estimate yet. A field or a correction of zero gives no new one.
        before = self.state.get("steering", {}).get(_GAMMA_PER_RATIO, torch.zeros_like(now)).to(now)
        mean = torch.where(before > 0, before * (now / before) ** _STEERING, now)
        mean = torch.where(mean.isfinite() & (mean > 0), mean, before)
        self._stats[_GAMMA_PER_RATIO] = mean
        return mean.fmin(_MOST_RATIOS * now)

    def _descend(self, game: Game, direction: Tensor) -> None:
        super()._descend(game, direction)
        self._schedule().advance(game)
        if _GAMMA_PER_RATIO in self._stats:  # only now, since a backward() may lead to no step
            self.state["steering"] = {_GAMMA_PER_RATIO: self._stats[_GAMMA_PER_RATIO]}


def _weights(group: Group) -> list[str]:
    return [name for name in ("gamma", "ratio") if group.get(name) is not None]
