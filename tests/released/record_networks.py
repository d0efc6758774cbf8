"""``python tests/released/record_networks.py FOLDER`` saves optimisers of networks, in each form.

It uses only public names, so that it records any release. The steps after the save cross an update
of SOAP's bases. Every gradient has full rank, so rounding chooses none of those.
"""

import copy
import os
import sys
from functools import partial
from pathlib import Path

import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict

import torch_minmax as tm

BEFORE, AFTER = range(12), range(12, 24)
BUILDERS = {
    "ConsensusOpt": lambda *x: tm.ConsensusOpt(tm.players(*x), 0.01, 0.5, torch.optim.Adam),
    "ExtraGradient": lambda *x: tm.ExtraGradient(tm.players(*x), 0.01, torch.optim.Adam),
}
if hasattr(tm.HGD, "auto"):
    BUILDERS |= {
        "OptimisticSOAP": lambda G, D: tm.OptimisticSOAP(G.parameters(), betas=(0.5, 0.9)),
        "HGD.auto": tm.HGD.auto,
        # These limits are low enough for the brake to act.
        "ConsensusOpt.auto": partial(tm.ConsensusOpt.auto, brake=1e-3),
        "ExtraGradient.auto": partial(tm.ExtraGradient.auto, brake=1e-3),
        "SecondOrderPerseus.auto": partial(tm.SecondOrderPerseus.auto, brake=1e-3),
    }


def networks():
    torch.manual_seed(0)
    G = nn.Conv1d(2, 2, 2, padding=1)
    D = nn.Sequential(nn.BatchNorm1d(2, affine=False), nn.Conv1d(2, 2, 2, bias=False))
    return nn.ModuleList([G, D]).double()


def train(model, opt, steps):
    G, D = model
    for step in steps:
        random = torch.Generator().manual_seed(step)
        real, noise = torch.randn(2, 8, 2, 4, generator=random, dtype=torch.float64)

        def value(real=real, noise=noise):
            return D(real).sin().mean() - D(G(noise).tanh()).sin().mean()

        if isinstance(opt, tm.OptimisticSOAP):
            value().backward()
            opt.step()
            model.zero_grad()
        else:
            opt.step(value)
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def record(folder):
    samples, distributed = {}, {}
    for name, build in BUILDERS.items():
        opt = build(*(model := networks()))
        train(model, opt, BEFORE)
        distributed[name] = copy.deepcopy(get_optimizer_state_dict(model, opt))
        saved = copy.deepcopy({"model": model, "pickle": opt, "state_dict": opt.state_dict()})
        samples[name] = {**saved, "later": train(model, opt, AFTER)}
    folder.mkdir(exist_ok=True)
    torch.save(samples, folder / "networks.pt")
    os.chdir(folder)  # the checkpoint holds its own path
    dcp.save(distributed, checkpoint_id="distributed")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
