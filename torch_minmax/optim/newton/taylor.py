"""Methods that step by solving a regularised Taylor model of the field."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ...errors import SubproblemWarning, check_choice, check_count, check_number
from ...groups import Params
from ...numerics.subproblem import Subproblem, subproblem
from ...numerics.taylor_model import Step, TaylorModel, norm
from ...oracle.game import Game
from ..core import step as core
from ..core.optimizer import MinMaxOptimizer, Needs


@dataclass(frozen=True)
class Trial:
    """The point ``x`` that a subproblem gave, and what the outer method should do with it."""

    point: Tensor
    push: Tensor  # step_size · F(x)
    step_size: float  # Perseus's λ, Mirror Prox's γ
    score: float  # smaller is better
    restart: bool  # go on from x itself: it has halved the residual, or F(x) is only rounding


class TaylorMethod(MinMaxOptimizer):
    """The options that the higher-order methods share.

    - ``lr=1``: scales the step.
    - ``subproblem_tol``: the residual to aim for, relative to the regulariser. The default is
      1e-8 with known constants, and rough without.
    - ``max_products``: the size of the Krylov basis; by default 32 to 512, fewer on larger models.
    - ``dense_limit=64``: up to this many variables, form and factorise the Jacobian instead.

    Constraints are part of the subproblem, and a custom projection is differentiated by finite
    differences. ``stats`` adds ``subproblem_solved``, ``subproblem_residual``, ``shift`` (the
    regulariser's weight) and ``step_size``.
    """

    _takes_base = False

    def __init__(
        self,
        params: Params,
        settings: dict[str, Any],
        *,
        lr: float = 1.0,
        subproblem_tol: float | None = None,
        max_products: int | None = None,
        dense_limit: int = 64,
        **switches: Any,
    ) -> None:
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

    def _needs(self) -> Needs:
        return Needs(jacobian=self._setting("order") != 1, repeats=True)

    def _iterate(self, step: core.Step) -> None:
        game, start = step.game, step.game.position()
        self._stats["subproblem_solved"] = True
        full = self._advance(game, start)
        move = full - start
        clipped = game.layout.clipped(move)
        scaled = self._scaled(game, start, full if clipped is move else start + clipped)
        game.move(full if scaled is full else game.domain.project(scaled))

    @staticmethod
    def _scaled(game: Game, old: Tensor | float, new: Tensor) -> Tensor:
        rate = game.layout.per_group("lr")
        return new if isinstance(rate, float) and rate == 1 else old + rate * (new - old)

    def _model(self, game: Game, point: Tensor, *, derivatives: bool = False) -> TaylorModel:
        return game.model(point, derivatives=derivatives)

    def _subproblem(
        self, game: Game, model: TaylorModel, order: int, blocks: Sequence[Tensor] = ()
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

    def _take_shorter_steps(self) -> bool:
        """For ``solve``, after a trial left the field's domain. Returns whether it can help."""
        return False
