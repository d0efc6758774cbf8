"""A moving average of a module's weights."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.overrides import TorchFunctionMode

from .errors import check_number

_REMAINDER = "remainder_"


def moving_average(
    module: nn.Module, decay: float | None = 0.999, *, warmup: bool = False
) -> AveragedModel:
    """A copy of ``module`` that follows ``average ← decay · average + (1 − decay) · module``.

    Call ``update_parameters(module)`` on it after each step. It is a ``swa_utils.AveragedModel``,
    so it runs and saves like any module. ``decay=None`` weights all steps equally. Buffers are
    copied and not averaged; ``swa_utils.update_bn`` recomputes batch-norm statistics.

    With ``warmup``, the decay after ``n`` updates is at most ``n / (n + 9)``, so that a short run's
    average is not held back by the first weights.

    An update does not wait for the device, unless ``.to()`` has moved the average's count there.
    """
    if decay is not None:
        check_number("decay", decay, at_most=1)
    with _DetachingCopies():
        rule = None if decay is None else _Exponential(decay, warmup)
        return _Average(module, multi_avg_fn=rule).requires_grad_(False)


class _Average(AveragedModel):
    """A 16-bit weight would round a small share away, so what it drops is kept in a buffer."""

    @torch.no_grad()
    def update_parameters(self, model: nn.Module) -> None:
        """torch's own copies the count to the weights' device, and so waits for it."""
        count, rule = int(self.n_averaged), self.multi_avg_fn
        share = 1 / (count + 1) if rule is None or not count else 1 - rule.decay_after(count)  # type: ignore[attr-defined]
        averages, weights = list[Tensor](), list[Tensor]()
        pairs = zip(self.parameters(), model.parameters(), strict=False)
        for index, (average, weight) in enumerate(pairs):
            if average.dtype in (torch.float16, torch.bfloat16):
                name = f"{_REMAINDER}{index}"
                exact = average.float().add_(getattr(self, name, 0))
                average.copy_(exact.lerp_(weight.to(exact), share))
                self.register_buffer(name, exact - average)
            elif count and (average.is_floating_point() or average.is_complex()):
                averages.append(average)
                weights.append(weight.to(average))
            else:
                average.copy_(weight)
        if averages:
            torch._foreach_lerp_(averages, weights, share)
        for own, theirs in zip(self.module.buffers(), model.buffers(), strict=True):
            own.detach().copy_(theirs)
        self.n_averaged += 1

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        for index, own in enumerate(self.parameters()):
            self._buffers.pop(name := f"{_REMAINDER}{index}", None)
            if prefix + name in state_dict:
                self.register_buffer(name, torch.zeros_like(own, dtype=torch.float32))
        super()._load_from_state_dict(state_dict, prefix, *rest)


class _DetachingCopies(TorchFunctionMode):
    """``deepcopy`` refuses a tensor with a graph, such as ``weight_norm``'s cached weight."""

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


class _Exponential:
    """torch's averaging function is a closure, which would stop the average being pickled."""

    warmup = False  # for pickles that lack it

    def __init__(self, decay: float, warmup: bool) -> None:
        self.decay, self.warmup = decay, warmup

    def decay_after(self, count: int) -> float:
        return min(self.decay, count / (count + 9)) if self.warmup else self.decay

    def __call__(self, averages: Any, weights: Any, count: Any) -> None:
        """Older pickles are of a plain ``AveragedModel``, which calls this."""
        get_ema_multi_avg_fn(self.decay_after(int(count)))(averages, weights, count)
