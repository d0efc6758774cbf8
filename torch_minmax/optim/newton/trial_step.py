"""The trial step of ``SecondOrderPerseus`` over a base."""

from torch import Tensor
from torch.linalg import vector_norm

from ...numerics.krylov import gmres
from ...numerics.taylor_model import norm
from ..core import noise
from ..core.extrapolation import Trial
from ..core.step import Step


def newton_probe(step: Step, take_trial: Trial) -> tuple[Tensor, Tensor | None]:
    """The field after the step ``d`` of ``(I + K J) d = d₀``, where ``d₀`` is the base's trial."""
    game, start = step.game, step.game.position()
    move, change = _solve(step, start, take_trial)  # whose graph is freed before the next call
    game.move(start + move)
    return game.evaluate().value, change


def _solve(step: Step, start: Tensor, take_trial: Trial) -> tuple[Tensor, Tensor | None]:
    """With ``K = S Sᵀ`` and ``d = S y``, the system is ``(I + Sᵀ J S) y = S⁻¹ d₀``.

    GMRES minimises its residual, in which entries of very different scales count alike. The brake
    and ``reach`` multiply both ``K`` and ``d₀``.
    """
    game = step.game
    here = game.evaluate(derivatives=True, few_products=True)
    # With a floor, the length differs between tensors. Its root joins S on each side.
    scale = take_trial(here.value.clone()) ** 0.5
    game.finite.verify()  # GMRES is about to read the step
    root, gains = step.metric(), []
    target = root.solve((game.position() - start) / scale)

    def product(y: Tensor) -> Tensor:
        change = root.transposed(scale * here.product(root.apply(y).mul_(scale)))
        gains.append(vector_norm(change) / vector_norm(y))
        return change

    goal, limit = game.layout.epsilon * norm(target), step.setting("max_products")
    solution, _ = gmres(product, target, goal, limit, shift=1.0)
    move, now = root.apply(solution).mul_(scale), root.transposed(scale * here.value)
    if step.setting("noisy_every"):
        noise.measure(step, now, root.transposed(scale * step.memory.get("field", here.value)))
    if step.setting("brake") is None:
        return move, None
    # The first product is along d₀, so it says how d₀ would change the field.
    return move, sum(gains[:1]) * vector_norm(target) / vector_norm(now)
