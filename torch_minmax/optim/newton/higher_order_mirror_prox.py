"""Mirror Prox with a higher-order implicit step."""

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from ...errors import check_count
from ...groups import Params
from ...numerics.taylor_model import Step, TaylorModel, norm
from ...oracle.game import Game
from .search import SearchingMethod


class HigherOrderMirrorProx(SearchingMethod):
    """Mirror Prox at order ``p``, in Euclidean geometry. One step is::

        ẑ solves the variational inequality of  γ Taylor(ẑ; z) + ẑ − z,
            with  p! / (32 L ‖ẑ − z‖^(p−1)) <= γ <= p! / (16 L ‖ẑ − z‖^(p−1))
        z ← P(z − γ F(ẑ))

    The parameters hold ``z``, and ``iterate("average")`` is the γ-weighted average of the ``ẑ``,
    whose gap falls as ``T^(−(p+1)/2)`` on a monotone game. A step costs two gradients and the
    subproblem's products.

    The search for ``γ`` aims at ``p! / (24 L ‖ẑ − z‖^(p−1))``, as the paper's does at order 2. It
    is a bracketed search on one variable there, and at order 3 or with constraints ``γ`` and
    ``ẑ`` are found together by Newton's method. The Taylor model has degree ``p − 1``, as in the
    paper's proof; its equation 12 prints ``p``. At order 1, ``γ = 1 / (16 L)``: the paper's
    Lemma 4.1 fails for any smaller ``γ``, as a constant field shows.

    Args:
        params: one or more groups for each player; see ``players``.
        order: 1, 2 or 3.
        lipschitz: ``L``, the Lipschitz constant of the field's derivative of order ``p − 1``.
            Without it, ``γ`` is found by backtracking, and ``z`` moves to ``ẑ`` itself whenever
            that halves the residual.
        horizon: ``T``, the number of steps planned, at order 2 with ``lipschitz``. It gives
            Algorithm 2, which takes ``γ = T^(3/2) / L`` whenever that is below the upper bound on
            ``γ``, for one more subproblem a step. Without it, ``γ`` has no cap, as in Algorithm 1.
        options: ``lr``, ``subproblem_tol``, ``max_products`` and ``dense_limit``.

    Bullins and Lai (2022), *Higher-order methods for convex-concave min-max optimization and
    monotone variational inequalities*, Algorithms 1 to 3.
    """

    def __init__(
        self,
        params: Params,
        order: int,
        lipschitz: float | None = None,
        *,
        horizon: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(params, {"order": order, "lipschitz": lipschitz}, **options)
        if horizon is not None:
            check_count("horizon", horizon)
            if order != 2 or lipschitz is None:
                raise ValueError("horizon is for order 2 with lipschitz: give both, or drop it")
            self._add_settings(horizon=horizon)

    def _advance(self, game: Game, start: Tensor) -> Tensor:
        order, lipschitz = self._setting("order"), self._setting("lipschitz")
        centre = self._model(game, game.domain.project(start), derivatives=order > 1)
        if lipschitz is None:
            trial = self._search(game, centre)
        else:
            step = self._capped_step(game, centre, lipschitz)
            if step is None:
                weight = (16 if order == 1 else 24) * lipschitz / math.factorial(order)  # γ = 1 / σ
                step = self._subproblem(game, centre, order).solve(weight, self._tolerance())
            self._report(step, step.meets(1 / 4))  # which keeps γ between its bounds
            trial = self._trial(game, step, 1.0)
        self._memory(game.layout).add_to_average(trial.point, trial.step_size)
        return trial.point if trial.restart else game.domain.project(centre.point - trial.push)

    def _capped_step(self, game: Game, centre: TaylorModel, lipschitz: float) -> Step | None:
        """The step at Algorithm 2's ``γ₊``, if there is one and ``γ₊ < 1 / (8 L ‖ẑ − z‖)``."""
        horizon = self._setting("horizon")
        if horizon is None:
            return None
        shift = lipschitz / horizon**1.5  # 1 / γ₊
        solver = self._subproblem(game, centre.pulled(shift, centre.point), 2)
        # The solvers need a positive weight. This one is lost in rounding beside the shift.
        step = solver.solve(centre.epsilon * lipschitz, self._tolerance())
        return replace(step, shift=shift) if 8 * lipschitz * norm(step.move) < shift else None
