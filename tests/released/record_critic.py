"""``python tests/released/record_critic.py FOLDER`` saves optimisers of a ``LinearCritic``."""

import copy
import sys
from pathlib import Path
from unittest import mock

import torch
from torch import nn

import torch_minmax as tm

METHODS = ("HGD", "ConsensusOpt")


def begin(name):
    torch.manual_seed(0)
    model = nn.ModuleList([nn.Linear(2, 2), tm.LinearCritic(torch.randn(64, 2))]).double()
    return model, getattr(tm, name).auto(*model)


def train(model, opt):
    torch.manual_seed(1)
    G, critic = model
    for real, z in torch.randn(3, 2, 8, 2, dtype=torch.float64):
        opt.step(lambda real=real, z=z: critic(real).mean() - critic(G(z)).mean())
    return torch.cat([G.weight.flatten(), critic.weights]).detach()


def sample(name):
    with mock.patch("torch_minmax.critic._FEATURES", 40):  # so that the file is small
        model, opt = begin(name)
    train(model, opt)
    saved = copy.deepcopy(
        {"states": (model.state_dict(), opt.state_dict()), "pickle": (model, opt)}
    )
    return {**saved, "later": train(model, opt)}


if __name__ == "__main__":
    torch.save({name: sample(name) for name in METHODS}, Path(sys.argv[1], "critic.pt"))
