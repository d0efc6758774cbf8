"""What ``SecondOrderPerseus(..., base=...)`` builds. The rule is in that class's docstring."""

import contextlib
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ...errors import check_count
from ...groups import Params
from ...numerics.krylov import gmres
from ...numerics.taylor_model import norm
from ...oracle.game import Game
from ..core.bases import Base
from ..core.gradient import GradientMethod
from .preconditioner import Preconditioner, check_base


class SecondOrderPerseus(GradientMethod):
    """``ExtraGradient`` whose trial step is a Newton step."""

    _takes_constraints = False

    def __init__(
        self, params: Params, *, lr: float, base: Base, max_products: int = 2, **switches: Any
    ) -> None:
        check_count("max_products", max_products)
        super().__init__(params, {"lr": lr, "max_products": max_products}, base, **switches)

    def _uses_jacobian(self) -> bool:
        return True

    def _iterate(self, game: Game) -> None:
        start = game.position()
        game.move(start + self._trial_step(game, start))
        ahead = game.evaluate().value
        game.move(start)
        self._descend(game, ahead)

    def _trial_step(self, game: Game, start: Tensor) -> Tensor:
        """The ``d`` of ``(I + K J) d = d₀``.

        With ``K = S Sᵀ`` and ``d = S y``, that is ``(I + Sᵀ J S) y = S⁻¹ d₀``. GMRES minimises
        this system's residual, in which entries of very different scales count alike.
        """
        here = game.evaluate(derivatives=True, few_products=True)
        with contextlib.ExitStack() as stack:
            # Autograd may forget the base's step: each product first writes ``start`` back.
            for p in game.layout.params:
                stack.enter_context(torch.autograd._unsafe_preserve_version_counter(p))
            self._descend(game, here.value)
        game.finite.verify()  # GMRES is about to read the step
        root = Preconditioner(game.layout, self._bases.by_parameter(self.param_groups), self.state)
        target = root.solve(game.position() - start)
        solution, _ = gmres(
            lambda y: root.transposed(here.product(root.apply(y))),
            target,
            goal=game.layout.epsilon * norm(target),
            limit=self._setting("max_products"),
            shift=1.0,
        )
        return root.apply(solution)

    def _check_base(self, base: Optimizer) -> None:
        check_base(base)
