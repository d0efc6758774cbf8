"""The eigenvalues of a game's Jacobian, which tell why it cycles or diverges."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import NonFiniteError, check_count
from ..numerics.eigen import largest_eigenvalues
from ..oracle.replay import Closure
from .undone import undone, unwrapped


@dataclass(frozen=True)
class Spectrum:
    """What ``spectrum`` found.

    Attributes:
        eigenvalues: complex, on the CPU, by falling modulus. A positive real part attracts, a
            negative one repels, and an imaginary part turns.
        rotation: ``‖Aξ‖² / (‖Aξ‖² + ‖Sξ‖²)``, with ``A`` and ``S`` the antisymmetric and symmetric
            parts of ``J``. It is 0 where the players descend one function, and 1 on a bilinear
            zero-sum game. Where ``ξ`` is 0, a random direction stands in for it.
        converged: whether the eigenvalues met the tolerance.
    """

    eigenvalues: Tensor
    rotation: float
    converged: bool

    def plot(self, axes: Any = None) -> Any:
        """Draw the eigenvalues in the complex plane, and return the matplotlib figure."""
        from matplotlib.figure import Figure

        axes = axes or Figure(figsize=(4, 4), layout="constrained").subplots()
        reach = 1.15 * float(self.eigenvalues.abs().max()) or 1.0
        axes.axvspan(-reach, 0, color="0.93")
        axes.axhline(0, color="0.6", linewidth=0.5)
        axes.plot(self.eigenvalues.real, self.eigenvalues.imag, "o")
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        axes.set(xlabel="real part (shaded: repels)", ylabel="imaginary part")
        axes.set_title(f"rotation {self.rotation:.0%}" + ("" if self.converged else ", rough"))
        return axes.figure


def spectrum(optimizer: Any, closure: Closure, k: int = 6, *, tol: float | None = None) -> Spectrum:
    """The ``k`` eigenvalues of ``J`` of largest modulus, where the parameters are now.

    It changes nothing, and involves no other rank. It takes some tens of products for each
    eigenvalue, and holds up to about ``20 k + 70`` vectors of the parameters' size.

    Args:
        k: a game with fewer variables gives all that it has.
        tol: of the residuals, relative to the largest modulus. The default is 1e-8 in float64 and
            1e-4 otherwise.

    >>> import torch
    >>> from torch_minmax import GDA, players
    >>> x, y = torch.ones((), requires_grad=True), torch.ones((), requires_grad=True)
    >>> found = spectrum(GDA(players(x, y), lr=0.1), lambda: 3 * x * y)
    >>> found.eigenvalues.imag.round().tolist(), found.rotation
    ([3.0, -3.0], 1.0)
    """
    check_count("k", k)
    with undone(unwrapped(optimizer, closure, "spectrum"), closure, second_order=True) as game:
        here, epsilon = game.evaluate(derivatives=True), game.layout.epsilon
        along = here.value
        if not along.any():
            generator = torch.Generator().manual_seed(0)
            along = torch.randn(len(along), generator=generator, device="cpu").to(along)
        along = along / along.abs().max()
        forward, back = here.product(along), here.transposed(along)
        turning, stretching = (float(x.square().sum()) for x in (forward - back, forward + back))
        if not forward.isfinite().all():
            raise NonFiniteError(
                "the gradient or its derivative is not finite: check the batch for NaN, and the "
                "loss for a norm, root or power taken at 0"
            )
        tol = max(1e-8 if epsilon < 1e-10 else 1e-4, epsilon) if tol is None else tol
        values, converged = largest_eigenvalues(here.product, along, k, tol, budget=200 * k + 400)
    return Spectrum(values, turning / (turning + stretching or 1.0), converged)
