"""What ``base: SOAP`` means in a config."""

import math
from typing import Any

from torch import Tensor

from torch_minmax import OptimisticSOAP


class SOAP(OptimisticSOAP):
    """No optimism, one rate for all layers and steps, and a kernel's positions rotated too.

    Saved runs name this class and depend on its numbers, so neither may change.
    """

    _factor_decay, _factor_every = 0.99, 4

    def __init__(self, params: Any, lr: float, betas: tuple[float, float] = (0.0, 0.99)) -> None:
        plain: dict[str, Any] = {"anneal_after": None, "rotate_positions": True, "basis_every": 40}
        super().__init__(params, lr, optimism=0.0, betas=betas, **plain)

    def _gain(self, step: float, group: dict[str, Any]) -> float:
        """The first gradient only sets the bases."""
        first, second = group["betas"]
        return math.sqrt(1 - second**step) / (1 - first**step) if step else 0.0

    def _share(self, layout: Any, group: dict[str, Any]) -> float:
        return 1.0

    def _new_state(self, p: Tensor, layout: Any) -> dict[str, Any]:
        """It moves entries that have had no gradient too."""
        state = super()._new_state(p, layout)
        if "reached" in state:
            state["reached"].fill_(True)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for group in self.param_groups:
            if "optimism" not in group:  # an older checkpoint has fewer settings
                group.update({**self.defaults, **group})
