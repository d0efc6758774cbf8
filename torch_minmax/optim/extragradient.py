"""The extragradient method."""

from typing import Any

from ..errors import check_choice
from ..groups import Group, Params
from ..oracle.game import Game
from .core.bases import Base
from .core.optimizer import MinMaxOptimizer, Needs


class ExtraGradient(MinMaxOptimizer):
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
        clip_norm: float | None = None,
        check_finite: bool = True,
        undo: bool = True,
        distributed: bool = True,
        process_group: Any = None,
    ) -> None:
        switches = clip_norm, check_finite, undo, distributed, process_group
        super().__init__(params, {"lr": lr, "sample": sample}, base, *switches)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_choice("sample", group["sample"], ("same", "fresh"))

    def _needs(self) -> Needs:
        return Needs(repeats=True)

    def _iterate(self, game: Game) -> None:
        start = game.position()
        self._descend(game, game.evaluate().value)
        ahead = game.evaluate(fresh=self._setting("sample") == "fresh").value
        game.move(start)
        self._descend(game, ahead)
