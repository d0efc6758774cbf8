"""A product of boxes and simplices, written as bounds and sums."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..constraints import Box, Simplex
from .batches import largest, or_one
from .problem import Problem


@dataclass(frozen=True)
class Polyhedron:
    """``sign · (z[index] − level) >= 0`` for each finite bound, and ``sums @ z = totals``.

    Where only other problems of a batch have a bound, its sign is 0 and its gap is always 1. Where
    only they have a sum, its row is 0.
    """

    index: Tensor
    sign: Tensor
    level: Tensor
    width: Tensor  # the distance to the opposite bound
    sums: Tensor
    totals: Tensor
    middle: Tensor  # the simplices' centres, and NaN in other entries

    def gaps(self, point: Tensor) -> Tensor:
        return (self.sign * (point[..., self.index] - self.level)).where(self.sign != 0, 1)

    def spread(self, values: Tensor) -> Tensor:
        """From a value for each bound to their sum for each variable."""
        return torch.zeros_like(self.middle).index_add_(-1, self.index, values)

    def inside(self, point: Tensor, margin: Tensor) -> Tensor:
        lacking = (margin[..., self.index].minimum(self.width / 4) - self.gaps(point)).clamp(min=0)
        boxed = point + self.spread(self.sign * lacking)
        return torch.where(self.middle.isnan(), boxed, point.lerp(self.middle, 0.9))

    def just_inside(self, point: Tensor) -> Tensor:
        return self.inside(point, (or_one(largest(point)) / 100).expand_as(point))


def polyhedron(problem: Problem) -> Polyhedron | None:
    """None unless the set is made of boxes and simplices, and has a bound."""
    like = problem.start
    low, high, middle = (torch.full_like(like, x) for x in (-math.inf, math.inf, math.nan))
    sums, totals = [], []
    for span, shape, own in problem.domain.parts:
        at, part = (..., span), like[..., span]
        if isinstance(own, Box):
            low[at], high[at] = (x.reshape(part.shape) for x in own.bounds(part.reshape(shape)))
        elif isinstance(own, Simplex):
            runs, total = own.sums(part)
            middle[at] = (total / runs.sum(1)) @ runs
            low[at], high[at] = 0, torch.where(middle[at] > 0, math.inf, 0)
            used, runs = _in_any(total > 0), runs * (total > 0)[..., None]
            sums.append(pad(runs[..., used, :], (span.start, problem.size - span.stop)))
            totals.append(total[..., used])
        else:
            return None
    fixed = _in_any(low == high)
    entries = fixed[:, None] == torch.arange(problem.size, device=like.device)
    sums.append((entries & (low == high)[..., None, :]).to(like))
    totals.append(low.where(low == high, 0)[..., fixed])
    signs = torch.cat([low.isfinite() & (low < high), high.isfinite() & (low < high)], -1).to(like)
    signs[..., problem.size :].neg_()
    bounds = _in_any(signs != 0)
    index, level = bounds % problem.size, torch.cat([low, high], -1)[..., bounds]
    rest = (high - low)[..., index], torch.cat(sums, -2), torch.cat(totals, -1), middle
    return Polyhedron(index, signs[..., bounds], level, *rest) if len(index) else None


def _in_any(flags: Tensor) -> Tensor:
    """The entries that some problem flags."""
    return torch.atleast_2d(flags).any(0).nonzero()[:, 0]
