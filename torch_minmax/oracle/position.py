"""Where the parameters are during a step, and putting them back."""

import torch
from torch import Tensor

from .layout import Layout


class Position:
    """The parameters as a flat vector. They are written only when something is to read them."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.moved = False
        self._origin: Tensor | None = None
        self._at: Tensor | None = None  # the position, when it is known
        self._written: Tensor | None = None  # what the parameters hold, when that is known

    def position(self) -> Tensor:
        """The current point, which must not be changed in place."""
        if self._at is None:
            self._at = self._written = self.layout.flatten(self.layout.params)
        if self._origin is None:
            self._origin = self._at
        return self._at

    def move(self, point: Tensor) -> None:
        if point is not self._at:
            self._leave_origin()
            self._at = point

    def release(self) -> None:
        """Call this before anything else writes to the parameters."""
        self._leave_origin()
        self._write()
        self._at = self._written = None

    def _leave_origin(self) -> None:
        if self._origin is None:
            self.position()
        self.moved = True

    def _write(self) -> None:
        if self._at is not None and self._at is not self._written:
            self._written = None  # until every parameter has been written
            # Through .data, so that a graph built at a point is valid again on returning there.
            targets = [p.data for p in self.layout.params]
            torch._foreach_copy_(targets, list(self.layout.unflatten(self._at)))
            self._written = self._at

    def _settle(self) -> Tensor:
        """Make the move final, and give what the parameters really hold."""
        self._write()
        torch.autograd.graph.increment_version(self.layout.params)
        torch.clear_autocast_cache()  # it holds casts of the weights at an earlier point
        if not self.layout.uniform:  # narrowing to a parameter's dtype may have overflowed
            self._at = None
        return self.position()

    def _return_to_origin(self) -> None:
        if self.moved:
            self._at = self._origin
            self._write()
            torch.clear_autocast_cache()
