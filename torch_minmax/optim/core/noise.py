"""How noisy a game is, and what second-order methods do about it.

The *agreement* is a running mean of the cosine between successive fields. It is near 0 where each
batch gives another field, and near 1 or −1 where the game is the same at each step.

``Jᵀξ`` from one batch alone also lowers that batch's noise. A GAN gets there by shrinking its
samples, or by letting the discriminator win outright. The last step's field has other noise, at no
cost, but its lag harms a game that rotates. So this step's field gets a share that grows with the
agreement.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.linalg import vector_norm

from ...errors import check_count, check_number
from ...groups import Group
from .adapter import State
from .step import Step

_KEY = "agreement"  # in the optimiser's state, and in its stats
_NEWEST = 0.05  # the least weight of the newest cosine in the mean
_NOISE_BELOW = 0.2  # by default, the agreement up to which this step's share is 0
_RAMP = 0.25  # the further agreement over which that share rises to 1
_REVIEW = 16  # the steps between two readings of the agreement, each of which waits for the device


def measure(step: Step, now: Tensor, last: Tensor) -> Tensor:
    """This step's share, given its field and the last step's in the same coordinates."""
    cosine = (now @ last / vector_norm(now) / vector_norm(last)).nan_to_num_(0, 0, 0)
    saved = step.state.get(_KEY, {"mean": cosine, "count": 0})
    mean = saved["mean"].to(cosine).lerp(cosine, max(_NEWEST, 1 / max(saved["count"], 1)))
    step.stats[_KEY] = mean
    return _share(step, mean)


def remember(step: Step, field: Tensor) -> None:
    """Call this once the step is taken, since a ``backward`` may lead to none."""
    step.memory.update(field=field)
    saved: dict[str, Any] = dict(step.state.get(_KEY, {}))
    if _KEY in step.stats:
        saved |= {"mean": step.stats[_KEY], "count": saved.get("count", 0) + 1}
    if saved and step.setting("noisy_every"):
        saved["steps"] = saved.get("steps", 0) + 1
        if saved["steps"] % _REVIEW == 0:
            share = _share(step, saved["mean"])
            step.game.ranks.make_alike([share])  # they must not differ on whether to differentiate
            saved["is_noisy"] = float(share) < 0.5
    if saved:
        step.state[_KEY] = saved


def is_noisy(state: State) -> bool:
    """As of the last reading, which only ``noisy_every`` makes."""
    return state.get(_KEY, {}).get("is_noisy", False)


def every(groups: Sequence[Group], state: State) -> int:
    """How many steps share one that takes second derivatives."""
    return (is_noisy(state) and groups[0].get("noisy_every")) or groups[0].get("every", 1)


def check_settings(group: Group) -> None:
    if group.get("noise_below") is not None:
        check_number("noise_below", group["noise_below"], positive=True, at_most=1)
    if group.get("noisy_every") is not None:
        check_count("noisy_every", group["noisy_every"])


def _share(step: Step, agreement: Tensor) -> Tensor:
    return ((agreement.abs() - (step.setting("noise_below") or _NOISE_BELOW)) / _RAMP).clamp(0, 1)
