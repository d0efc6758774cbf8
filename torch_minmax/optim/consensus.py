"""Consensus optimisation."""

from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..errors import check_choice, check_count, check_number
from ..groups import Group, Params
from .core import automatic, balance, noise
from .core.adapter import Base
from .core.brake import Brake, check_settings
from .core.optimizer import MinMaxOptimizer, Needs
from .core.schedule import Schedule
from .core.step import Step

_WEIGHTS = ("gamma", "ratio", "damping")
# With ``ratio``, the key in ``state`` and ``stats`` of a running geometric mean of ‖ξ‖ / ‖Jᵀξ‖.
_GAMMA_PER_RATIO = "gamma_per_ratio"
_STEERING = 0.1  # the weight of each corrected step in that mean
_UNDER_NOISE = 0.25  # what is left of the damping, since a strong one stalls a noisy GAN
_MOST_RATIOS = 16  # no correction is larger than this many times ``ratio``


class ConsensusOpt(MinMaxOptimizer):
    """``z ← z − lr (ξ + gamma Jᵀξ)``: descent-ascent, damped by descent on ``‖ξ‖² / 2``.

    A correction costs two more gradients. With ``gamma`` large enough the method converges linearly
    wherever HGD does. ``stats["correction_ratio"]`` is ``‖gamma Jᵀξ‖ / ‖ξ‖``.

    A good ``gamma`` depends on the size of the losses and the networks. Two settings replace it:

    - With ``damping``, the correction is ``damping Jᵀ M ξ``, where ``M ξ`` is the base's own step.
      Over SGD that is ``gamma = damping · lr``. The correction is cut to the length of ``ξ``, as
      ``M`` measures lengths. Under noise it takes the last step's ``ξ`` and a quarter of the
      weight, since it would otherwise stall a GAN. ``stats["agreement"]`` is a running cosine
      between successive fields: a size below ``noise_below`` counts as noise, one that is 0.25
      higher does not, and between them the two are blended.
    - With ``ratio``, ``gamma`` is steered so that ``correction_ratio`` stays near it, and never
      above 16 times it. ``gamma`` is then ``ratio`` times a running geometric mean of
      ``‖ξ‖ / ‖Jᵀξ‖``, which is ``stats["gamma_per_ratio"]``.

    The theorems are for a fixed ``gamma``.

    Args:
        params: one or more groups for each player; see ``players``.
        lr: the step size.
        gamma: the weight of ``Jᵀξ``. Groups may set their own.
        base: a ``torch.optim`` class, or a ``functools.partial`` of one, to apply the direction.
        every: correct only steps 0, ``every``, …, by ``every`` times as much. The steps between
            them cost one gradient. Steps on which no player rests are counted by themselves, so a
            critic's extra steps cannot take their corrections. The theorems are for 1.
        sample: ``"fresh"`` gives the unbiased two-minibatch estimate, as in ``HGD``.
        ratio: in place of ``gamma``, the correction's size as a share of ``‖ξ‖``, such as 0.3.
            Groups may set their own.
        damping: in place of ``gamma``, a weight with no units, such as 1. Groups may set their own.
        brake: as in ``ExtraGradient``. The change in the field is ``Jᵀ M ξ``, which costs one more
            product beside ``gamma`` or ``ratio``.
        floor: as in ``ExtraGradient``.
        settle_after: as in ``ExtraGradient``.
        rebalance: as in ``ExtraGradient``. With ``noisy_every``, it acts only under noise.
        noise_below: the agreement that still counts as noise, or None for 0.2. Raise it if the
            discriminator wins outright at a large batch.
        noisy_every: with ``damping`` or ``brake``, it replaces ``every`` while the game is noisy.
            To find that out, one step in 16 waits for the device.

    Mescheder, Nowozin and Geiger (2017), *The Numerics of GANs*; analysed in Lai (2020),
    *Convergence in Min-Max Optimization*, section 4.7.
    """

    _takes_constraints = False
    _group_settings = ("lr", *_WEIGHTS)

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
        damping: float | None = None,
        brake: float | None = None,
        floor: float | None = None,
        settle_after: int | None = None,
        rebalance: float | None = None,
        noise_below: float | None = None,
        noisy_every: int | None = None,
        clip_norm: float | None = None,
        check_finite: bool = True,
        undo: bool = True,
        distributed: bool = True,
        process_group: Any = None,
    ) -> None:
        if sum(weight is not None for weight in (gamma, ratio, damping)) != 1:
            raise ValueError(
                "give ConsensusOpt either gamma or ratio or damping, such as damping=1, or let "
                "ConsensusOpt.auto(G, D) choose"
            )
        settings = {"lr": lr, "gamma": gamma, "every": every, "sample": sample}
        settings |= {"ratio": ratio, "damping": damping, "brake": brake, "floor": floor}
        settings |= {"settle_after": settle_after, "rebalance": rebalance}
        settings |= {"noise_below": noise_below, "noisy_every": noisy_every}
        switches = clip_norm, check_finite, undo, distributed, process_group
        super().__init__(params, settings, base, *switches)

    @classmethod
    def auto(cls, *players: Any, **overrides: Any) -> "ConsensusOpt":
        """One with every setting chosen: ``ConsensusOpt.auto(G, D)``.

        It is as ``ExtraGradient.auto``, with momentum 0.5 and ``damping=2, brake=0.5,
        noise_below=0.45, noisy_every=4``, and no ``floor``. A ``gamma`` or a ``ratio`` replaces the
        damping.
        """
        has_weight = any(overrides.get(name) is not None for name in _WEIGHTS)
        chosen = {"damping": None if has_weight else 2.0, "brake": 0.5, **automatic.BRAKED}
        chosen |= {"noise_below": 0.45, "noisy_every": 4}
        chosen["floor"] = None  # a second derivative does not see a kink, so none closes the brake
        return automatic.build(cls, players, 0.5, chosen, overrides)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_choice("sample", group["sample"], ("same", "fresh"))
        check_count("every", group["every"])
        check_settings(group)
        noise.check_settings(group)
        groups = group, *self.param_groups
        given = [name for name in _WEIGHTS if any(x.get(name) is not None for x in groups)]
        name, *others = given or ["gamma"]
        if others:
            raise ValueError(f"the groups have both {name} and {others[0]}: set only one of them")
        check_number(name, group.get(name), read_device=False)

    def _schedule(self) -> Schedule:
        return Schedule(self.state, self._stats, noise.every(self.param_groups, self.state))

    def _needs(self) -> Needs:
        fresh = self._setting("sample") == "fresh"
        return Needs(jacobian=True, repeats=fresh, skips=self._schedule().skips())

    @property
    def _uses_metric(self) -> bool:
        return self._setting("damping") is not None or self._setting("brake") is not None

    def _direction(self, step: Step) -> Tensor:
        game = step.game
        schedule, needs = self._schedule(), self._needs()
        if not schedule.is_due(game):
            field = game.evaluate().value
            game.first_field = field.clone() if self._uses_metric else game.first_field
            self._stats.update(self.state.get("steering", {}))
            return schedule.uncorrected(field)
        if self._uses_metric:
            field, product = _in_metric(step, fresh=needs.repeats)
        else:
            field, product = game.field_and_hamiltonian_gradient(fresh=needs.repeats)
        if self._setting("ratio") is not None:
            weight = self._steered(game.field_norm / vector_norm(product))
            game.layout.scale_(product, "ratio").mul_(weight)
        elif self._setting("gamma") is not None:
            game.layout.scale_(product, "gamma")
        return schedule.corrected(game, field, product)

    def _steered(self, now: Tensor) -> Tensor:
        """``gamma`` for each unit of ``ratio``, from this step's ``‖ξ‖ / ‖Jᵀξ‖``."""
        # Zero stands for no estimate yet. A field or a correction of zero gives no new one.
        before = self.state.get("steering", {}).get(_GAMMA_PER_RATIO, torch.zeros_like(now)).to(now)
        mean = torch.where(before > 0, before * (now / before) ** _STEERING, now)
        mean = torch.where(mean.isfinite() & (mean > 0), mean, before)
        self._stats[_GAMMA_PER_RATIO] = mean
        return mean.fmin(_MOST_RATIOS * now)

    def _descend(self, step: Step, direction: Tensor) -> None:
        game, brake, schedule = step.game, Brake(step), self._schedule()
        is_calm = step.setting("noisy_every") and not noise.is_noisy(step.state)
        start = game.position() if step.setting("rebalance") and not is_calm else None
        step.descend(direction, brake.factor)
        if start is not None:
            balance.decay(step, start, brake.factor)
        # Only now is anything remembered, since a backward() may lead to no step.
        schedule.advance(game)
        if self._uses_metric:
            assert game.first_field is not None
            if step.setting("brake") and "field_change" in step.stats:
                change = torch.as_tensor(step.stats["field_change"])
                brake.adjust(change, game.first_field, schedule.every)
            noise.remember(step, game.first_field)
        brake.count()
        if _GAMMA_PER_RATIO in step.stats:
            step.state["steering"] = {_GAMMA_PER_RATIO: step.stats[_GAMMA_PER_RATIO]}


