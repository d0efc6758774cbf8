"""A moving average of a module's weights."""

from typing import Any

from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from .errors import check_number


def moving_average(module: nn.Module, decay: float | None = 0.999) -> AveragedModel:
    """A copy of ``module`` that follows ``average ← decay · average + (1 − decay) · module``.

    Call ``update_parameters(module)`` on it after each step. It is a ``swa_utils.AveragedModel``,
    so it runs and saves like any module. ``decay=None`` weights all steps equally. Buffers are
    copied and not averaged; ``swa_utils.update_bn`` recomputes batch-norm statistics.
    """
    if decay is None:
        return AveragedModel(module).requires_grad_(False)
    check_number("decay", decay, at_most=1)
    return AveragedModel(module, multi_avg_fn=_Exponential(decay)).requires_grad_(False)


class _Exponential:
    """torch's averaging function is a closure, which would stop the average being pickled."""

    def __init__(self, decay: float) -> None:
        self.decay = decay

    def __call__(self, *lists: Any) -> None:
        get_ema_multi_avg_fn(self.decay)(*lists)
