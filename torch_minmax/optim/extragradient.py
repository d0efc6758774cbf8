"""The extragradient method."""

from typing import Any

from ..errors import check_choice
from ..groups import Params
from ..oracle.game import Game
from .core.bases import Base
from .core.gradient import GradientMethod


class ExtraGradient(GradientMethod):
    """``z ← P(z − lr ξ(P(z − lr ξ(z))))``: step from here with the field of one step ahead.

    It costs two gradients, and converges on monotone games if ``lr < 1 / L``.

    Args:
        params: one or more groups for each player; see ``players``.
        lr: the step size.
        base: a ``torch.optim`` class, or a ``functools.partial`` of one. It takes both half
            steps and updates its state in each, so ``base=Adam`` is ExtraAdam.
        sample: ``"same"`` replays the closure's random draws in the second call, and
            ``"fresh"`` lets it draw anew.

    Korpelevich (1976); ExtraAdam is from Gidel et al. (2019), *A Variational Inequality
    Perspective on Generative Adversarial Nets*.
    """

    def __init__(
        self,
        params: Params,
        lr: float,
        base: Base | None = None,
        *,
        sample: str = "same",
        **switches: Any,
    ) -> None:
        check_choice("sample", sample, ("same", "fresh"))
        super().__init__(params, {"lr": lr, "sample": sample}, base, **switches)

    def _iterate(self, game: Game) -> None:
        start = game.position()
        self._descend(game, game.evaluate().value)
        ahead = game.evaluate(fresh=self._setting("sample") == "fresh").value
        game.move(start)
        self._descend(game, ahead)
