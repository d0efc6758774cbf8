"""Natural units for the variables, read from the field and its Jacobian."""

import torch
from torch import Tensor

from .batches import dot, every, largest, or_one, times
from .linear_systems import LinearSystems
from .problem import Linearisation
from .scaling import balance


def find_units(systems: LinearSystems, model: Linearisation, *, widest: bool = False) -> Tensor:
    """Scales ``d`` for which ``diag(d) J diag(d)`` has rows and columns of about unit length.

    Scaling the variables and the field alike keeps a monotone problem monotone. Entries that a
    constraint ties together share their mean scale, or else their ``widest``.
    """
    problem = systems.problem
    # Where the field is flat, its own size stands in for the Jacobian's diagonal.
    work = or_one(dot(model.value.abs(), model.point.abs()).maximum(largest(model.value)))
    guess = torch.ones_like(model.value)
    if len(problem.spans) > 1:  # a bilinear game's Jacobian leaves open how their units compare
        sizes = problem.term_sizes
        both = sizes.amax(-1, keepdim=True) * sizes.amin(-1, keepdim=True)
        known = every((sizes > 0) & sizes.isfinite())
        work, guess = work.maximum(both).where(known, work), (both / sizes**2).where(known, guess)
    least = (model.value * (model.value / (100 * work))).square()
    if systems.is_dense:
        squared = systems.squares(model)
        squared = (squared + squared.mT).div_(2)
        units = balance(lambda u: times(squared, u) + least * u, guess)
    else:

        def squares(weights: Tensor) -> Tensor:
            rows = problem.random(4, *weights.shape) * weights.sqrt()
            products = model.product(rows).square() + model.transposed(rows).square()
            return products.mean(0) / 2 + least * weights

        units = balance(squares, guess, sweeps=6)
    # A small spread may be the probes' noise, and is not worth the harm that it does to GMRES.
    alike = largest(units) < 10 * units.amin(-1, keepdim=True)
    logs = units.log()
    pooled = problem.domain.pooled(logs, mean=not widest)
    return logs.mean(-1, keepdim=True).where(alike, pooled).exp()
