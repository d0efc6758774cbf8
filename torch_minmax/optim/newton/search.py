"""A backtracking search for the regulariser, in place of a Lipschitz constant."""

from torch import Tensor

from ...errors import NonFiniteDerivative
from ...numerics.shifted import DenseShifted
from ...numerics.taylor_model import TaylorModel, norm
from ...oracle.game import Game
from ...oracle.layout import Layout
from .taylor import TaylorMethod, Trial

# How far the field may stray from its model, and how the weight moves.
_ACCEPT, _GROW, _MAX_TRIALS, _WEIGHTS = 0.9, 4.0, 40, (1e-60, 1e60)


class SearchingMethod(TaylorMethod):
    """A method whose ``lipschitz`` may be None. It then takes its trials from ``_search``."""

    def _search(
        self, game: Game, centre: TaylorModel, metric: Tensor | None = None, damping: float = 0.0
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
        self, game: Game, centre: TaylorModel, order: int, metric: Tensor | None, damping: float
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
        if self.defaults["lipschitz"] is not None:
            return False
        memory = self._memory(Layout(self.param_groups))
        # The offset goes too: Perseus's centre may be outside the field's domain.
        memory.update(regulariser=memory.get("regulariser", 1.0) * _GROW**2, offset=None)
        return True


def _next_weight(weight: float, order: int, ratio: float) -> float:
    """``ratio`` is how far the field strayed from its model, as a share of the regulariser.

    At order 1 the best weight is near the Lipschitz constant, so aim just inside the test. At
    higher orders the ratio falls with the step, and a bold guess costs only a trial.
    """
    factor = max(ratio / 0.7, 1 / 4) if order == 1 else min(max(ratio / 4, 1 / 256), 1 / 4)
    return max(weight * factor, _WEIGHTS[0])
