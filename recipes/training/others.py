"""What an optimiser trains beside the generator and the discriminator, such as an encoder."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn


class Others:
    """A part of a checkpoint: those parameters, and the buffers of the players that hold them."""

    def __init__(self, optimizer: Any, networks: Sequence[nn.Module]) -> None:
        self._optimizer, self._networks = optimizer, nn.ModuleList(networks)

    def state_dict(self) -> dict[str, Tensor]:
        saved = {*self._networks.parameters(), *self._networks.buffers()}
        tensors = [p for group in self._optimizer.param_groups for p in group["params"]]
        tensors += nn.ModuleList(getattr(self._optimizer, "_modules", ())).buffers()
        return {str(i): x.detach() for i, x in enumerate(x for x in tensors if x not in saved)}

    def load_state_dict(self, state_dict: dict[str, Tensor]) -> None:
        """Older checkpoints have none."""
        own = self.state_dict()
        for name, value in state_dict.items():
            own[name].copy_(value)
