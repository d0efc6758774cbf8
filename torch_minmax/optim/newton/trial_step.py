"""The trial step of ``SecondOrderPerseus`` over a base."""

import contextlib

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ...numerics.krylov import gmres
from ...numerics.taylor_model import norm
from ...oracle.game import Game
from ..core.brake import Brake
from ..core.metric import Metric
from ..core.optimizer import MinMaxOptimizer


def newton_trial(opt: MinMaxOptimizer, game: Game, brake: Brake) -> Tensor:
    """The ``d`` of ``(I + K J) d = d₀``, where the brake and ``reach`` multiply ``K`` and ``d₀``.

    With ``K = S Sᵀ`` and ``d = S y``, that is ``(I + Sᵀ J S) y = S⁻¹ d₀``. GMRES minimises
    this system's residual, in which entries of very different scales count alike.
    """
    start, here = game.position(), game.evaluate(derivatives=True, few_products=True)
    reach = opt._setting("reach") or 1.0
    with contextlib.ExitStack() as stack:
        # Autograd may forget the base's step: each product first writes ``start`` back.
        for p in game.layout.params:
            stack.enter_context(torch.autograd._unsafe_preserve_version_counter(p))
        brake.descend(here.value.clone() if brake.is_on else here.value, reach)
    game.finite.verify()  # GMRES is about to read the step
    root = Metric(opt, game.layout)
    target, gains = root.solve(game.position() - start), []

    def product(y: Tensor) -> Tensor:
        change = root.transposed(here.product(root.apply(y)))
        gains.append(vector_norm(change) / vector_norm(y))
        return change.mul_(reach * brake.factor)

    goal, limit = game.layout.epsilon * norm(target), opt._setting("max_products")
    solution, _ = gmres(product, target, goal, limit, shift=1.0)
    if brake.is_on:  # the first product is along d₀, so it says how d₀ would change the field
        brake.adjust(sum(gains[:1]) * vector_norm(target) / root.norm(here.value))
    return root.apply(solution)
