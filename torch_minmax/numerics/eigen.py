"""The largest eigenvalues of an operator that need not be symmetric."""

from collections.abc import Callable

import torch
from torch import Tensor


def largest_eigenvalues(
    product: Callable[[Tensor], Tensor], like: Tensor, count: int, tolerance: float, budget: int
) -> tuple[Tensor, bool]:
    """``count`` eigenvalues by falling modulus, and whether their residuals met ``tolerance``.

    This is block Arnoldi with thick restarts, written as Rayleigh-Ritz on a basis that grows by the
    residuals. Starting from a block finds repeated eigenvalues, which bilinear games often have.

    Args:
        like: a vector of the operator's size, dtype and device.
        tolerance: relative to the largest modulus.
        budget: roughly the most products to take.
    """
    generator, largest = torch.Generator().manual_seed(0), 6 * count + 24
    basis = images = like.new_zeros(0, len(like))
    start = len(like) if len(like) <= largest else count
    fresh = torch.randn(start, len(like), generator=generator, device="cpu").to(like)
    while True:
        known = len(basis)
        basis = _extended(basis, fresh)
        images = torch.cat([images, *(product(row)[None] for row in basis[known:])])
        budget -= len(basis) - known
        values, vectors = torch.linalg.eig((basis @ images.T).cpu().double())
        order = (values.abs() * (1 + 1e-12 * values.imag.sign())).argsort(descending=True)
        values, vectors = values[order], vectors[:, order].T
        wanted, scaled = vectors[:count], values[:count, None] * vectors[:count]
        residuals = _real_rows(wanted).to(like) @ images - _real_rows(scaled).to(like) @ basis
        open_ = residuals.norm(dim=1) > tolerance * float(values[0].abs())
        solved = not open_.any() or len(basis) == len(like)
        if solved or budget <= 0 or len(basis) == known:
            return values[:count], solved
        fresh = residuals[open_]
        if len(basis) + count > largest:
            kept = _extended(vectors.real[:0], _real_rows(vectors[: largest // 2])).to(like)
            basis, images = kept @ basis, kept @ images


def _real_rows(rows: Tensor) -> Tensor:
    return torch.cat([rows.real, rows.imag])


def _extended(basis: Tensor, rows: Tensor) -> Tensor:
    """An orthonormal basis, with what is new in each row added to it."""
    floor = torch.finfo(rows.dtype).eps ** 0.5
    for row in rows:
        length = row.norm()
        for _ in range(2):  # once is not enough when most of the row cancels
            row = row - (basis @ row) @ basis
        if row.norm() > floor * length:
            basis = torch.cat([basis, (row / row.norm())[None]])
    return basis
