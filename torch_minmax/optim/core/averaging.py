"""The running weighted average of iterates."""

from typing import Any

from torch import Tensor

# Entries that make a method's memory forget its average.
NO_AVERAGE: dict[str, Any] = {"average": None, "total_weight": None}


def averaged(memory: dict[str, Any], point: Tensor, weight: float) -> dict[str, Any]:
    """The entries of a method's memory once ``point`` has joined its average."""
    total = memory.get("total_weight", 0.0) + weight
    share = weight / total if total else 1.0
    return {"average": memory.get("average", point).lerp(point, share), "total_weight": total}
