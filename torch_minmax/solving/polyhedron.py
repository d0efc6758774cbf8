"""A product of boxes and simplices, written as bounds and sums."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..constraints import Box, Simplex
from .problem import Problem


@dataclass(frozen=True)
class Polyhedron:
    """``sign · (z[index] − level) >= 0`` for each finite bound, and ``sums @ z = totals``."""

    index: Tensor
    sign: Tensor
    level: Tensor
    width: Tensor  # the distance to the opposite bound
    sums: Tensor
    totals: Tensor
    middle: Tensor  # the simplices' centres, and NaN in other entries

    def gaps(self, point: Tensor) -> Tensor:
        return self.sign * (point[self.index] - self.level)

    def spread(self, values: Tensor) -> Tensor:
        """From a value for each bound to their sum for each variable."""
        return torch.zeros_like(self.middle).index_add_(0, self.index, values)

    def inside(self, point: Tensor, margin: Tensor) -> Tensor:
        lacking = (margin[self.index].minimum(self.width / 4) - self.gaps(point)).clamp(min=0)
        boxed = point + self.spread(self.sign * lacking)
        return torch.where(self.middle.isnan(), boxed, point.lerp(self.middle, 0.9))

    def just_inside(self, point: Tensor) -> Tensor:
        return self.inside(point, torch.full_like(point, (float(point.abs().max()) or 1.0) / 100))


def polyhedron(problem: Problem) -> Polyhedron | None:
    """None unless the set is made of boxes and simplices, and has a bound."""
    like = problem.start
    low, high, middle = (torch.full_like(like, x) for x in (-math.inf, math.inf, math.nan))
    sums, totals = [], []
    for span, shape, own in problem.domain.parts:
        if isinstance(own, Box):
            low[span], high[span] = (x.flatten() for x in own.bounds(like[span].view(shape)))
        elif isinstance(own, Simplex):
            runs, total = own.sums(like[span])
            middle[span] = (total / runs.sum(1)) @ runs
            low[span], high[span] = 0, torch.where(middle[span] > 0, math.inf, 0)
            sums.append(pad(runs[total > 0], (span.start, len(like) - span.stop)))
            totals.append(total[total > 0])
        else:
            return None
    fixed = (low == high).nonzero()
    sums.append((fixed == torch.arange(len(like), device=like.device)).to(like))
    totals.append(low[fixed[:, 0]])
    below, above = ((x.isfinite() & (low < high)).nonzero()[:, 0] for x in (low, high))
    index, level = torch.cat([below, above]), torch.cat([low[below], high[above]])
    sign = torch.cat([like.new_ones(len(below)), -like.new_ones(len(above))])
    found = Polyhedron(
        index, sign, level, (high - low)[index], torch.cat(sums), torch.cat(totals), middle
    )
    return found if len(index) else None