def _in_metric(step: Step, fresh: bool) -> tuple[Tensor, Tensor]:
    """``ξ``, and ``damping Jᵀ M ξ`` or else ``Jᵀξ``. It measures the change for the brake."""
    game, is_damped = step.game, step.setting("damping") is not None
    other = game.evaluate().value if fresh else None
    here = game.evaluate(derivatives=True, fresh=fresh)
    game.first_field = field = here.value if other is None else (other + here.value) / 2
    metric = step.metric(steady=True)
    now = metric.transposed(field)
    if other is None:
        last = metric.transposed(step.memory.get("field", field))
        share = noise.measure(step, now, last)
        along, weight = last.lerp_(now, share), _UNDER_NOISE + (1 - _UNDER_NOISE) * share
    else:
        along, weight = metric.transposed(other), now.new_ones(())
    change = here.transposed(metric.apply(along).mul_(Brake(step).factor), last=is_damped)
    game.finite.require("a second derivative", change)
    size, change_size = vector_norm(now), metric.norm(change)
    step.stats["field_change"] = (change_size / size).nan_to_num_()
    if not is_damped:
        return field, here.transposed(field if other is None else other, last=True)
    # The correction is cut to the length of the field.
    damping = game.layout.per_group("damping")
    length = metric.norm(damping * change) if torch.is_tensor(damping) else damping * change_size
    every = noise.every(step.groups, step.state)
    weight = (size / (every * length)).nan_to_num_(0.0).minimum(weight)
    return field, change.mul_(damping * weight)
