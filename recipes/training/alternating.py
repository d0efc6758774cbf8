"""The usual way to train a GAN: one optimiser for each player, taking turns."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch.distributed as dist
from torch import Tensor
from torch.nn.utils import get_total_norm
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

from torch_minmax import NonFiniteError
from torch_minmax.groups import match_layouts

from .ranks import world_size

Group = dict[str, Any]


class Alternating:
    """The discriminator steps, then the generator. Each computes only what its own loss needs."""

    def __init__(self, optimizers: Sequence[Optimizer]) -> None:
        self.optimizers = list(optimizers)

    @property
    def param_groups(self) -> list[Group]:
        return [group for optimizer in self.optimizers for group in optimizer.param_groups]

    def step(self, closure: Callable[..., Any]) -> tuple[Any, ...]:
        """It takes any closure. One with an argument ``turn`` may leave out the other's loss."""
        losses: list[Tensor | None] = [None, None]
        extras: dict[str, Any] = {}
        for player in (1, 0):
            found = _call(closure, player)
            found = list(found) if isinstance(found, tuple | list) else [found]
            extras |= found.pop() if isinstance(found[-1], Mapping) else {}
            loss = losses[player] = found[player] if len(found) > 1 else (-1) ** player * found[0]
            if loss is None:  # the player rests
                continue
            params = self._params(player)
            self.optimizers[player].zero_grad()
            loss.backward(inputs=params)
            for p in params if world_size() > 1 else ():
                if p.grad is not None:
                    dist.all_reduce(p.grad.div_(world_size()))
            self.optimizers[player].step()
        return tree_map_only(Tensor, Tensor.detach, (*losses, extras) if extras else tuple(losses))

    def _params(self, player: int) -> list[Tensor]:
        groups = self.optimizers[player].param_groups
        return [p for group in groups for p in group["params"] if p.requires_grad]

    @property
    def stats(self) -> dict[str, float]:
        """``field_norm`` joins the two gradients, which were taken half a step apart."""
        gradients = ([p.grad for p in self._params(x) if p.grad is not None] for x in (0, 1))
        norms = {f"field_norm_{i}": float(get_total_norm(x)) for i, x in enumerate(gradients)}
        field_norm = math.hypot(*norms.values())
        if not math.isfinite(field_norm):
            raise NonFiniteError("the gradient is not finite: lower lr")
        return {"field_norm": field_norm, **norms, "evaluations": 2, "hvps": 0}

    def state_dict(self) -> dict[str, Any]:
        return {"players": [optimizer.state_dict() for optimizer in self.optimizers]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for optimizer, saved in zip(self.optimizers, state_dict["players"], strict=True):
            optimizer.load_state_dict(saved)
            match_layouts(optimizer.param_groups, optimizer.state)


def _call(closure: Callable[..., Any], turn: int) -> Any:
    for each in inspect.signature(closure).parameters.values():
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            continue
        if each.name == "turn" or each.default is each.empty:
            return closure(**{each.name: turn})
    return closure()
