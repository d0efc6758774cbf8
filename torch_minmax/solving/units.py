"""Natural units for the variables, read from the field and its Jacobian."""

import torch
from torch import Tensor

from .linear_systems import LinearSystems
from .problem import Local, Problem
from .scaling import balance


def find_units(systems: LinearSystems, local: Local, *, uniform: bool = False) -> Tensor:
    """Scales ``d`` for which ``diag(d) J diag(d)`` has rows and columns of about unit length.

    Scaling the variables and the field alike keeps a monotone problem monotone.
    """
    problem = systems.problem
    # Where the field is flat, its own size stands in for the Jacobian's diagonal.
    work = float((local.value * local.point).abs().sum().maximum(local.value.abs().max())) or 1.0
    sizes, guess = _term_sizes(problem), torch.ones_like(local.value)
    if sizes is not None:
        both = float(sizes.max() * sizes.min())
        work, guess = max(work, both), both / sizes**2
    least = (local.value * (local.value / (100 * work))).square()
    if systems.is_dense:
        squared = systems.jacobian(local).square()
        squared = (squared + squared.T) / 2
        units = balance(lambda u: squared @ u + least * u, guess)
    else:

        def squares(weights: Tensor) -> Tensor:
            rows = problem.random(4, problem.size) * weights.sqrt()
            products = local.product(rows).square() + local.transposed(rows).square()
            return products.mean(0) / 2 + least * weights

        units = balance(squares, guess, sweeps=6)
    # A small spread may be the probes' noise, and is not worth the harm that it does to GMRES.
    if uniform or units.max() < 10 * units.min():
        return units.log().mean().exp().expand_as(units)
    return problem.domain.pooled(units.log(), mean=True).exp()


def _term_sizes(problem: Problem) -> Tensor | None:
    """How large the terms of each player's field are at the start, as costs and supplies are.

    A bilinear game's Jacobian leaves open how its players' units compare. These settle that.
    """
    if len(problem.spans) == 1:
        return None
    start = problem.at(problem.start)
    terms = start.value.abs() + start.product(start.point * problem.random()).abs()
    sizes = torch.cat([terms[span].max().expand(span.stop - span.start) for span in problem.spans])
    return sizes if ((sizes > 0) & sizes.isfinite()).all() else None
