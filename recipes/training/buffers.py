"""Copies of a network, and fitting their buffers to their weights."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.optim.swa_utils import update_bn

from torch_minmax import moving_average

_POWER_ITERATIONS = 200


def copy_of(module: nn.Module) -> nn.Module:
    """``deepcopy`` refuses a weight that a hook has computed, as ``spectral_norm``'s does."""
    return moving_average(module).module


@torch.no_grad()
def refit_spectral_norm(module: nn.Module) -> None:
    """An average holds the singular vectors of the last weights, which do not fit its own."""
    for layer in module.train().modules():
        hooks = [x for x in layer._forward_pre_hooks.values() if isinstance(x, SpectralNorm)]
        names = getattr(layer, "parametrizations", ())
        for _ in range(_POWER_ITERATIONS if hooks or names else 0):
            for hook in hooks:
                hook(layer, None)
            for name in names:
                getattr(layer, name)  # in training mode, reading the weight iterates


def refit_batch_norm(module: nn.Module, draw: Callable[[nn.Module], Any]) -> None:
    """From the passes that ``draw`` makes through the module."""
    momenta = {x: x.momentum for x in module.modules() if isinstance(x, _BatchNorm)}
    try:
        update_bn([module], _Drawing(module, draw))  # type: ignore[arg-type]
    finally:  # it puts them back only if it succeeds
        for layer, momentum in momenta.items():
            layer.momentum = momentum


class _Drawing(nn.Module):
    def __init__(self, module: nn.Module, draw: Callable[[nn.Module], Any]) -> None:
        super().__init__()
        self.module, self.draw = module, draw

    def forward(self, module: nn.Module) -> None:
        self.draw(module)
