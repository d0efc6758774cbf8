"""A game in which each player has one number, so that its training is a path in a plane."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torch_minmax import GDA, players


@dataclass
class Portrait:
    params: list[Tensor]
    losses: Callable[[], Any]
    path: list[list[float]] = field(default_factory=list)

    @classmethod
    def of(cls, first: nn.Module, second: nn.Module, losses: Any) -> "Portrait | None":
        params: list[list[Tensor]] = [list(each.parameters()) for each in (first, second)]
        has_one_each = all([p.numel() for p in each] == [1] for each in params)
        return cls([each[0] for each in params], losses) if has_one_each else None

    def position(self) -> list[float]:
        return [p.item() for p in self.params]

    def field(self, x: Tensor, y: Tensor) -> Tensor:
        """``ξ`` at each of these points. Its two entries are the first dimension."""
        game = GDA(players(*self.params), lr=0.0, distributed=False, check_finite=False)
        before, found = self.position(), []
        for point in zip(x.flatten().tolist(), y.flatten().tolist(), strict=True):
            self._move(point)
            game.zero_grad()
            game.backward(self.losses())
            found.append([0.0 if p.grad is None else p.grad.item() for p in self.params])
        self._move(before)
        return torch.tensor(found, dtype=x.dtype).T.reshape(2, *x.shape)

    def _move(self, point: Any) -> None:
        for p, value in zip(self.params, point, strict=True):
            p.detach().fill_(value)
