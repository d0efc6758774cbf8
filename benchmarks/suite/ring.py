"""The README's program on five seeds: its worst moments in the last third of its steps."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

import torch_minmax as tm

from .games import mlp

SEEDS = range(11, 16)  # none of these took part in tuning
STEPS = 3000


def _losses(G: nn.Module, D: nn.Module, real: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    fake = D(G(z))
    return softplus(-fake).mean(), softplus(fake).mean() + softplus(-D(real)).mean()


def worst(seed: int) -> dict[str, float]:
    """Of a measurement at every 25th step."""
    torch.manual_seed(seed)
    G, D = (mlp(2, [64] * 3, outputs, nn.ReLU) for outputs in (2, 1))
    angles, noise = torch.arange(8) * torch.pi / 4, torch.randn(4000, 2)
    modes, opt, seen = torch.stack([angles.cos(), angles.sin()], 1), tm.ExtraGradient.auto(G, D), []
    for step in range(1, STEPS + 1):
        real = modes[torch.randint(8, (256,))] + 0.02 * torch.randn(256, 2)
        opt.step(partial(_losses, G, D, real, torch.randn(256, 2)))
        if 3 * step > 2 * STEPS and step % 25 == 0:
            seen.append((torch.cdist(G(noise).detach(), modes) < 0.06).float().mean(0))
    shares = torch.stack(seen)
    return {"modes": int((shares > 0.025).sum(1).min()), "on a mode": float(shares.sum(1).min())}


def measure() -> dict[str, Any]:
    return {f"seed {seed}": worst(seed) for seed in SEEDS}
