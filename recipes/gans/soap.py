"""What ``base: SOAP`` means in a config."""

from typing import Any

from torch import Tensor

from torch_minmax import OptimisticSOAP
from torch_minmax.groups import Group, Params
from torch_minmax.optim.optimistic_soap import bias_correction


class SOAP(OptimisticSOAP):
    """No optimism, one rate for all layers and steps, and a kernel's positions rotated too.

    Saved runs name this class and depend on its numbers, so neither may change.
    """

    _factor_decay, _factor_every = 0.99, 4

    def __init__(self, params: Params, lr: float, betas: tuple[float, float] = (0.0, 0.99)) -> None:
        plain: Group = {"anneal_after": None, "rotate_positions": True, "basis_every": 40}
        super().__init__(params, lr, optimism=0.0, betas=betas, **plain)

    def _gain(self, p: Tensor, step: int, group: Group) -> float:
        """The first gradient only sets the bases."""
        return bias_correction(step, *group["betas"]) if step else 0.0

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for group in self.param_groups:
            if "optimism" not in group:  # an older checkpoint has fewer settings
                group.update({**self.defaults, **group})
