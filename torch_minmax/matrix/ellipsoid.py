"""The ellipsoid, a strategy set whose support function is smooth."""

import torch
from torch import Tensor

from .inputs import ArrayLike, real_tensor

_MAX_NEWTON_STEPS = 100


class Ellipsoid:
    """The set ``{c + u : uᵀB⁻¹u ≤ 1}``; calling it gives the Euclidean projection.

    This is Example 3.5.11 of Lai (2020), *Convergence in Min-Max Optimization*, with a centre
    added. Construction costs one eigendecomposition, and each method ``O(n²)``. The arithmetic is
    float64 on the CPU, and results follow the argument's device and floating dtype.

    Args:
        matrix: ``B``, symmetric positive definite. Its eigenvalues are the squared semi-axes.
        center: ``c``, the origin by default.
    """

    def __init__(self, matrix: ArrayLike, center: ArrayLike | None = None) -> None:
        given = real_tensor("matrix", matrix, ndim=2)
        size = len(given)
        if given.shape[1] != size:
            raise ValueError(f"matrix has shape {tuple(given.shape)}; pass a square matrix")
        shape = given.cpu().double()
        # A product such as Q D Qᵀ is symmetric only up to the rounding of its own dtype.
        rounding = torch.finfo(given.dtype).eps ** 0.5 if given.is_floating_point() else 0.0
        if (shape - shape.T).abs().max() > rounding * shape.abs().max():
            raise ValueError("matrix is not symmetric; pass (B + B.T) / 2")
        self.matrix = (shape + shape.T) / 2
        self._squared_axes, self._basis = torch.linalg.eigh(self.matrix)
        if self._squared_axes[0] <= 0:
            raise ValueError(
                f"matrix has the eigenvalue {self._squared_axes[0]:.3g}; "
                "pass a positive definite matrix"
            )
        offset = real_tensor("center", [0] * size if center is None else center, ndim=1)
        if len(offset) != size:
            raise ValueError(f"center has {len(offset)} entries; pass {size}, as matrix has rows")
        self.center = offset.cpu().double().clone()

    def __call__(self, point: Tensor) -> Tensor:
        """Return the point of the set nearest to ``point``, in the same shape."""
        flat = self._flatten(point)
        offset = self._basis.T @ (flat - self.center)
        scaled = self._squared_axes.sqrt() * offset
        # The nearest point is B (B + shift)⁻¹ offset, at the shift where its gauge is 1. The
        # gauge's reciprocal is concave and rising, so Newton's method from 0 never overshoots.
        shift = 0.0
        for _ in range(_MAX_NEWTON_STEPS):
            shifted = self._squared_axes + shift
            terms = (scaled / shifted).square()
            gauge = float(terms.sum()) ** 0.5
            if gauge <= 1 + 1e-14:
                break
            shift += (gauge - 1) / float((terms / gauge**2 / shifted).sum())
        if shift != 0:
            flat = self.center + self._basis @ (offset * self._squared_axes / shifted)
        return _like(point, flat.reshape(point.shape))

    def support(self, direction: Tensor) -> Tensor:
        """Return the largest ``⟨direction, u⟩`` over the set, ``⟨θ, c⟩ + √(θᵀBθ)``."""
        flat = self._flatten(direction)
        spread = (self._squared_axes.sqrt() * (self._basis.T @ flat)).norm()
        return _like(direction, flat @ self.center + spread)

    def __repr__(self) -> str:
        return f"Ellipsoid({self.matrix.tolist()}, center={self.center.tolist()})"

    def _flatten(self, vector: Tensor) -> Tensor:
        if vector.numel() != len(self.center):
            raise ValueError(
                f"the tensor has {vector.numel()} entries; pass {len(self.center)}, "
                "the dimension of the Ellipsoid"
            )
        return vector.cpu().double().flatten()


def _like(argument: Tensor, result: Tensor) -> Tensor:
    dtype = argument.dtype if argument.is_floating_point() else result.dtype
    return result.to(argument.device, dtype, copy=True)
