"""A moving average of a module's weights."""

import copy
import dataclasses
from argparse import Namespace
from enum import Enum
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakTensorKeyDictionary

from .errors import check_number
from .oracle.plain_state import MODULES_OWN

_REMAINDER = "remainder_"
_ATOMS = (bool, int, float, str, bytes, type(None), Enum, torch.dtype, torch.Size)
# For each weight of an average, the one that it follows. Neither a copy nor a pickle has this.
_sources = WeakTensorKeyDictionary()


def moving_average(
    module: nn.Module, decay: float | None = 0.999, *, warmup: bool = True
) -> AveragedModel:
    """A copy of ``module`` that follows ``average ← decay · average + (1 − decay) · module``.

    Call ``update_parameters(module)`` on it after each step. It is a ``swa_utils.AveragedModel``,
    so it runs and saves like any module. ``decay=None`` weights all steps equally.

    With ``warmup``, the decay after ``n`` updates is at most ``n / (n + 9)``, so that a short run's
    average is not held back by the first weights.

    All but the weights is as the module had it at the last update: its buffers, its plain
    attributes, such as a fade-in's share, and its layers. A new layer's average starts at its
    weights. ``swa_utils.update_bn`` recomputes batch-norm statistics for the averaged weights.

    An update does not wait for the device, unless ``.to()`` has moved the average's count there.
    """
    if not isinstance(module, nn.Module):
        raise TypeError(
            f"moving_average got a {type(module).__name__}: give one module, or several in an "
            "nn.ModuleList"
        )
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
        model = _unwrapped(model)
        if _outline(model) != _outline(_unwrapped(self.module)):
            self._grow(model)
        count, rule = int(self.n_averaged), self.multi_avg_fn
        share = 1 / (count + 1) if rule is None or not count else 1 - rule.decay_after(count)  # type: ignore[attr-defined]
        averages, weights = list[Tensor](), list[Tensor]()
        pairs = zip(self.parameters(), model.parameters(), strict=True)
        for index, (average, weight) in enumerate(pairs):
            _sources[average] = weight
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
        _copy_attributes(_unwrapped(self.module), model)
        self.n_averaged += 1

    def _grow(self, model: nn.Module) -> None:
        """Copy the module anew. Each weight that it had before keeps its average."""
        old, now = _unwrapped(self.module), dict(model.named_parameters())
        kept = {_sources.get(x, now.get(name)): x for name, x in old.named_parameters()}
        with _DetachingCopies():
            new = copy.deepcopy(model).requires_grad_(False).train(old.training)
        new.to(next(old.parameters(), torch.empty(0)).device)
        for average, weight in zip(new.parameters(), model.parameters(), strict=True):
            if weight in kept and kept[weight].shape == weight.shape:
                average.copy_(kept[weight])
        self.module = new
        for name in [x for x in self._buffers if x.startswith(_REMAINDER)]:
            del self._buffers[name]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        for index, own in enumerate(self.parameters()):
            self._buffers.pop(name := f"{_REMAINDER}{index}", None)
            if prefix + name in state_dict:
                self.register_buffer(name, torch.zeros_like(own, dtype=torch.float32))
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _unwrapped(module: nn.Module) -> nn.Module:
    if isinstance(module, nn.DataParallel | DistributedDataParallel):
        return _unwrapped(module.module)
    inner = module._modules.get("_orig_mod") or module._modules.get("_forward_module")
    return module if inner is None else _unwrapped(inner)  # torch.compile's, and Fabric's


def _outline(module: nn.Module) -> list[Any]:
    layers = [(name, type(x).__name__) for name, x in module.named_modules()]
    weights = [(name, x.shape) for name, x in module.named_parameters()]
    return [layers, weights, [(name, x.shape) for name, x in module.named_buffers()]]


def _copy_attributes(average: nn.Module, model: nn.Module) -> None:
    for own, theirs in zip(average.modules(), model.modules(), strict=True):
        for name in vars(theirs).keys() - MODULES_OWN:
            value, before = vars(theirs)[name], vars(own).get(name)
            if value is not before and _is_plain(value):
                with _DetachingCopies(share=True):
                    vars(own)[name] = copy.deepcopy(value)


def _is_plain(value: Any) -> bool:
    """Settings and data. Anything else may refer to the module's own layers, and not the copy's."""
    if isinstance(value, _ATOMS):
        return True
    if isinstance(value, Tensor):
        return not value.requires_grad and not isinstance(value, nn.Parameter)
    if isinstance(value, SimpleNamespace | Namespace) or dataclasses.is_dataclass(type(value)):
        value = getattr(value, "__dict__", value)
    parts = value.values() if isinstance(value, dict) else value
    return isinstance(value, dict | list | tuple | set) and all(map(_is_plain, parts))


class _DetachingCopies(TorchFunctionMode):
    """``deepcopy`` refuses a tensor with a graph, such as ``weight_norm``'s cached weight."""

    def __init__(self, share: bool = False) -> None:
        super().__init__()
        self._share = share  # the tensors' memory

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and self._share:
            return args[0]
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
