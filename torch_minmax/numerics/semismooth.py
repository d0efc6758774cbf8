"""The general subproblem: with constraints, at order 3, or with one regulariser per player.

Find ``x`` in the set with ``G(x) + n = 0`` for a normal ``n`` at ``x``. Writing ``x = P(w)`` and
``n = κ (w − x)`` makes that one equation in ``w`` (Robinson's normal map), which Newton's method
solves with the projection's derivative. Where Newton stalls, a proximal term pulls towards the
last good point until it works again, so the whole is an inexact proximal-point method and
converges when ``G`` is monotone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .domain import Domain
from .krylov import default_size, gmres
from .taylor_model import Operator, Step, TaylorModel, identity, norm, require_finite

_MAX_ITERATIONS, _PATIENCE, _MAX_CUT_SHORT = 200, 40, 4


@dataclass(frozen=True)
class _Probe:
    """The subproblem at one ``w``."""

    outside: Tensor  # w − centre
    point: Tensor
    move: Tensor
    normal: Tensor
    value: Tensor  # G(point)
    curvature: Operator | None

    def residual(self, pull: float = 0.0, anchor: Tensor | float = 0.0) -> Tensor:
        return self.value + self.normal + pull * (self.move - anchor)


class Semismooth:
    """``G(centre + d)`` is the Taylor model plus ``weight ‖d_b‖^(order−1) d_b`` on each block."""

    def __init__(
        self,
        model: TaylorModel,
        order: int,
        domain: Domain,
        *,
        dense: bool,
        limit: int | None,
        blocks: Sequence[Tensor] = (),
    ) -> None:
        self.model = model.dense() if dense else model
        self.order, self.domain, self.dense, self.limit = order, domain, dense, limit
        self.blocks: Sequence[Tensor | float] = blocks or [1.0]
        self.field_norm = norm(model.value)
        self.size = norm(self.model.product(model.value / self.field_norm))  # roughly ‖J‖
        require_finite(self.size)
        self.weight = 0.0
        self.cut_short = 0  # linear solves that ran out of Krylov vectors

    def solve(self, weight: float, tolerance: float) -> Step:
        self.weight, self.cut_short = weight, 0
        first_shift = weight ** (1 / self.order) * self.field_norm ** (1 - 1 / self.order)
        scale, pull = self.size + first_shift, 0.0
        best = anchor = current = self._probe(-self.model.value / scale, scale)
        errors: list[float] = []
        for _ in range(_MAX_ITERATIONS):
            errors.append(norm(best.residual()))
            require_finite(errors[-1])
            stuck = len(errors) > _PATIENCE and errors[-1] > 0.9 * errors[-_PATIENCE]
            if (
                stuck
                or self.cut_short >= _MAX_CUT_SHORT
                or errors[-1] <= self._goal(best, tolerance, scale)
            ):
                break
            improved = self._newton(current, scale + pull, pull, anchor.move)
            if improved is None:
                if norm(best.residual()) <= 32 * self._goal(best, 0.0, scale):
                    break
                anchor = anchor if pull else current
                pull = max(8 * pull, self._shift(current.move), 1e-3 * scale)
                current = self._probe(anchor.move - anchor.value / (scale + pull), scale + pull)
                continue
            current = improved
            best = min(best, current, key=lambda probe: norm(probe.residual()))
            left = norm(current.residual(pull, anchor.move))
            if pull and left <= pull * norm(current.move - anchor.move) / 2:
                anchor, pull = current, pull / 4
                current = self._probe(current.move + current.normal / (scale + pull), scale + pull)
        reach = norm(self.model.point) + norm(best.move)
        noise = self.model.epsilon * (
            self.field_norm + (self.size + self._shift(best.move)) * reach
        )
        error = norm(best.residual())
        return Step(
            best.point, best.move, self._shift(best.move), best.normal, error, noise, best.value
        )

    def _shift(self, move: Tensor) -> float:
        return self.weight * norm(move) ** (self.order - 1)

    def _goal(self, probe: _Probe, tolerance: float, scale: float) -> float:
        length = norm(probe.move)
        # A projection works on absolute positions, so it rounds at the size of the centre.
        reach = length + (norm(self.model.point) if self.domain.constrained else 0.0)
        rounding = self.model.epsilon * (self.field_norm + scale * reach)
        return tolerance * self._shift(probe.move) * length + rounding

    def _probe(self, outside: Tensor, scale: float) -> _Probe:
        point, move, normal = self.model.point + outside, outside, torch.zeros_like(outside)
        if self.domain.constrained:
            point, unprojected = self.domain.project(point), point
            move, normal = point - self.model.point, scale * (unprojected - point)
        value = self.model.value + self.model.product(move)
        curvature = self.model.curvature(move) if self.order == 3 else None
        if curvature is not None:
            value = value + curvature(move) / 2
        for block in self.blocks:
            value = value + self._shift(block * move) * block * move
        return _Probe(outside, point, move, normal, value, curvature)

    def _derivative(self, probe: _Probe, scale: float, pull: float) -> Operator:
        def apply(rows: Tensor) -> Tensor:
            moves = self.domain.derivative(self.model.point + probe.outside, rows)
            result = self.model.product(moves) + pull * moves + scale * (rows - moves)
            if probe.curvature is not None:
                result = result + probe.curvature(moves)
            for block in self.blocks:
                part = block * probe.move
                unit = part / (norm(part) or 1.0)
                along = (self.order - 1) * (moves @ unit)[..., None] * unit
                result = result + self._shift(part) * (block * moves + along)
            return result

        return apply

    def _newton(self, probe: _Probe, scale: float, pull: float, anchor: Tensor) -> _Probe | None:
        """One damped Newton step, or None if none lowers the residual."""
        residual = probe.residual(pull, anchor)
        before, derivative = norm(residual), self._derivative(probe, scale, pull)
        if self.dense:
            change = torch.linalg.solve_ex(derivative(identity(residual)).T, -residual).result
        else:
            change, left = gmres(derivative, -residual, 1e-3 * before, self.limit)
            full = len(residual) <= (self.limit or default_size(len(residual)))
            self.cut_short += not full and left > before / 2
        if not change.isfinite().all():
            return None
        for length in (1, 1 / 2, 1 / 4, 1 / 16, 1 / 64):
            trial = self._probe(probe.outside + length * change, scale)
            if norm(trial.residual(pull, anchor)) <= (1 - length / 8) * before:
                return trial
        return None
