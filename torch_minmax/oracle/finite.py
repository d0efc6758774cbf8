"""Checks for NaN and infinity that share one wait for the device."""

import math

import torch
from torch import Tensor

from ..errors import NonFiniteError


class FiniteChecks:
    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self._waiting: list[tuple[str, Tensor]] = []

    def require(self, what: str, value: Tensor) -> None:
        """Note a tensor that must be finite, without reading it."""
        if self.enabled:
            size = torch.linalg.vector_norm(value) if value.dim() else value
            self._waiting.append((what, size.detach()))

    def take(self, device: torch.device) -> Tensor:
        """Zero, or NaN if anything noted is not finite. The checks are then the caller's."""
        total, self._waiting = self.peek(device), []
        return total

    def peek(self, device: torch.device) -> Tensor:
        # Times zero before narrowing, in which a large float64 would overflow.
        sizes = [x if x.device == device else (0 * x).float().to(device) for _, x in self._waiting]
        return torch.stack(sizes or [torch.zeros((), device=device)]).mul_(0).sum()

    def verify(self, flag: Tensor | None = None) -> bool:
        """Wait for the device and raise if need be. Returns ``flag``, read in the same wait."""
        waiting = self._waiting
        if not waiting:
            return flag is not None and flag.is_cpu and bool(flag)
        total = self.take(waiting[0][1].device)
        value = float(total if flag is None else total + flag.to(total.device))
        if not math.isfinite(value):
            what = next(what for what, size in waiting if not math.isfinite(size))
            raise NonFiniteError(
                f"{what} is not finite, so the step was undone: lower lr, or look for NaN in the "
                "batch, a norm, root or power taken at 0, or an overflow, as in logaddexp"
            )
        return value > 0
