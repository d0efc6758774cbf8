"""The linear system of two players who each respond to the other."""

import math

import torch
from torch import Tensor

from .krylov import Arnoldi
from .model import Operator, norm


def solve_coupled(
    upper: Operator, lower: Operator, a: Tensor, b: Tensor, tolerance: float, limit: int | None
) -> tuple[Tensor, Tensor, float]:
    """Solve ``x + upper(y) = a`` and ``y + lower(x) = b``, by GMRES on ``x`` alone.

    Returns ``x``, ``y`` and the norm of both equations' residual, relative to ``a − upper(b)``.

    An iteration is a product with ``lower`` and then one with ``upper``, and the solve can end
    after either. Adding its residual ``r`` to ``x`` makes the first equation exact and leaves
    ``lower(r)`` in the second, which is smaller when the coupling is weak.
    """
    replies: list[Tensor] = []  # lower of each basis vector

    def newest_reply() -> Tensor:
        if len(replies) == space.size:
            replies.append(lower(space.basis[-1]))
        return replies[-1]

    def reply(coordinates: Tensor) -> Tensor:
        total = torch.zeros_like(b)
        for weight, each in zip(coordinates.tolist(), replies, strict=False):
            total.add_(each, alpha=weight)
        return total

    space = Arnoldi(lambda vector: vector - upper(newest_reply()), a - upper(b), limit)
    coordinates, residual = space.origin, space.length
    goal, scale = tolerance * space.length, space.length or 1.0
    while not space.exhausted and not residual <= goal:
        newest_reply()
        missed = space.residual(coordinates)
        if (left := norm(reply(missed))) <= goal:
            x = space.expand(coordinates) + space.expand(missed)
            return x, b - reply(coordinates), left / scale
        space.grow(1 + space.size // 16)
        coordinates, residual = space.solve()
    if not math.isfinite(residual):
        coordinates, residual = space.origin, space.length
    return space.expand(coordinates), b - reply(coordinates), residual / scale
