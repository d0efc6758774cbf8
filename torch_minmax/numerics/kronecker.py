"""Kronecker factors and their eigenbases, for a batch of tensors of one shape.

The factor of a dimension is a moving average of the gradient's Gram matrix along it. Each tensor is
a row of entries, with its rotated dimensions first. A product with a basis moves the first
dimension to the end, so that the next one comes first, and nothing is ever copied.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_SHIFT = 3000  # in epsilons of the largest eigenvalue
_NULL = 1e-10  # an eigenvalue below this share of the largest counts as zero


def rotate(
    x: Tensor,
    bases: Sequence[Tensor],
    out: Tensor,
    factors: Sequence[Tensor] = (),
    decay: float = 1.0,
) -> None:
    """Write the coordinates of ``x`` in the bases, and add ``x`` to any factors on the way."""
    for index, basis in enumerate(bases):
        count, side, _ = basis.shape
        x = x.view(count, side, -1)
        if factors:  # rotating the other dimensions has not changed this Gram matrix
            factors[index].baddbmm_(x, x.mT, beta=decay, alpha=1 - decay)
        x = torch.bmm(x.mT, basis, out=out.view(count, -1, side) if basis is bases[-1] else None)


def rotate_back(x: Tensor, bases: Sequence[Tensor], out: Tensor) -> None:
    """Write the tensors whose coordinates are ``x``."""
    for basis in reversed(bases):
        count, side, _ = basis.shape
        x = x.view(count, -1, side)
        x = torch.bmm(basis, x.mT, out=out.view(count, side, -1) if basis is bases[0] else None)


def start(x: Tensor, bases: Sequence[Tensor]) -> None:
    """Set the bases to the eigenvectors of ``x`` alone. This runs once, so it can use the CPU."""
    if x.is_meta:
        return
    x = x.cpu().double()
    for basis in bases:
        rows = x.reshape(*basis.shape[:2], -1)
        found, x = _attempt(_eigenvectors, rows @ rows.mT), rows.mT
        if found is not None:
            _replace(basis, found.to(basis), basis)


def _eigenvectors(gram: Tensor) -> Tensor:
    """By falling eigenvalue.

    One gradient has a low rank, and rounding would choose the eigenvectors that it leaves open. So
    those are a fixed diagonal matrix's, within the space that is left.
    """
    values, vectors = torch.linalg.eigh(gram)
    largest = values[:, None, -1:]
    if (is_null := values[:, None] < _NULL * largest).any():
        projection = (vectors * is_null) @ vectors.mT
        diagonal = torch.linspace(1, 2, gram.shape[1], dtype=gram.dtype, device=gram.device)
        vectors = torch.linalg.eigh(gram - largest * (projection * diagonal) @ projection)[1]
    return vectors.flip(2)


def refine(factors: Sequence[Tensor], bases: Sequence[Tensor], moments: Tensor) -> None:
    """One power iteration on each basis. The rotated ``moments`` follow the eigenvectors' order.

    A factor's smallest eigenvalues are rounding errors. A shift hides them, so that their
    eigenvectors stay as they are, and come out alike on every processor.
    """
    shaped = moments.view(len(bases[0]), -1, *(basis.shape[1] for basis in bases))
    for dim, (factor, basis) in enumerate(zip(factors, bases, strict=True), start=2):
        product = torch.bmm(factor, basis)
        values = torch.linalg.vecdot(basis, product, dim=1)[:, None]
        shift = values.amax(2, keepdim=True) * (_SHIFT * torch.finfo(basis.dtype).eps)
        order = values.maximum(shift).argsort(dim=2, descending=True, stable=True)
        columns = order.expand_as(basis)
        shifted = product.addcmul_(basis, shift).gather(2, columns)
        new, old = _attempt(lambda x: torch.linalg.qr(x).Q, shifted), basis.gather(2, columns)
        _replace(basis, old if new is None else new, old)
        factor.nan_to_num_(0, 0, 0)  # an overflow would otherwise freeze the basis for good
        places = order.view([n if i in (0, dim) else 1 for i, n in enumerate(shaped.shape)])
        shaped = shaped.gather(dim, places.expand_as(shaped))
    moments.copy_(shaped.flatten())


def _replace(basis: Tensor, new: Tensor, otherwise: Tensor) -> None:
    is_finite = new.sum((1, 2), keepdim=True) < torch.inf  # orthonormal columns cannot sum to −∞
    torch.where(is_finite, new, otherwise, out=basis)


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
