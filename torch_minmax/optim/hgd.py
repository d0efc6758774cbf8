"""Hamiltonian gradient descent."""

from typing import Any

from torch import Tensor

from ..errors import check_choice
from ..groups import Group, Params
from .core import automatic, noise
from .core.adapter import Base
from .core.brake import Brake, check_settings
from .core.optimizer import MinMaxOptimizer, Needs
from .core.step import Step


class HGD(MinMaxOptimizer):
    """``z ← z − lr Jᵀξ``: gradient descent on ``H = ‖ξ‖² / 2``.

    It costs about three gradients. The last iterate converges linearly on strongly
    convex-concave and on sufficiently bilinear games. It is drawn to every point where ``ξ``
    vanishes, max-min points and flat regions included; ``SignedHGD`` leaves the former.

    Args:
        params: one or more groups for each player; see ``players``.
        lr: the step size. The theorems take ``1 / L_H²``, with ``L_H²`` the smoothness of ``H``.
        base: a ``torch.optim`` class, or a ``functools.partial`` of one, to apply the direction.
        sample: ``"fresh"`` calls the closure twice and takes ``J`` and ``ξ`` from different
            calls. If the closure draws its own minibatch, that is unbiased for ``∇H``.
        noise_below: take ``ξ`` from the step before while the game is noisy, which removes that
            bias with no second call. ``ConsensusOpt`` says what the number means.
        settle_after: as in ``ExtraGradient``.

    Lai (2020), *Convergence in Min-Max Optimization*, sections 4.4 and 4.6.
    """

    _takes_constraints = False

    def __init__(
        self,
        params: Params,
        lr: float,
        base: Base | None = None,
        *,
        sample: str = "same",
        noise_below: float | None = None,
        settle_after: int | None = None,
        clip_norm: float | None = None,
        check_finite: bool = True,
        undo: bool = True,
        distributed: bool = True,
        process_group: Any = None,
    ) -> None:
        switches = clip_norm, check_finite, undo, distributed, process_group
        settings = {"sample": sample, "noise_below": noise_below, "settle_after": settle_after}
        super().__init__(params, {"lr": lr, **settings}, base, *switches)

    @classmethod
    def auto(cls, *players: Any, **overrides: Any) -> "HGD":
        """One with every setting chosen: ``HGD.auto(G, LinearCritic(real))``.

        It takes what ``ExtraGradient.auto`` does. The base is ``OptimisticSOAP`` with momentum 0.9
        and ``eps=1e-20``, and it has ``noise_below=0.1, settle_after=1000``. HGD learns no GAN
        against a neural discriminator, so give it a ``LinearCritic``.
        """
        # Jᵀξ goes as the square of the loss, so it falls below the usual eps much sooner.
        chosen = {"noise_below": 0.1, "settle_after": 1000, "eps": 1e-20}
        return automatic.build(cls, players, 0.9, chosen, overrides)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_choice("sample", group["sample"], ("same", "fresh"))
        check_settings(group)
        noise.check_settings(group)

    def _needs(self) -> Needs:
        return Needs(jacobian=True, repeats=self._setting("sample") == "fresh")

    def _direction(self, step: Step) -> Tensor:
        game = step.game
        if not self._lags:
            return game.field_and_hamiltonian_gradient(fresh=self._needs().repeats)[1]
        here = game.evaluate(derivatives=True)
        game.first_field = field = here.value
        last = step.memory.get("field", field)
        product = here.transposed(last.lerp(field, noise.measure(step, field, last)), last=True)
        game.finite.require("a second derivative", product)
        return product

    def _descend(self, step: Step, direction: Tensor) -> None:
        brake = Brake(step)
        step.descend(direction, brake.factor)
        brake.count()
        if self._lags:
            assert step.game.first_field is not None
            noise.remember(step, step.game.first_field)

    @property
    def _lags(self) -> bool:
        return self._setting("noise_below") is not None and self._setting("sample") == "same"


def hgd_schedule(step: int) -> float:
    """The factor ``(2k + 1) / (2 (k + 1)²)`` of Theorem 4.6.1 in Lai (2020), for ``LambdaLR``.

    Use it with ``lr = 1 / α²``, where ``α²`` bounds the eigenvalues of ``J Jᵀ`` from below.

    >>> hgd_schedule(0), hgd_schedule(1)
    (0.5, 0.375)
    """
    return (2 * step + 1) / (2 * (step + 1) ** 2)
