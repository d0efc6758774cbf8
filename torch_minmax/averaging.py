"""A moving average of a module's weights."""

from typing import Any

from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from .errors import check_number


def moving_average(
    module: nn.Module, decay: float | None = 0.999, *, warmup: bool = False
) -> AveragedModel:
    """A copy of ``module`` that follows ``average ← decay · average + (1 − decay) · module``.

    Call ``update_parameters(module)`` on it after each step. It is a ``swa_utils.AveragedModel``,
    so it runs and saves like any module. ``decay=None`` weights all steps equally. Buffers are
    copied and not averaged; ``swa_utils.update_bn`` recomputes batch-norm statistics.

    With ``warmup``, the decay after ``n`` updates is at most ``n / (n + 9)``, so that a short run's
    average is not held back by the first weights.
    """
    if decay is None:
        return AveragedModel(module).requires_grad_(False)
    check_number("decay", decay, at_most=1)
    return AveragedModel(module, multi_avg_fn=_Exponential(decay, warmup)).requires_grad_(False)


class _Exponential:
    """torch's averaging function is a closure, which would stop the average being pickled."""

    warmup = False  # for pickles that lack it

    def __init__(self, decay: float, warmup: bool) -> None:
        self.decay, self.warmup = decay, warmup

    def __call__(self, averages: Any, weights: Any, count: Any) -> None:
        decay = min(self.decay, int(count) / (int(count) + 9)) if self.warmup else self.decay
        get_ema_multi_avg_fn(decay)(averages, weights, count)
