"""The trial step of ``SecondOrderPerseus`` over a base."""

import contextlib

import torch
from torch import Tensor

from ...numerics.krylov import gmres
from ...numerics.taylor_model import norm
from ...oracle.game import Game
from ..core.metric import Metric
from ..core.optimizer import MinMaxOptimizer


def newton_trial(opt: MinMaxOptimizer, game: Game) -> Tensor:
    """The ``d`` of ``(I + K J) d = d₀``.

    With ``K = S Sᵀ`` and ``d = S y``, that is ``(I + Sᵀ J S) y = S⁻¹ d₀``. GMRES minimises
    this system's residual, in which entries of very different scales count alike.
    """
    start, here = game.position(), game.evaluate(derivatives=True, few_products=True)
    with contextlib.ExitStack() as stack:
        # Autograd may forget the base's step: each product first writes ``start`` back.
        for p in game.layout.params:
            stack.enter_context(torch.autograd._unsafe_preserve_version_counter(p))
        opt._descend(game, here.value)
    game.finite.verify()  # GMRES is about to read the step
    root = Metric(opt, game.layout)
    target = root.solve(game.position() - start)
    solution, _ = gmres(
        lambda y: root.transposed(here.product(root.apply(y))),
        target,
        goal=game.layout.epsilon * norm(target),
        limit=opt._setting("max_products"),
        shift=1.0,
    )
    return root.apply(solution)
