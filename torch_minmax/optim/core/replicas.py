"""Parameters of which every rank holds a whole and equal copy."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


@torch.no_grad()
def copy_from_first_rank(tensors: list[Tensor], group: Any) -> None:
    """In place, with one message for each device and dtype. A group of None is all the ranks."""
    kinds: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}
    for x in tensors:
        kinds.setdefault((x.device, x.dtype), []).append(x)
    for alike in kinds.values():
        message = torch.cat([x.flatten() for x in alike])
        dist.broadcast(message, 0 if group is None else dist.get_global_rank(group, 0), group)
        for x, piece in zip(alike, message.split([x.numel() for x in alike]), strict=True):
            x.copy_(piece.view(x.shape))
