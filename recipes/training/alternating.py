"""The usual way to train a GAN: one optimiser for each player, taking turns."""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim import Optimizer

from torch_minmax import NonFiniteError
from torch_minmax.groups import match_layouts

from .ranks import world_size

Group = dict[str, Any]


class Alternating:
    """The discriminator steps, then the generator. Each computes only what its own loss needs."""

    def __init__(
        self, groups: list[Group], lr: float, base: Callable[..., Optimizer] | None = None
    ) -> None:
        build = base or torch.optim.SGD
        self.optimizers = [build(group["params"], lr=group.get("lr", lr)) for group in groups]

    @property
    def param_groups(self) -> list[Group]:
        return [optimizer.param_groups[0] for optimizer in self.optimizers]

    def step(self, closure: Callable[[int], Any]) -> tuple[Tensor, Tensor]:
        """``closure(turn)`` returns what any closure does, but may leave out the other's loss."""
        losses = {}
        for player in (1, 0):
            params = [p for p in self.param_groups[player]["params"] if p.requires_grad]
            self.optimizers[player].zero_grad()
            found = closure(player)
            losses[player] = found[player] if isinstance(found, tuple) else (-1) ** player * found
            losses[player].backward(inputs=params)
            if world_size() > 1:
                for p in params:
                    dist.all_reduce(p.grad.div_(world_size()))
            self.optimizers[player].step()
        return losses[0].detach(), losses[1].detach()

    @property
    def stats(self) -> dict[str, float]:
        """``field_norm`` joins the two gradients, which were taken half a step apart."""
        own = [
            torch.cat([p.grad.flatten() for p in group["params"] if p.grad is not None])
            for group in self.param_groups
        ]
        field_norm = float(torch.cat(own).norm())
        if not math.isfinite(field_norm):
            raise NonFiniteError("the gradient is not finite: lower lr")
        norms = {f"field_norm_{player}": float(x.norm()) for player, x in enumerate(own)}
        return {"field_norm": field_norm, **norms, "evaluations": 2, "hvps": 0}

    def state_dict(self) -> dict[str, Any]:
        return {"players": [optimizer.state_dict() for optimizer in self.optimizers]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for optimizer, saved in zip(self.optimizers, state_dict["players"], strict=True):
            optimizer.load_state_dict(saved)
            match_layouts(optimizer.param_groups, optimizer.state)
