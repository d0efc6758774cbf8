"""A tensor's Kronecker factors and their eigenbases, each keyed by its dimension.

The factor of a dimension is a moving average of the gradient's Gram matrix along it.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

Matrices = dict[int, Tensor]


def rotate(x: Tensor, bases: Matrices, *, back: bool = False) -> Tensor:
    """The coordinates of ``x`` in the bases, or with ``back`` the tensor that has those."""
    shape = x.shape
    for dim, basis in bases.items():
        last = dim == len(shape) - 1
        if len(shape) > 2:
            before = (-1,) if dim else ()
            x = x.reshape(*before, shape[dim], *([] if last else [math.prod(shape[dim + 1 :])]))
        x = x @ (basis.T if back else basis) if last else (basis if back else basis.T) @ x
    return x.reshape(shape) if len(shape) > 2 else x


def accumulate(factors: Matrices, gradient: Tensor, decay: float) -> None:
    for dim, factor in factors.items():
        rows = gradient.movedim(dim, 0).reshape(len(factor), -1)
        factor.addmm_(rows, rows.T, beta=decay, alpha=1 - decay)


def eigenbasis(factor: Tensor) -> Tensor:
    """By falling eigenvalue. It runs once, so it can afford the CPU's float64."""
    identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
    if factor.is_meta:
        return identity
    found = _attempt(lambda x: torch.linalg.eigh(x).eigenvectors.flip(1), factor.cpu().double())
    return found.to(factor) if found is not None and _is_finite(found) else identity


def refine(factors: Matrices, bases: Matrices, moments: Tensor) -> Tensor:
    """One power iteration on each basis. Returns ``moments`` in their eigenvectors' new order."""
    for dim, factor in factors.items():
        old = bases[dim]
        product = factor @ old
        order = (old * product).sum(0).argsort(descending=True)
        moments = moments.index_select(dim, order)
        new, old = _attempt(lambda x: torch.linalg.qr(x).Q, product[:, order]), old[:, order]
        bases[dim] = (old if new is None else new.where(_is_finite(new), old)).contiguous()
        factor.nan_to_num_(0, 0, 0)  # an overflow would otherwise freeze the basis for good
    return moments


def _attempt(decompose: Callable[[Tensor], Tensor], matrix: Tensor) -> Tensor | None:
    """The CPU steps in where a device's routine is missing or fails.

    It always does on Apple's GPUs, whose QR skips a small column and raises nothing.
    """
    cpu = torch.device("cpu")
    for device in dict.fromkeys([cpu if matrix.device.type == "mps" else matrix.device, cpu]):
        try:
            return decompose(matrix.to(device)).to(matrix.device)
        except RuntimeError:
            continue
    return None


def _is_finite(basis: Tensor) -> Tensor:
    return basis.sum().isfinite()
