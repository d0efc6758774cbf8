"""Perseus: dual extrapolation with a regularised Taylor model in place of the gradient step.

Lin and Jordan (2023), *Perseus: A Simple and Optimal High-Order Method for Variational
Inequalities*, Algorithm 1.
"""

import math
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from ...errors import check_count, check_number
from ...groups import Group, Params
from ...numerics import taylor_model
from ...numerics.taylor_model import TaylorModel, norm
from ...oracle.game import Game
from ..core import automatic, metric, noise
from ..core.adapter import Base
from ..core.brake import check_settings
from ..core.extrapolation import extrapolate, lead
from ..core.optimizer import MinMaxOptimizer, Needs
from ..core.step import Step
from .search import SearchingMethod
from .trial_step import newton_probe


class Perseus(SearchingMethod):
    """Perseus at order ``p``. One step is::

        v = P(x₀ + s)
        x solves the variational inequality of  Taylor(x; v) + 5L/(p−1)! ‖x − v‖^(p−1) (x − v)
        λ = p! / ((10p + 2) L ‖x − v‖^(p−1))
        s ← s − λ F(x)

    The parameters hold ``x``; ``iterate("average")`` and ``iterate("best")`` are the paper's
    other outputs. On a monotone game the average's gap falls as ``T^(−(p+1)/2)``. A step costs
    three gradients and the subproblem's products. Once ``F(x)`` is down to rounding, the method
    restarts at ``x`` rather than multiply that rounding by ``λ``.

    Args:
        params: one or more groups for each player; see ``players``.
        order: 1, 2 or 3. The Taylor model has degree ``order − 1``.
        lipschitz: ``L``, the Lipschitz constant of the field's derivative of that degree. Without
            it, the regulariser is found by backtracking, and the method restarts whenever the
            residual has halved. The average and the best then date from the last restart.
        precondition: without ``lipschitz``, work in RMSprop's metric with this decay, such as 0.9.
        max_step_size: without ``lipschitz``, a cap on ``λ``. With noisy losses it plays the part
            of a learning rate.
        options: ``lr``, ``subproblem_tol``, ``max_products`` and ``dense_limit``.
    """

    def __init__(
        self,
        params: Params,
        order: int,
        lipschitz: float | None = None,
        *,
        precondition: float | None = None,
        max_step_size: float | None = None,
        **options: Any,
    ) -> None:
        adaptive = {"precondition": precondition, "max_step_size": max_step_size}
        for name in (name for name in adaptive if adaptive[name] is not None):
            check_number(name, adaptive[name], positive=True)
            if lipschitz is not None:
                raise ValueError(f"{name} is for the adaptive method: leave lipschitz out")
        if precondition is not None and precondition >= 1:
            raise ValueError(f"precondition is {precondition}: give a decay below 1, such as 0.9")
        super().__init__(params, {"order": order, "lipschitz": lipschitz, **adaptive}, **options)

    def _check_group(self, group: Group) -> None:
        if group.get("constraint") is not None and group["precondition"]:
            raise ValueError("a constraint needs the Euclidean metric: leave precondition out")

    def _advance(self, game: Game, start: Tensor) -> Tensor:
        order, lipschitz = self._setting("order"), self._setting("lipschitz")
        memory = self._memory(game.layout)
        # x₀ + s is kept relative to the parameters, so that edits to them carry over.
        offset = memory.get("offset", 0.0)
        dual = start + offset
        centre = self._model(game, game.domain.project(dual), derivatives=order > 1)
        if lipschitz is None:
            damping = 1 / (self._setting("max_step_size") or math.inf)
            trial = self._search(game, centre, self._scales(game, centre), damping)
            if trial.restart:
                memory.update(average=None, total_weight=None, best_score=None)
        else:
            weight = 5 * lipschitz / math.factorial(order - 1)
            step = self._subproblem(game, centre, order).solve(weight, self._tolerance())
            self._report(step, _passes_inexact_test(game, step, order))
            trial = self._trial(game, step, 5 * order / (10 * order + 2))
        dual = trial.point if trial.restart else dual - trial.push
        memory.update(offset=self._scaled(game, offset, dual - trial.point))
        memory.add_to_average(trial.point, trial.step_size)
        if trial.score <= memory.get("best_score", math.inf):
            memory.update(best=trial.point, best_score=trial.score)
        return trial.point

    def _scales(self, game: Game, centre: TaylorModel) -> Tensor | None:
        """One for each entry. Their squares are RMSprop's factors."""
        decay = self._setting("precondition")
        if decay is None:
            return None
        square = centre.value.square()
        square = square.lerp(self._memory(game.layout).get("square", square), decay)
        self._memory(game.layout).update(square=square)
        return (square.sqrt() + 1e-8).rsqrt()


