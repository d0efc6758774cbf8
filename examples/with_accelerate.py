"""A GAN under Accelerate. Run it with ``python`` or ``accelerate launch``."""

from functools import partial

import torch
from accelerate import Accelerator
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.utils.data import DataLoader, TensorDataset

from torch_minmax import ConsensusOpt, players


def losses(G: nn.Module, D: nn.Module, real: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    score = D(G(noise))
    return softplus(-score).mean(), softplus(score).mean() + softplus(-D(real)).mean()


def train(accelerator: Accelerator, G: nn.Module, D: nn.Module, data: TensorDataset) -> None:
    opt = ConsensusOpt(players(G, D), lr=1e-3, gamma=1.0, base=torch.optim.RMSprop)
    G, D, opt, loader = accelerator.prepare(G, D, opt, DataLoader(data, 64))
    for real, noise in loader:
        opt.step(partial(losses, G, D, real, noise))  # and no accelerator.backward()


if __name__ == "__main__":
    torch.manual_seed(0)
    G, D = (nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, n)) for n in (2, 1))
    train(Accelerator(), G, D, TensorDataset(torch.randn(8192, 2) + 2, torch.randn(8192, 2)))
    print("mean of the samples:", G.cpu()(torch.randn(1024, 2)).mean(0).tolist())
