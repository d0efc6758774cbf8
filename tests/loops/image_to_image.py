"""Unpaired image-to-image translation, with two discriminators and a replay pool.

Two translators learn to turn digits into their negatives and back, without ever seeing a pair. The
data are the UCI optical digits (E. Alpaydin and C. Kaynak), as shipped with scikit-learn.
"""

from functools import partial
from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torch_minmax import GDA, ExtraGradient, players

BATCH, POOL = 16, 256
ADAM = partial(torch.optim.Adam, betas=(0.5, 0.999))
RATES = {"alternating Adam": 1e-2, "ExtraGradient": 1e-2}


def translator() -> nn.Module:
    return nn.Sequential(nn.Conv2d(1, 8, 3, padding=1), nn.LeakyReLU(0.2), nn.Conv2d(8, 1, 1))


def critic() -> nn.Module:
    return nn.Sequential(nn.Conv2d(1, 16, 4, 2), nn.LeakyReLU(0.2), nn.Conv2d(16, 1, 3))


def losses(into: nn.ModuleList, judges: nn.ModuleList, real: Tensor, old: Tensor, turn: str) -> Any:
    """``into[i]``, ``judges[i]``, ``real[i]`` and ``old[i]`` are those of domain ``i``."""
    with torch.set_grad_enabled(turn != "critics"):
        fake = [into[i](real[1 - i]) for i in (0, 1)]
    translating, judging = None, [None, None]
    if turn != "critics":
        fooling = sum((judges[i](fake[i]) - 1).square().mean() for i in (0, 1))
        translating = fooling + sum((into[i](fake[1 - i]) - real[i]).abs().mean() for i in (0, 1))
    if turn != "translators":
        shown = [torch.cat([fake[i], old[i]]) for i in (0, 1)]
        judging = [
            (judges[i](real[i]) - 1).square().mean() + judges[i](shown[i]).square().mean()
            for i in (0, 1)
        ]
    return translating, *judging, {"fake": torch.stack(fake)}


def train(method: str, seed: int, steps: int = 300) -> float:
    """The mean error in a pixel, from −1 to 1, of held-out digits' translations."""
    torch.manual_seed(seed)
    digits = torch.tensor(load_digits().images, dtype=torch.float32)[:, None] / 8 - 1
    domains, held_out = torch.stack([digits[:750], -digits[750:1500]]), digits[1500:]
    into, judges = (nn.ModuleList([make(), make()]) for make in (translator, critic))
    kind, turns = (
        (GDA, ["critics", "translators"]) if "Adam" in method else (ExtraGradient, ["all"])
    )
    opt = kind(players(into, *judges), RATES[method], base=ADAM)
    pool = domains[:, :0]
    for _ in range(steps):
        # The pool is drawn from and filled outside the closure, which may run twice.
        real = domains[:, torch.randint(750, (BATCH,))]
        old = pool[:, torch.randperm(pool.shape[1])[:BATCH]]
        for turn in turns:
            *_, extras = opt.step(partial(losses, into, judges, real, old, turn))
        pool = torch.cat([extras["fake"], pool], 1)[:, :POOL]
    return (into[1](held_out) + held_out).abs().mean().item()
