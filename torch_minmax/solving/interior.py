"""A primal-dual interior-point method for boxes and simplices, with Mehrotra's corrector.

It never calls the field on the boundary, where an entropy term is singular, and the number of its
steps hardly depends on the problem's size or units. It follows, as ``μ`` falls to 0::

    F(z) + Eᵀν = Σ sign · s,    E z = b,    gap · s = μ  for each finite bound
"""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..numerics.taylor_model import norm
from .linear_systems import LinearSystems
from .polyhedron import Polyhedron
from .problem import Local
from .scaling import Factorisation
from .units import find_units

_MAX_STEPS, _MAX_SHORT_STEPS = 150, 8
_EARLY = 1e-8  # the share of the first μ down to which a diagonal block is eliminated


def _largest(vector: Tensor) -> float:
    return float(vector.abs().max())


class CentralPath:
    """``gaps`` and ``duals`` are those of the bounds, and ``multipliers`` those of the sums."""

    def __init__(self, systems: LinearSystems, region: Polyhedron) -> None:
        self.systems, self.problem, self.region = systems, systems.problem, region
        self.local, self.units = self._well_inside()
        self.point = self.local.point  # as it is before rounding to the field's dtype
        self.gaps = region.gaps(self.point).clamp(min=1e-100)
        width = float((self.gaps / self.units[region.index]).median())
        self.first = width * _largest(self.units * self.local.value)  # μ at the start
        self.duals, self.multipliers = self.first / self.gaps, torch.zeros_like(region.totals)
        self.steps, self.short_steps, self.least = 0, 0, math.inf
        self.stuck = not 0 < self.first < math.inf
        self._coupled: tuple[Tensor, Tensor] | None = None

    def _well_inside(self) -> tuple[Local, Tensor]:
        """Further from the bounds than the field would move it, unless the field grows too much."""
        problem, start = self.problem, self.problem.start
        near = problem.at(self.region.just_inside(start))
        self.systems.jacobian(near)  # it will be needed, and gives better units than probes do
        units = find_units(self.systems, near)
        reach = _largest(units * near.value) or 1.0
        for shrink in range(8):
            far = problem.at(self.region.inside(start, 10 * reach * units / 8**shrink))
            if _largest(units * far.value) <= 1000 * reach:
                return far, units
        return near, units

    @property
    def barrier(self) -> float:
        return float(self.gaps @ self.duals) / len(self.gaps)

    def follow(self, share: float, settling: int = 0) -> Iterator[Local]:
        """Step until ``μ`` is this share of its first value, and ``settling`` times there."""
        while not self.stuck and (self.barrier > share * self.first or settling):
            settling -= self.barrier <= share * self.first
            length = self._step(share * self.first / 2 if settling else 0.0)
            self.steps += 1
            self.short_steps = self.short_steps + 1 if length < 0.02 else 0
            residual = self.problem.residual(self.local)
            self.least = min(self.least, residual)
            # Near the end, rounding can throw it off a solution set that is not a single point.
            lost = not length or residual > 1e9 * self.least
            self.stuck = lost or self.steps >= _MAX_STEPS or self.short_steps >= _MAX_SHORT_STEPS
            yield self.local

    def _factorised(
        self, jacobian: Tensor, stiffness: Tensor
    ) -> Callable[[Tensor, Tensor], Tensor]:
        """Solves for the changes of ``z`` and ``ν``, given the right-hand sides of their rows.

        In a matrix game or a linear program, the last player's own block is diagonal. Eliminating
        it saves most of the work, and is accurate enough until ``μ`` is tiny.
        """
        sums, diagonal, free = self.region.sums, jacobian.diagonal() + stiffness, stiffness == 0
        # Redundant equalities disagree by rounding, which must not send their multipliers far off.
        coupling = jacobian[free].square() @ torch.where(free, 0, 1 / diagonal.abs())
        diagonal[free] += self.problem.epsilon * coupling
        if self._coupled is None or self._coupled[0] is not jacobian:
            links = jacobian.bool()
            self._coupled = jacobian, (links | links.T).triu_(1).any(1)  # to a later variable
        needed = (self._coupled[1] | free | (diagonal <= 0)).nonzero()
        early = self.barrier > _EARLY * self.first
        kept = (int(needed.max()) + 1 if len(needed) else 1) if early else len(diagonal)
        system = torch.cat([jacobian[:kept, :kept], sums[:, :kept]])
        system = torch.cat([system, pad(sums[:, :kept].T, (0, 0, 0, len(sums)))], 1)
        system.diagonal()[:kept] = diagonal[:kept]
        right = torch.cat([jacobian[:kept, kept:], sums[:, kept:]]) / diagonal[kept:]
        below = torch.cat([jacobian[kept:, :kept], sums[:, kept:].T], 1)
        factors = Factorisation(system.addmm_(right, below, alpha=-1))

        def solve(pushed: Tensor, shortfall: Tensor) -> Tensor:
            first = factors.solve(torch.cat([pushed[:kept], shortfall]) - right @ pushed[kept:])
            rest = (pushed[kept:] - below @ first) / diagonal[kept:]
            return torch.cat([first[:kept], rest, first[kept:]])

        return solve

    def _step(self, least: float) -> float:
        """Returns its length, or 0 if the field bends too much. ``least`` is a floor on μ."""
        region, gaps, duals, size = self.region, self.gaps, self.duals, self.problem.size
        jacobian, stiffness = self.systems.jacobian(self.local), region.spread(duals / gaps)
        solve = self._factorised(jacobian, stiffness)
        field = self.local.value + self.multipliers @ region.sums
        shortfall = region.totals - region.sums @ self.point

        def direction(products: Tensor) -> tuple[Tensor, Tensor, Tensor, float]:
            """The changes that make ``gap · s`` these, and how far they can be followed."""
            pushed = region.spread(region.sign * products / gaps) - field
            change = solve(pushed, shortfall)
            of_gaps = region.sign * change[region.index]
            of_duals = (products - duals * of_gaps) / gaps - duals
            steepest = float(torch.cat([-of_gaps / gaps, -of_duals / duals]).max())
            return change, of_gaps, of_duals, 1 / max(steepest, 1e-3)

        _, of_gaps, of_duals, room = direction(torch.zeros_like(gaps))
        room, barrier = min(room, 1.0), self.barrier
        predicted = float((gaps + room * of_gaps) @ (duals + room * of_duals)) / len(gaps)
        goal = barrier * min(max((predicted / barrier) ** 3, 1e-4), 1.0)
        products = goal - room * of_gaps * of_duals
        if barrier <= 2 * least:
            products.fill_(least)
        change, of_gaps, of_duals, room = direction(products)
        length, move = min(0.995 * room, 1.0), change[:size]

        # In these weights a residual has the units of √μ, whatever those of the variables.
        weights = (stiffness + jacobian.diagonal().abs() + self.units**-2).rsqrt()
        residual = norm(weights * (field - region.spread(region.sign * duals)))
        allowed, slope = math.hypot(residual, math.sqrt(barrier * len(gaps))), jacobian @ move
        while length > 1e-6:
            trial = self.problem.at(self.point + length * move)
            bend = trial.value - self.local.value - length * slope
            if norm(weights * bend) <= length * allowed / 2:
                self.local, self.point = trial, self.point + length * move
                self.gaps, self.duals = gaps + length * of_gaps, duals + length * of_duals
                self.multipliers = self.multipliers + length * change[size:]
                return length
            length /= 2
        return 0.0
