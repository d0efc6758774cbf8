"""The extragradient method."""

from typing import Any

from torch import Tensor

from ..errors import check_choice, check_count
from ..groups import Group, Params
from .core import automatic
from .core.adapter import Base
from .core.brake import check_settings
from .core.extrapolation import Trial, extrapolate, lead
from .core.optimizer import MinMaxOptimizer, Needs
from .core.step import Step


class ExtraGradient(MinMaxOptimizer):
    """``z ← P(z − lr ξ(P(z − lr ξ(z))))``: step from here with the field of one step ahead.

    It costs two gradients, and converges on monotone games if ``lr < 1 / L``.

    Args:
        params: one or more groups for each player; see ``players``.
        lr: the step size.
        base: a ``torch.optim`` class, or a ``functools.partial`` of one. It takes both half
            steps and updates its state in each, so ``base=Adam`` is ExtraAdam.
        every: only steps 0, ``every``, … call the closure at ``z``. The others cost one gradient,
            since they take the last step again as their trial step (Popov, 1980). Their losses,
            ``stats`` and buffers come from that trial point.
        sample: ``"same"`` replays the closure's random draws in the second call, and
            ``"fresh"`` lets it draw anew.
        reach: the trial step's length, in steps. A longer one damps rotation more, which makes up
            for a base's momentum.
        brake: shorten the steps whenever the trial step changes the field by more than this share
            of it, as measured in the base's metric. ``stats["brake"]`` is the factor on ``lr``.
            It starts at 0.02, and rises by at most 5% a step, up to 1.
        floor: no tensor's brake falls below this share of its gradient's size over that size's
            peak. ``stats["brake"]`` is then the tensors' mean.
        settle_after: at a later step ``t``, the rate is lower by ``√(settle_after / t)``. That is
            part of ``stats["brake"]``.
        rebalance: the decoupled weight decay that player 1's matrices get once it starts to win,
            which shows in ``‖ξ₀‖ / ‖ξ₁‖`` growing. ``stats["decay"]`` is the amount in use.

    Korpelevich (1976); ExtraAdam is from Gidel et al. (2019), *A Variational Inequality
    Perspective on Generative Adversarial Nets*.
    """

    def __init__(
        self,
        params: Params,
        lr: float,
        base: Base | None = None,
        every: int = 1,
        *,
        sample: str = "same",
        reach: float | None = None,
        brake: float | None = None,
        floor: float | None = None,
        settle_after: int | None = None,
        rebalance: float | None = None,
        clip_norm: float | None = None,
        check_finite: bool = True,
        undo: bool = True,
        distributed: bool = True,
        process_group: Any = None,
    ) -> None:
        switches = clip_norm, check_finite, undo, distributed, process_group
        settings = {"lr": lr, "sample": sample, "reach": reach, "brake": brake}
        settings |= {"every": every, "floor": floor, "settle_after": settle_after}
        settings |= {"rebalance": rebalance}
        super().__init__(params, settings, base, *switches)

    @classmethod
    def auto(cls, *players: Any, **overrides: Any) -> "ExtraGradient":
        """One with every setting chosen: ``ExtraGradient.auto(G, D)``.

        The base is ``OptimisticSOAP`` with momentum 0.7, and it has ``every=4, reach=4, brake=1.5,
        floor=0.5, settle_after=1000, rebalance=0.5``.

        Args:
            players: what ``players`` takes, or its result.
            overrides: arguments of the constructor or of the base, in place of these choices.
                ``lr`` and ``weight_decay`` may have a value for each player.
        """
        chosen = {"every": 4, "reach": 4.0, "brake": 1.5, **automatic.BRAKED}
        return automatic.build(cls, players, 0.7, chosen, overrides)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_choice("sample", group["sample"], ("same", "fresh"))
        check_count("every", group["every"])
        check_settings(group)
        if group.get("brake") is not None and group["sample"] == "fresh":
            raise ValueError(
                "the brake would take the noise between two batches for the step's doing: "
                "pass brake=None with sample='fresh'"
            )

    def _needs(self) -> Needs:
        return Needs(repeats=True, lead=lead(self.param_groups, self.state, self._setting("every")))

    def _iterate(self, step: Step) -> None:
        extrapolate(step, _probe, step.setting("every"))


def _probe(step: Step, take_trial: Trial) -> tuple[Tensor, Tensor | None]:
    game, is_braked = step.game, step.setting("brake") is not None
    here = step.allowed(game.evaluate().value)
    take_trial(here.clone() if is_braked else here)
    game.release()  # the weights alone now hold the trial point
    if not is_braked:
        del here  # to free its memory
        return step.allowed(game.evaluate(fresh=step.setting("sample") == "fresh").value), None
    ahead, metric = step.allowed(game.evaluate().value), step.metric()
    size = metric.norm(here)
    return ahead, metric.norm(here.sub_(ahead)) / size
