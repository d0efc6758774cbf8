"""Perseus: dual extrapolation with a regularised Taylor model in place of the gradient step.

Lin and Jordan (2023), *Perseus: A Simple and Optimal High-Order Method for Variational
Inequalities*, Algorithm 1.
"""

import inspect
import math
from abc import ABCMeta
from typing import Any

from torch import Tensor

from ...groups import Params
from ...numerics.taylor_model import Step, norm
from ...oracle.game import Game
from ..core.bases import Base
from . import over_base
from .perseus_search import PerseusSearch


class Perseus(PerseusSearch):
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
        super().__init__(params, {"order": order, "lipschitz": lipschitz, **adaptive}, **options)

    def _advance(self, game: Game, start: Tensor) -> Tensor:
        order, lipschitz = self._setting("order"), self._setting("lipschitz")
        memory = self._memory(game.layout)
        # x₀ + s is kept relative to the parameters, so that edits to them carry over.
        offset = memory.get("offset", 0.0)
        dual = start + offset
        centre = self._model(game, game.domain.project(dual), derivatives=order > 1)
        if lipschitz is None:
            trial = self._adaptive_trial(game, centre)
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


def _passes_inexact_test(game: Game, step: Step, order: int) -> bool:
    """Condition 7, ``sup ⟨F_v(x), x − u⟩ <= L/p! ‖x − v‖^(p+1)``, up to rounding.

    The supremum needs a bounded set of known shape. Otherwise the residual's norm is held to
    ``L/p! ‖x − v‖^p``. Either is ``1 / (5p)`` of the regulariser.
    """
    fraction = 1 / (5 * order)
    gap = math.inf if step.value is None else game.domain.gap(step.point, step.value)
    if math.isinf(gap):
        return step.meets(fraction)
    return step.meets(0) or gap <= fraction * step.shift * norm(step.move) ** 2


class SecondOrderPerseus(Perseus, metaclass=ABCMeta):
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
        options: with a base, ``lr`` and ``max_products=2``. Without, those of ``Perseus``.

    >>> import torch
    >>> from torch_minmax import players
    >>> x, y = torch.ones((), requires_grad=True), torch.ones((), requires_grad=True)
    >>> opt = SecondOrderPerseus(players(x, y))
    >>> for _ in range(10):
    ...     _ = opt.step(lambda: x * y)
    >>> opt.stats["field_norm"] < 1e-6
    True
    """

    def __new__(cls, *arguments: Any, base: Base | None = None, **options: Any) -> Any:
        """The two forms share no state or settings, so the one with a base is another class."""
        if base is None:
            return super().__new__(cls)
        if cls is not SecondOrderPerseus:
            raise TypeError(f"{cls.__name__} takes no base: only SecondOrderPerseus itself does")
        if options.pop("lipschitz", None) is not None or any(x is not None for x in arguments[1:]):
            raise ValueError("lipschitz is for the paper's method: leave it out, or the base")
        if "lr" not in options:
            raise TypeError("with a base, SecondOrderPerseus needs its rate: pass lr=...")
        return over_base.SecondOrderPerseus(*arguments[:1], base=base, **options)

    def __init__(
        self,
        params: Params,
        lipschitz: float | None = None,
        *,
        base: Base | None = None,
        **options: Any,
    ) -> None:
        super().__init__(params, 2, lipschitz, **options)

    __new__.__signature__ = inspect.signature(__init__)  # type: ignore[attr-defined]


SecondOrderPerseus.register(over_base.SecondOrderPerseus)  # for isinstance
