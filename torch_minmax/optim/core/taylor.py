"""Methods that step by solving a regularised Taylor model of the field."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ...errors import (
    NonFiniteDerivative,
    SubproblemWarning,
    check_choice,
    check_count,
    check_number,
)
from ...groups import Params
from ...numerics.model import Model, Step, norm
from ...numerics.shifted import DenseShifted
from ...numerics.subproblem import Subproblem, subproblem
from ...oracle.game import Game
from ...oracle.layout import Layout
from .optimizer import MinMaxOptimizer

# The adaptive search: how far the field may stray from its model, and how the weight moves.
_ACCEPT, _GROW, _MAX_TRIALS, _WEIGHTS = 0.9, 4.0, 40, (1e-60, 1e60)


@dataclass(frozen=True)
class Trial:
    """The point ``x`` that a subproblem gave, and what the outer method should do with it."""

    point: Tensor
    push: Tensor  # step_size · F(x)
    step_size: float  # Perseus's λ, Mirror Prox's γ
    score: float  # smaller is better
    restart: bool  # go on from x itself: it has halved the residual, or F(x) is only rounding


class TaylorMethod(MinMaxOptimizer):
    """A method implements ``_advance``.

    Besides ``distributed`` and ``check_finite``, all of these take:

    - ``lr=1``: scales the step.
    - ``subproblem_tol``: the residual to aim for, relative to the regulariser. The default is
      1e-8 with known constants, and rough without.
    - ``max_products``: the size of the Krylov basis; by default 32 to 512, fewer on larger models.
    - ``dense_limit=64``: up to this many variables, form and factorise the Jacobian instead.
    """

    def __init__(
        self,
        params: Params,
        settings: dict[str, Any],
        *,
        lr: float = 1.0,
        subproblem_tol: float | None = None,
        max_products: int | None = None,
        dense_limit: int = 64,
        **switches: bool,
    ) -> None:
        check_number("lr", lr)
        check_choice("order", settings.get("order", 2), (1, 2, 3))
        check_count("dense_limit", dense_limit, least=0)
        if settings.get("lipschitz") is not None:
            check_number("lipschitz", settings["lipschitz"], positive=True)
        if subproblem_tol is not None:
            check_number("subproblem_tol", subproblem_tol, at_most=1)
        if max_products is not None:
            check_count("max_products", max_products)
        solver = {
            "subproblem_tol": subproblem_tol,
            "max_products": max_products,
            "dense_limit": dense_limit,
        }
        super().__init__(params, {"lr": lr, **settings, **solver}, **switches)

    def _advance(self, game: Game, start: Tensor) -> Tensor:
        """The next iterate at ``lr = 1``."""
        raise NotImplementedError

    def _uses_jacobian(self) -> bool:
        return self.param_groups[0].get("order", 2) > 1

    def _iterate(self, game: Game) -> None:
        start = game.position()
        self._stats["subproblem_solved"] = True
        full = self._advance(game, start)
        scaled = self._scaled(game, start, full)
        game.move(full if scaled is full else game.domain.project(scaled))

    @staticmethod
    def _scaled(game: Game, old: Tensor | float, new: Tensor) -> Tensor:
        rate = game.layout.per_group("lr")
        return new if isinstance(rate, float) and rate == 1 else old + rate * (new - old)

    def _model(self, game: Game, point: Tensor, *, derivatives: bool = False) -> Model:
        return game.model(point, derivatives=derivatives)

    def _subproblem(
        self, game: Game, model: Model, order: int, blocks: Sequence[Tensor] = ()
    ) -> Subproblem:
        limits = {name: self._setting(name) for name in ("dense_limit", "max_products")}
        return subproblem(model, order, game.domain, blocks=blocks, **limits)

    def _tolerance(self, default: float = 1e-8) -> float:
        chosen = self._setting("subproblem_tol")
        return default if chosen is None else chosen

    def _report(self, step: Step, solved: bool) -> None:
        self._stats.update(shift=step.shift, subproblem_residual=step.error)
        if not solved:
            self._stats["subproblem_solved"] = False
            warnings.warn(
                f"{type(self).__name__} did not solve its subproblem: raise max_products, "
                "dense_limit or lipschitz, and check that the closure is smooth and repeatable",
                SubproblemWarning,
                stacklevel=2,
            )

    def _trial(self, game: Game, step: Step, fraction: float) -> Trial:
        """The trial whose step size is ``fraction / σ``."""
        field = self._model(game, step.point).value
        length = norm(step.move)
        step_size = fraction / step.shift if step.shift else 0.0
        self._stats["step_size"] = step_size
        # The step size grows without bound near a solution, and would multiply rounding errors.
        settled = step.shift * length <= 4 * step.noise
        return Trial(step.point, step_size * field, step_size, length, settled)

    def _search(
        self, game: Game, centre: Model, metric: Tensor | None = None, damping: float = 0.0
    ) -> Trial:
        """A trial without a known Lipschitz constant.

        The weight ``M`` of the regulariser grows until the step is an approximate proximal step,
        ``‖F(x) + n + σd‖ <= 0.9 σ‖d‖`` with ``n`` normal to the set, which is all that the outer
        methods need. The step size is then ``1 / σ``. A point that halves the residual of the
        last restart is taken as it is. ``metric`` rescales the variables and ``damping`` is
        added to ``σ``.
        """
        try:
            return self._backtrack(game, centre, self._setting("order"), metric, damping)
        except NonFiniteDerivative:  # as autograd gives for ‖x‖³ at 0. The test suits any model
            return self._backtrack(game, centre, 1, metric, damping)

    def _backtrack(
        self, game: Game, centre: Model, order: int, metric: Tensor | None, damping: float
    ) -> Trial:
        memory, scale = self._memory(game.layout), 1.0 if metric is None else metric
        here = game.domain.residual(centre.point, centre.value)
        weight, record = memory.get("regulariser", 1.0), memory.get("record", here)
        model = centre if metric is None else centre.scaled(metric)
        if damping and order > 1:
            model = model.pulled(damping, model.point)
        solver = self._subproblem(game, model, order)
        # A factorisation is exact for any σ, and this search needs σ only roughly.
        tolerance = self._tolerance(1.0 if isinstance(solver, DenseShifted) else 0.25)
        for _ in range(_MAX_TRIALS):
            step = solver.solve(weight if order > 1 else weight + damping, tolerance)
            shift = step.shift + (damping if order > 1 else 0.0)
            point = step.point if metric is None else centre.point + metric * step.move
            field = self._model(game, point).value
            residual = game.domain.residual(point, field)
            allowed = shift * norm(step.move)
            stray = norm(scale * field + step.normal + shift * step.move)
            halved = residual <= min(record, here) / 2
            if halved or stray <= _ACCEPT * allowed:
                self._report(step, True)
                weight = _next_weight(weight, order, min(stray / allowed, 1) if allowed else 1)
                memory.update(regulariser=weight, record=residual if halved else record)
                self._stats["step_size"] = step_size = 1 / shift if shift else 0.0
                return Trial(point, step_size * scale**2 * field, step_size, residual, halved)
            if here <= step.noise:
                break
            # A weight far below the one that the stray calls for would not shorten the step.
            needed = min(stray, norm(model.value)) / max(norm(step.move) ** order, 1e-200)
            weight = min(max(weight * _GROW, needed / 2), _WEIGHTS[1])
        self._report(step, here <= step.noise)
        memory.update(regulariser=weight)
        self._stats["step_size"] = 0.0
        return Trial(centre.point, 0 * centre.value, 0.0, here, True)

    def _take_shorter_steps(self) -> bool:
        """For ``solve``, after a trial left the field's domain. Returns whether it can help."""
        if self.defaults.get("lipschitz", 0) is not None:
            return False
        layout = Layout(self.param_groups)
        weight = self._memory(layout).get("regulariser", 1.0) * _GROW**2
        self._memory(layout).update(
            regulariser=weight, offset=None
        )  # Perseus's centre may be outside
        return True


def _next_weight(weight: float, order: int, ratio: float) -> float:
    """``ratio`` is how far the field strayed from its model, as a share of the regulariser.

    At order 1 the best weight is near the Lipschitz constant, so aim just inside the test. At
    higher orders the ratio falls with the step, and a bold guess costs only a trial.
    """
    factor = max(ratio / 0.7, 1 / 4) if order == 1 else min(max(ratio / 4, 1 / 256), 1 / 4)
    return max(weight * factor, _WEIGHTS[0])
