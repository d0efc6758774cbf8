"""A primal-dual interior-point method for boxes and simplices, with Mehrotra's corrector.

It never calls the field on the boundary, where an entropy term is singular, and the number of its
steps hardly depends on the problem's size or units. It follows, as ``μ`` falls to 0::

    F(z) + Eᵀν = Σ sign · (s − μ / far),    E z = b,    gap · s = μ  for each finite bound

Without ``μ / far``, the path has no end if the solutions are unbounded, as when a free variable is
written as ``p − q``. With it, such a gap settles near ``far``.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from .batches import diagonal, dot, largest, length, or_one, times
from .linear_systems import LinearSystems
from .polyhedron import Polyhedron
from .problem import Iterates, Linearisation
from .scaling import Factorisation
from .units import find_units

_MAX_STEPS, _MAX_SHORT_STEPS = 150, 8
_EARLY = 1e-8  # the share of the first μ down to which a diagonal block is eliminated
_FAR = 1e-3  # as a share of the first gap, which is far larger than a solution's


class CentralPath:
    """``gaps`` and ``duals`` are those of the bounds, and ``multipliers`` those of the sums."""

    def __init__(self, systems: LinearSystems, region: Polyhedron) -> None:
        self.systems, self.problem, self.region = systems, systems.problem, region
        self.model, self.units = self._well_inside()
        self.point = self.model.point  # as it is before rounding to the field's dtype
        self.gaps = region.gaps(self.point).clamp(min=1e-100)
        widths = (self.gaps / self.units[..., region.index]).where(region.sign != 0, torch.nan)
        width = widths.nanmedian(-1, keepdim=True).values
        self.first = width * largest(self.units * self.model.value)  # μ at the start
        self.duals, self.multipliers = self.first / self.gaps, torch.zeros_like(region.totals)
        endless = region.width.isinf() & region.middle[..., region.index].isnan()
        self._damping = endless / (_FAR * self.gaps)
        self._steps = self._short_steps = self.problem.filled(0)
        self._least = self.problem.filled(math.inf)
        self.stuck = ~((self.first > 0) & self.first.isfinite())
        self._pattern: tuple[Tensor, Tensor] | None = None

    def _well_inside(self) -> tuple[Linearisation, Tensor]:
        """Further from the bounds than the field would move it, unless the field grows too much."""
        problem, start = self.problem, self.problem.start
        near = problem.at(self.region.just_inside(start))
        self.systems.jacobian(near)  # it will be needed, and gives better units than probes do
        units = find_units(self.systems, near)
        reach = or_one(largest(units * near.value))
        margin = 10 * reach * units
        for _ in range(8):
            far = problem.at(self.region.inside(start, margin))
            mild = largest(units * far.value) <= 1000 * reach
            if (mild | ~problem.unsolved).all():
                break
            margin = margin.where(mild, margin / 8)
        return problem.choose(mild | ~problem.unsolved, far, near), units

    @property
    def barrier(self) -> Tensor:
        return dot(self.gaps, self.duals) / self.gaps.shape[-1]

    def follow(self, share: float, settling: int = 0) -> Iterates:
        """Step until ``μ`` is this share of its first value, and ``settling`` times there."""
        problem, goal, left = self.problem, share * self.first, self.problem.filled(settling)
        while True:
            there = self.barrier <= goal
            live = problem.unsolved & ~self.stuck & (~there | (left > 0))
            if not live.any():
                return
            left = left - there.to(left)
            share_taken = self._step(live, torch.where(left > 0, goal / 2, 0))
            self._steps = self._steps + live
            self._short_steps = torch.where(share_taken < 0.02, self._short_steps + live, 0)
            residual = problem.residual(self.model)
            self._least = self._least.minimum(residual)
            # Near the end, rounding can throw it off a solution set that is not a single point.
            lost = (share_taken == 0) | (residual > 1e9 * self._least)
            tired = (self._steps >= _MAX_STEPS) | (self._short_steps >= _MAX_SHORT_STEPS)
            self.stuck, problem.stepping = self.stuck | (live & (lost | tired)), live
            yield self.model

    def _factorised(
        self, jacobian: Tensor, stiffness: Tensor, live: Tensor
    ) -> Callable[[Tensor, Tensor], Tensor]:
        """Solves for the changes of ``z`` and ``ν``, given the right-hand sides of their rows.

        In a matrix game or a linear program, the last player's own block is diagonal. Eliminating
        it saves most of the work, and is accurate enough until ``μ`` is tiny.
        """
        sums, own, free = self.region.sums, diagonal(jacobian) + stiffness, stiffness == 0
        if self._pattern is None or self._pattern[0] is not jacobian:
            links = jacobian.bool()
            self._pattern = jacobian, (links | links.mT).triu_(1).any(-1)
        coupled = self._pattern[1]  # to a later variable
        if free.any():
            squares = self.systems.squares(self.model)
            # Redundant equalities disagree by rounding, which must not send multipliers far off.
            own += self.problem.epsilon * free * times(squares, torch.where(free, 0, 1 / own.abs()))
        needed = torch.atleast_2d(live & (coupled | free | (own <= 0))).any(0).nonzero()
        early = (~live | (self.barrier > _EARLY * self.first)).all()
        kept = max(needed[:, 0].tolist(), default=0) + 1 if early else self.problem.size
        head, tail = slice(kept), slice(kept, None)
        system = torch.cat([jacobian[..., head, head], sums[..., head]], -2)
        system = torch.cat([system, pad(sums[..., head].mT, (0, 0, 0, sums.shape[-2]))], -1)
        diagonal(system)[..., head] = own[..., head]
        right = torch.cat([jacobian[..., head, tail], sums[..., tail]], -2)
        right /= own[..., None, tail]
        below = torch.cat([jacobian[..., tail, head], sums[..., tail].mT], -1)
        factors = Factorisation(system.sub_(right @ below))

        def solve(pushed: Tensor, shortfall: Tensor) -> Tensor:
            target = torch.cat([pushed[..., head], shortfall], -1) - times(right, pushed[..., tail])
            first = factors.solve(target)
            rest = (pushed[..., tail] - times(below, first)) / own[..., tail]
            return torch.cat([first[..., head], rest, first[..., tail]], -1)

        return solve

    def _step(self, live: Tensor, least: Tensor) -> Tensor:
        """The share of it taken, or 0 if the field is too far from linear. ``least`` bounds μ."""
        region, gaps, duals, size = self.region, self.gaps, self.duals, self.problem.size
        jacobian = self.systems.jacobian(self.model)
        stiffness, barrier = region.spread(region.sign.abs() * duals / gaps), self.barrier
        solve = self._factorised(jacobian, stiffness, live)
        field = self.model.value + times(region.sums.mT, self.multipliers)
        shortfall = region.totals - times(region.sums, self.point)

        def direction(products: Tensor, goal: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            """The changes that make ``gap · s`` these, and how far they can be followed."""
            pushed = region.spread(region.sign * (products / gaps - goal * self._damping)) - field
            change = solve(pushed, shortfall)
            of_gaps = region.sign * change[..., region.index]
            of_duals = (products - duals * of_gaps) / gaps - duals
            steepest = (of_gaps / gaps).minimum(of_duals / duals).amin(-1, keepdim=True)
            return change, of_gaps, of_duals, -1 / steepest.clamp(max=-1e-3)

        _, of_gaps, of_duals, room = direction(torch.zeros_like(gaps), torch.zeros_like(barrier))
        room = room.clamp(max=1)
        predicted = dot(gaps + room * of_gaps, duals + room * of_duals) / gaps.shape[-1]
        settled = barrier <= 2 * least
        goal = least.where(settled, barrier * ((predicted / barrier) ** 3).clamp(1e-4, 1))
        products = goal.where(settled, goal - room * of_gaps * of_duals)
        change, of_gaps, of_duals, room = direction(products, goal)

        # In these weights a residual has the units of √μ, whatever those of the variables.
        weights = (stiffness + diagonal(jacobian).abs() + self.units**-2).rsqrt()
        residual = length(weights * (field - region.spread(region.sign * duals)))
        allowed = residual.hypot((barrier * gaps.shape[-1]).sqrt())
        move, share = change[..., :size], (0.995 * room).clamp(max=1).where(live, 0)
        slope = times(jacobian, move)

        def advanced(value: Tensor, by: Tensor) -> Tensor:
            return (value + share * by).where(share > 1e-6, value)

        while (share > 1e-6).any():
            trial = self.problem.at(advanced(self.point, move))
            nonlinear = trial.value - self.model.value - share * slope
            fits = ~(share > 1e-6) | (length(weights * nonlinear) <= share * allowed / 2)
            if fits.all():
                self.model, self.point = trial, advanced(self.point, move)
                self.gaps, self.duals = advanced(gaps, of_gaps), advanced(duals, of_duals)
                self.multipliers = advanced(self.multipliers, change[..., size:])
                break
            share = share.where(fits, share / 2)
        return share.where(share > 1e-6, 0)
