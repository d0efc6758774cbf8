"""A standard DCGAN loop, and the same loop converted to ConsensusOpt."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from torch_minmax import ConsensusOpt


def train_with_two_adams(G: nn.Module, D: nn.Module, loader: Iterable[Tensor]) -> None:
    opt_g = torch.optim.Adam(G.parameters(), lr=2e-4, betas=(0.5, 0.999))
    opt_d = torch.optim.Adam(D.parameters(), lr=2e-4, betas=(0.5, 0.999))
    for real in loader:
        fake = G(torch.randn(len(real), 16, 1, 1))
        opt_d.zero_grad()
        d_loss = softplus(-D(real)).mean() + softplus(D(fake.detach())).mean()
        d_loss.backward()
        opt_d.step()
        opt_g.zero_grad()
        g_loss = softplus(-D(fake)).mean()
        g_loss.backward()
        opt_g.step()


def train_with_consensus(G: nn.Module, D: nn.Module, loader: Iterable[Tensor]) -> None:
    opt = ConsensusOpt.auto(G, D)
    for real in loader:
        score = D(G(torch.randn(len(real), 16, 1, 1)))  # no detach()
        d_loss = softplus(-D(real)).mean() + softplus(score).mean()
        g_loss = softplus(-score).mean()
        opt.zero_grad()
        opt.backward(g_loss, d_loss)
        opt.step()


def networks() -> tuple[nn.Module, nn.Module]:
    """A DCGAN for 8×8 grey images."""
    G = nn.Sequential(
        nn.ConvTranspose2d(16, 8, 4), nn.BatchNorm2d(8), nn.ReLU(inplace=True),
        nn.ConvTranspose2d(8, 1, 4, 2, 1), nn.Tanh(),
    )  # fmt: skip
    D = nn.Sequential(nn.Conv2d(1, 8, 4, 2, 1), nn.LeakyReLU(0.2, inplace=True), nn.Conv2d(8, 1, 4))
    return G, D


if __name__ == "__main__":
    from sklearn.datasets import load_digits

    digits = torch.tensor(load_digits().images, dtype=torch.float32)[:, None] / 8 - 1
    for train in (train_with_two_adams, train_with_consensus):
        G, D = networks()
        train(G, D, digits.split(32) * 10)
        mean = G(torch.randn(256, 16, 1, 1)).mean()
        print(f"{train.__name__}: mean pixel {mean:.2f}, real {digits.mean():.2f}")
