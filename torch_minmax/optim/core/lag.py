"""Which field ``ConsensusOpt``'s damping follows: this step's, or the last step's.

A correction made from one batch alone also lowers that batch's noise. A GAN gets there by letting
the discriminator win outright, and stalls. The last step's field has other noise, at no cost.
But its lag harms a game that rotates. So this step's field gets a share that grows with the
*agreement*: a running mean of the cosine between successive fields, which is near 0 under noise.
A strong correction stalls a noisy GAN even so, and therefore its weight grows with that share too.
"""

from torch import Tensor
from torch.linalg import vector_norm

from .metric import Metric
from .step import Step

_NEWEST = 0.05  # the least weight of the newest cosine in the mean
_NOISE_BELOW = 0.2  # by default, the agreement up to which this step's share is 0
_RAMP = 0.25  # the further agreement over which that share rises to 1
_UNDER_NOISE = 0.25  # what is left of the damping at a share of 0


def blend(step: Step, metric: Metric, field: Tensor, now: Tensor) -> tuple[Tensor, Tensor]:
    """The field to follow, and a factor on the damping.

    ``now`` is ``metric.transposed(field)``, and the result is in the same coordinates.
    """
    last = metric.transposed(step.memory.get("field", field))
    cosine = (now @ last / vector_norm(now) / vector_norm(last)).nan_to_num_(0, 0, 0)
    saved = step.state.get("agreement", {"mean": cosine, "count": 0})
    mean = saved["mean"].to(cosine).lerp(cosine, max(_NEWEST, 1 / max(saved["count"], 1)))
    step.stats["agreement"] = mean
    noise = step.setting("noise_below") or _NOISE_BELOW
    share = ((mean.abs() - noise) / _RAMP).clamp(0, 1)
    return last.lerp_(now, share), _UNDER_NOISE + (1 - _UNDER_NOISE) * share


def remember(step: Step) -> None:
    """Once the step is taken, since a ``backward`` may lead to none."""
    step.memory.update(field=step.game.first_field)
    if "agreement" in step.stats:
        count = step.state.get("agreement", {}).get("count", 0) + 1
        step.state["agreement"] = {"mean": step.stats["agreement"], "count": count}
