"""The manual's compatibility table, two rows at a time, against the same game written plainly."""

import contextlib
import copy
import pickle
from functools import partial
from itertools import combinations

import pytest
import torch
from games import close
from torch import nn
from torch.autograd import grad
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.functional import softplus
from torch.nn.utils.parametrizations import spectral_norm, weight_norm
from torch.utils.checkpoint import checkpoint

import torch_minmax as tm


class Attention(nn.TransformerEncoderLayer):
    def __init__(self):
        super().__init__(4, 1, 4, 0.0, "gelu", layer_norm_eps=0.1)

    def forward(self, x):
        return super().forward(x[:, None])[:, 0]


class Recurrent(nn.LSTM):
    def forward(self, x):
        return super().forward(x)[0]


def tied():
    layer = nn.Linear(4, 4)
    layer.bias.requires_grad_(False)
    return nn.Sequential(layer, nn.Tanh(), layer)


def channels_last():
    conv = nn.Conv2d(2, 2, (1, 3), padding=(0, 1)).to(memory_format=torch.channels_last)
    return nn.Sequential(nn.Unflatten(1, (2, 1, 2)), conv, nn.Flatten())


LAYERS = {
    "spectral norm": lambda: spectral_norm(nn.Linear(4, 4)),
    "weight norm": lambda: weight_norm(nn.Linear(4, 4)),
    "batch norm": lambda: nn.BatchNorm1d(4, eps=0.1),
    "layer norm": lambda: nn.LayerNorm(4, eps=0.1),
    "dropout": lambda: nn.Dropout(0.2),
    "attention": Attention,
    "RNN": lambda: Recurrent(4, 4),
    "tied and frozen": tied,
    "channels_last": channels_last,
}
# These change how a step is computed, and must not change what it is.
HABITS = ["checkpointing", "bf16", "scaler", "accumulation", "copied", "compile_losses"]
# A compiled game takes a closure, and a second pass through spectral norm is another function.
EXCLUDED = [{"compile_losses", x} for x in ("scaler", "accumulation")]
EXCLUDED += [{"accumulation", "spectral norm"}]
PAIRS = [x for x in combinations([*LAYERS, "penalty", *HABITS], 2) if set(x) not in EXCLUDED]
METHODS = {
    "ConsensusOpt": partial(tm.ConsensusOpt, lr=0.1, gamma=1.0),
    "ExtraGradient": partial(tm.ExtraGradient, lr=0.1),
}


class Gan(nn.Module):
    def __init__(self, rows):
        super().__init__()
        torch.manual_seed(1)
        layers = [LAYERS[row]() for row in rows if row in LAYERS]
        self.G, self.rows = nn.Linear(4, 4), rows
        self.D = nn.Sequential(nn.Linear(4, 4), *layers, nn.Tanh(), nn.Linear(4, 1))

    def forward(self, noise):
        wrap = partial(checkpoint, use_reentrant=False) if "checkpointing" in self.rows else None
        with torch.autocast("cpu", enabled="bf16" in self.rows):
            fake = self.G(noise)
            score = (wrap(self.D, fake) if wrap else self.D(fake)).to(noise.dtype)
        judge = softplus(score).mean()
        if "penalty" in self.rows:
            (gradient,) = torch.autograd.grad(score.sum(), fake, create_graph=True)
            judge = judge + gradient.to(noise.dtype).square().sum()
        return softplus(-score).mean(), judge


def vector(gan):
    return torch.cat([p.detach().flatten() for p in gan.parameters()]).double()


NOISE = torch.randn(8, 4, generator=torch.Generator().manual_seed(0))


def move(method, rows):
    gan = Gan(rows)
    opt, start = METHODS[method](tm.players(gan.G, gan.D)), vector(gan)
    if "copied" in rows:
        pickle.dumps(opt)
        gan, opt = copy.deepcopy((gan, opt))
    if "scaler" in rows or "accumulation" in rows:
        scaler = torch.amp.GradScaler("cpu", enabled="scaler" in rows)
        parts = 2 if "accumulation" in rows else 1
        math = sdpa_kernel(SDPBackend.MATH)
        with math if {"attention", "penalty"} <= set(rows) else contextlib.nullcontext():
            for _ in range(parts):
                with torch.random.fork_rng([]):
                    opt.backward(*gan(NOISE), weight=1 / parts, scaler=scaler)
        scaler.step(opt)
    elif "compile_losses" in rows:
        opt.step(tm.compile_losses(gan.forward, gan.G, gan.D, backend="eager").closure(NOISE))
    else:
        opt.step(partial(gan, NOISE))
    return vector(gan) - start, gan


@pytest.mark.slow
@pytest.mark.parametrize("rows", [x for x in PAIRS if "compile_losses" in x], ids=" + ".join)
def test_compiled_pairs(rows):
    test_pairs("ConsensusOpt", rows)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rows", [x for x in PAIRS if "compile_losses" not in x], ids=" + ".join)
def test_pairs(method, rows):
    if method == "ExtraGradient" and {"scaler", "accumulation"} & set(rows):
        with pytest.raises(RuntimeError, match="needs a closure"):
            move(method, rows)
        return
    plain = [row for row in rows if row not in HABITS]
    found, gan = move(method, rows)
    if len(plain) < 2:
        expected, reference = move(method, plain)
        close(found, expected, (0.1 if "bf16" in rows else 1e-4) * expected.norm().item())
        if not {"bf16", "accumulation"} & set(rows):
            close(dict(gan.named_buffers()), dict(reference.named_buffers()), 1e-6)
    elif method == "ExtraGradient":
        expected, reference = extragradient_by_hand(rows)
        close(found, expected, 1e-4 * expected.norm().item())
        close(dict(gan.named_buffers()), dict(reference.named_buffers()), 1e-6)
    else:
        report = tm.check_game(METHODS[method](tm.players(gan.G, gan.D)), partial(gan, NOISE))
        assert found.norm() > 0 and report.agrees and report.float64, report


def extragradient_by_hand(rows):
    """Both gradients are taken with the same noise and buffers, and the buffers advance once."""
    gan = Gan(rows)
    trial, start = Gan(rows), vector(gan)

    def gradients(model):
        with torch.random.fork_rng([]), sdpa_kernel(SDPBackend.MATH):
            pairs = zip(model(NOISE), (model.G, model.D), strict=True)
            return [x for loss, own in pairs for x in grad(loss, trained(own), retain_graph=True)]

    def descend(model, direction):
        for p, x in zip(trained(model), direction, strict=True):
            p.data -= 0.1 * x

    descend(trial, gradients(gan))
    descend(gan, gradients(trial))
    return vector(gan) - start, gan


def trained(module):
    return [p for p in module.parameters() if p.requires_grad]
