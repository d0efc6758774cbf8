"""A base optimiser's state for several parameters, held as if they were one tensor."""

from typing import Any

import torch
from torch import Tensor

State = dict[Any, Any]


class JoinedState:
    """``state[parameter]`` holds views of ``values``, so it has the form that torch gives it."""

    def __init__(self, params: list[Tensor], entries: list[State]) -> None:
        self.params = params
        self.values = {
            key: first.clone() if key == "step" else torch.cat([x[key].flatten() for x in entries])
            for key, first in entries[0].items()
            if first is not None
        }
        self.steps: Tensor | None = None  # each parameter needs a count of its own
        self._shown: set[str] | None = None  # the keys that ``state`` has views of
        self._addresses: list[int | None] = []

    def backs(self, params: list[Tensor], state: State) -> bool:
        """Whether ``state`` still shows what we hold. Loading, undoing or an edit ends that."""
        if [*map(id, params)] != [*map(id, self.params)] or self._shown != self.values.keys():
            return False
        if self.steps is not None and len(set(self.steps.tolist())) > 1:
            return False
        return _addresses(params, state) == self._addresses

    def publish(self, state: State) -> None:
        """Show the joined state, which the base has just changed, under each parameter."""
        if self._shown == self.values.keys():
            if self.steps is not None:
                self.steps.fill_(self.values["step"].item())
            return
        sizes = [p.numel() for p in self.params]
        entries: list[State] = [{} for _ in self.params]
        for key, value in self.values.items():
            if key == "step":
                self.steps = value.repeat(len(sizes))
                pieces = list(self.steps.unbind())
                self.values[key] = pieces[0]  # so that a reset of the counts in place takes effect
            else:
                pieces = [
                    x.view_as(p) for x, p in zip(value.split(sizes), self.params, strict=True)
                ]
            for entry, piece in zip(entries, pieces, strict=True):
                entry[key] = piece
        if self.values:
            state.update(zip(self.params, entries, strict=True))
        self._shown, self._addresses = set(self.values), _addresses(self.params, state)


def _addresses(params: list[Tensor], state: State) -> list[int | None]:
    values = [value for p in params for value in state.get(p, {}).values()]
    return [value.data_ptr() if isinstance(value, Tensor) else None for value in values]
