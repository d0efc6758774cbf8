"""The game for the length of one step: the field wherever a method asks for it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..errors import NonFiniteError
from ..numerics.model import Model
from . import ranks
from .calls import Calls, Closure
from .compiled import CompiledClosure
from .derivatives import Derivatives
from .evaluation import Evaluation
from .layout import Layout
from .position import Position
from .replay import Acquaintance


class Game(Position):
    """All vectors are flat and averaged over the ranks. Methods use it under ``no_grad``.

    The first evaluation is at the starting point, and gives what ``step`` returns.
    """

    def __init__(
        self,
        layout: Layout,
        closure: Closure,
        known: Acquaintance,
        *,
        distributed: bool,
        check_finite: bool,
        scale: Tensor | None = None,
    ) -> None:
        super().__init__(layout)
        self.calls = Calls(layout, closure, known, scale)
        self.domain, self.used = layout.domain, self.calls.used
        self.hvps = 0
        self.first_field: Tensor | None = None
        self._check_finite, self._scaled = check_finite, scale is not None
        self._distributed = distributed and ranks.world_size() > 1
        self._compiled = isinstance(closure, CompiledClosure)
        self._checked: Tensor | None = None

    def evaluate(self, *, derivatives: bool = False, fresh: bool = False) -> Evaluation:
        """The field at the current point, and products with its Jacobian if asked for."""
        local: Derivatives | None = None

        def compute() -> Tensor:
            nonlocal local
            if self._compiled and not derivatives:
                return self.calls.run_compiled(slope=False, fresh=fresh)[0]
            local = self.calls.differentiate(graph=derivatives, fresh=fresh, moved=self.moved)
            return local.field()

        field, point = self._field(compute), self._at

        def run(product: Callable[[], Tensor], count: int) -> Tensor:
            if point is not None:
                self.move(point)
            self.hvps += count
            return self._run(product)

        return Evaluation(field, local if derivatives else None, run)

    def model(self, point: Tensor, *, derivatives: bool) -> Model:
        """The field around ``point``. Its derivatives stay usable after moving elsewhere."""
        start = self.position()
        if not self.calls.count and point is not start and not torch.equal(point, start):
            self.evaluate()
        self.move(point)
        return self.evaluate(derivatives=derivatives).model(point, self.layout.epsilon)

    def field_and_slope(self, *, fresh: bool = False) -> tuple[Tensor, Tensor]:
        """``ξ`` and ``Jᵀξ``. With ``fresh``, ``J`` and ``ξ`` come from independent samples."""
        if not (fresh or self._distributed or self._scaled):
            return self._field_and_slope_at_once()
        other = self.evaluate().value if fresh else None
        here = self.evaluate(derivatives=True, fresh=fresh)
        if other is None:
            return here.value, here.transposed(here.value, last=True)
        return (other + here.value) / 2, here.transposed(other, last=True)

    def _field_and_slope_at_once(self) -> tuple[Tensor, Tensor]:
        """When nothing has to happen to ``ξ`` between the two backward passes."""
        self._write()
        if self._compiled:
            field, slope = self.calls.run_compiled(slope=True, fresh=False)
        else:
            local = self.calls.differentiate(graph=True, fresh=False, moved=self.moved)
            slope = local.slope()  # first, so that the flat field is not held at peak memory
            field = local.field()
        self.hvps += 1
        return self._field(lambda: field), slope

    def require_finite(self, vector: Tensor, what: str) -> None:
        if not self._check_finite or vector is self._checked:
            return
        if not math.isfinite(torch.linalg.vector_norm(vector)):
            raise NonFiniteError(
                f"{what} is not finite, so the step was undone: "
                "check the batch and the loss for NaN, or lower lr"
            )
        self._checked = vector

    def finish(self) -> None:
        if self.moved:
            self.require_finite(self._settle(), "the new iterate")
        self.calls.finish()

    def undo(self) -> None:
        self._return_to_origin()
        self.calls.undo()

    def _run(self, compute: Callable[[], Tensor]) -> Tensor:
        self._write()
        if self._distributed:
            return ranks.average(compute, self.used, self.layout.device)
        return compute()

    def _field(self, compute: Callable[[], Tensor]) -> Tensor:
        def with_the_losses() -> Tensor:
            """A loss that is not finite makes the field NaN, so that every rank finds out."""
            field = compute()
            if self._check_finite and not all(map(math.isfinite, self.calls.losses)):
                return torch.full_like(field, math.nan)
            return field

        if self._distributed and self.calls.is_new and self.first_field is None:
            ranks.require_same(self.position())
        field = self._run(with_the_losses)
        if self.first_field is None:
            self.first_field = field
        self.require_finite(field, "the loss or its gradient")
        return field
