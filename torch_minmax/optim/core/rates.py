"""Rates that are tensors, which schedulers change in place."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ...groups import Group


class TensorRates:
    """No two groups hold the same tensor, so that a scheduler can treat each by itself.

    The user may still write to the tensor that they gave, and its copies then follow.
    """

    def __init__(self) -> None:
        self._copies: dict[Tensor, tuple[Tensor, int]] = {}  # each with its source and its version

    def follow(self, groups: Sequence[Group], default: Any) -> None:
        rates = [default, *(group["lr"] for group in groups)]
        for group in (x for x in groups if isinstance(x["lr"], Tensor)):
            if sum(rate is group["lr"] for rate in rates) > 1:
                source, group["lr"] = group["lr"], group["lr"].detach().clone()
                self._copies[group["lr"]] = source, source._version
            source, version = self._copies.get(group["lr"], (None, 0))
            if source is not None and source._version != version:
                self._copies[group["lr"].copy_(source.detach())] = source, source._version
        self._copies = {x["lr"]: self._copies[x["lr"]] for x in groups if x["lr"] in self._copies}