def _passes_inexact_test(game: Game, step: taylor_model.Step, order: int) -> bool:
    """Condition 7, ``sup ⟨F_v(x), x − u⟩ <= L/p! ‖x − v‖^(p+1)``, up to rounding.

    The supremum needs a bounded set of known shape. Otherwise the residual's norm is held to
    ``L/p! ‖x − v‖^p``. Either is ``1 / (5p)`` of the regulariser.
    """
    fraction = 1 / (5 * order)
    gap = math.inf if step.value is None else game.domain.gap(step.point, step.value)
    if math.isinf(gap):
        return step.meets(fraction)
    return step.meets(0) or gap <= fraction * step.shift * norm(step.move) ** 2


class SecondOrderPerseus(Perseus):
    """``Perseus`` at order 2: a regularised Newton step inside dual extrapolation.

    It uses only Jacobian-vector products on all but tiny problems, so its memory is linear in
    the parameters. Without ``lipschitz`` it needs no tuning on deterministic games.

    **For a GAN or any noisy game, give a** ``base`` **and an** ``lr``. One step is then::

        d₀ = the base's step for the field ξ(z), which is not taken
        d solves (I + K J) d = d₀, as well as max_products products J v allow
        z ← z + the base's step for the field ξ(z + d), on the same batch

    ``J`` is the field's Jacobian, and ``K`` is how the base's step changes with its gradient. For
    SGD, ``K = lr`` and ``d₀ = −lr ξ(z)``. As in ExtraAdam, the base's moments see both gradients.
    The products come from double backward, and the solve waits for the device. With one product,
    a step costs five or six gradients.

    This keeps the paper's outline, a regularised Newton step and then a step with the field found
    there, and departs from it in four ways, so its theorems do not apply. The regulariser is the
    fixed ``1 / lr`` and not ``5L ‖d‖``. The metric and the momentum are the base's. The linear
    system is solved roughly, with no test of accuracy. Each step starts from the last one's end,
    which is the paper's ``v`` and not its ``x``. It takes no constraints.

    Args:
        params: one or more groups for each player; see ``players``.
        lipschitz: without a base, the Lipschitz constant of the field's Jacobian, if it is known.
        base: ``SGD``, ``Adam``, ``AdamW``, ``RMSprop`` or ``OptimisticSOAP``, or a
            ``functools.partial`` of one. Give it momentum for a GAN.
        lr: the base's rate. Without a base, it scales the step and is 1 by default.
        reach: with a base, the trial step's length in steps. It multiplies ``K`` and ``d₀``.
        brake: with a base, as in ``ExtraGradient``. The change in the field is ``J d₀``.
        floor: with a base, as in ``ExtraGradient``.
        settle_after: with a base, as in ``ExtraGradient``.
        rebalance: with a base, as in ``ExtraGradient``.
        noise_below: with a base, as in ``ConsensusOpt``.
        noisy_every: with a base, only one step in this many solves for ``d`` while the game is
            noisy. The others cost one gradient, as with ``ExtraGradient``'s ``every``.
        max_products: with a base, it is 2 by default. This and the next four are ``Perseus``'s.

    >>> import torch
    >>> from torch_minmax import players
    >>> x, y = torch.ones((), requires_grad=True), torch.ones((), requires_grad=True)
    >>> opt = SecondOrderPerseus(players(x, y))
    >>> for _ in range(10):
    ...     _ = opt.step(lambda: x * y)
    >>> opt.stats["field_norm"] < 1e-6
    True
    """

    def __init__(
        self,
        params: Params,
        lipschitz: float | None = None,
        *,
        base: Base | None = None,
        lr: float | None = None,
        reach: float | None = None,
        brake: float | None = None,
        floor: float | None = None,
        settle_after: int | None = None,
        rebalance: float | None = None,
        noise_below: float | None = None,
        noisy_every: int | None = None,
        max_products: int | None = None,
        precondition: float | None = None,
        max_step_size: float | None = None,
        subproblem_tol: float | None = None,
        dense_limit: int | None = None,
        clip_norm: float | None = None,
        check_finite: bool = True,
        undo: bool = True,
        distributed: bool = True,
        process_group: Any = None,
    ) -> None:
        switches: dict[str, Any] = {"clip_norm": clip_norm, "check_finite": check_finite}
        switches |= {"undo": undo, "distributed": distributed, "process_group": process_group}
        papers = {"lipschitz": lipschitz, "subproblem_tol": subproblem_tol}
        papers |= {"precondition": precondition, "max_step_size": max_step_size}
        given: dict[str, Any] = {"lr": lr, "max_products": max_products, "dense_limit": dense_limit}
        given = {name: x for name, x in (given | papers).items() if x is not None}
        over_base = {"reach": reach, "brake": brake, "floor": floor, "settle_after": settle_after}
        over_base |= {"rebalance": rebalance, "noise_below": noise_below}
        over_base |= {"noisy_every": noisy_every}
        if base is None and (used := [name for name, x in over_base.items() if x is not None]):
            raise ValueError(
                f"settings such as {used[0]} need a base: use SecondOrderPerseus.auto(G, D)"
            )
        if base is None:
            super().__init__(params, 2, **given, **switches)
        elif unused := given.keys() - {"lr", "max_products"}:
            raise ValueError(f"{min(unused)} is for the paper's method: leave it out, or the base")
        elif lr is None:
            raise TypeError("with a base, SecondOrderPerseus needs its rate: pass lr=...")
        else:  # it shares no state or settings with the paper's method
            settings = {"max_products": 2, **given, **over_base}
            MinMaxOptimizer.__init__(self, params, settings, base, **switches)

    @classmethod
    def auto(cls, *players: Any, **overrides: Any) -> "SecondOrderPerseus":
        """One with every setting chosen: ``SecondOrderPerseus.auto(G, D)``.

        It is as ``ExtraGradient.auto``, with ``max_products=1, noise_below=0.45, noisy_every=4``
        in place of ``every``.
        """
        chosen = {"reach": 4.0, "brake": 1.5, "max_products": 1, **automatic.BRAKED}
        chosen |= {"noise_below": 0.45, "noisy_every": 4}
        return automatic.build(cls, players, 0.7, chosen, overrides)

    @property
    def _takes_base(self) -> bool:  # type: ignore[override]
        return self._bases.default is not None

    def _check_base(self, base: Optimizer) -> None:
        metric.check_base(base, "SecondOrderPerseus", "or use ExtraGradient")

    def _check_group(self, group: Group) -> None:
        if not self._takes_base:
            return super()._check_group(group)
        check_count("max_products", group["max_products"])
        check_settings(group)
        noise.check_settings(group)
        if group.get("constraint") is not None:
            raise ValueError(
                "with a base, SecondOrderPerseus has no valid form with a constraint: "
                "use ExtraGradient"
            )

    def _needs(self) -> Needs:
        every = noise.every(self.param_groups, self.state)
        return super()._needs()._replace(lead=lead(self.param_groups, self.state, every))

    def _iterate(self, step: Step) -> None:
        if self._takes_base:
            extrapolate(step, newton_probe, noise.every(step.groups, step.state))
        else:
            super()._iterate(step)
