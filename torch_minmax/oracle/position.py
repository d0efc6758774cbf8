"""Where the parameters are during a step."""

from torch import Tensor

from .layout import Layout


class Position:
    """The parameters as a flat vector. They are written only when something is to read them."""

    layout: Layout
    moved = False
    origin: Tensor | None = None  # where the step began, if its first call was somewhere else
    _at: Tensor | None = None  # the position, when it is known
    _written: Tensor | None = None  # what the parameters hold, when that is known
    _excess: Tensor | None = None  # what 16-bit parameters have rounded away

    def position(self) -> Tensor:
        """The current point, which must not be changed in place."""
        if self._at is None:
            self._at = self._written = self.layout.flatten(self.layout.params)
            if self._excess is not None:
                self._at += self._excess
        return self._at

    def add_excess(self, excess: Tensor) -> None:
        """Go on from what an earlier step's ``excess`` gave, unless a weight was edited since."""
        rounded = self.position() if self.origin is None else self.origin
        excess = excess.where(self._rounded(rounded + excess) == rounded, 0)
        if self.origin is None:
            self._excess = excess
            self._at = self._written = rounded + excess
        else:
            self.origin = rounded + excess

    def excess(self) -> Tensor:
        """What the parameters cannot hold of the current point."""
        return self.position() - self._rounded(self.position())

    def _rounded(self, point: Tensor) -> Tensor:
        return point if self.layout.uniform else self.layout.flatten(self.layout.unflatten(point))

    def move(self, point: Tensor) -> None:
        if point is not self._at:
            self._at, self.moved = point, True

    def release(self) -> None:
        """Call this before anything else writes to the parameters."""
        self._write()
        if self._excess is not None:
            self._excess = self.excess()
        self._at, self._written, self.moved = None, None, True

    def _write(self) -> None:
        if self._at is not None and self._at is not self._written:
            self.layout.write(self._at)
            self._written = self._at
