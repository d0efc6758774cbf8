"""The compiled path equals the eager one."""

import shutil
from functools import partial

import pytest
import torch
from games import EVERY, TinyGan, close, flat, leaf
from torch import nn

import torch_minmax as tm
from torch_minmax.oracle.compiled import inductor_options


def layers():
    return nn.Sequential(nn.BatchNorm1d(2), nn.Dropout(0.2))


def compiled(gan, backend="eager"):
    def losses(real, noise):
        fake = gan.D(gan.G(noise)).tanh().mean()
        value = gan.D(real).tanh().mean() - fake
        return value if gan.zero_sum else (-fake.exp(), -value)

    return tm.compile_losses(losses, gan.G, gan.D, backend=backend), losses


def assert_equal_to_eager(make, zero_sum, middle, backend):
    results = []
    for fast in (True, False):
        gan = TinyGan(zero_sum, middle)
        opt, (game, losses) = make(gan.groups()), compiled(gan, backend)
        for _ in range(3):
            batch = torch.randn(8, 2).double(), torch.randn(8, 2).double()
            returned = opt.step(game.closure(*batch) if fast else lambda b=batch, f=losses: f(*b))
        results.append((gan.state_dict(), returned, opt.stats))
    close(*results, 1e-9)


@pytest.mark.parametrize(
    ("name", "zero_sum"),
    [("ConsensusOpt", False), ("HGD", True), ("ExtraGradient", False), ("Perseus-2", True)],
)
def test_the_traced_graph_with_batch_norm_and_dropout(name, zero_sum):
    assert_equal_to_eager(EVERY[name], zero_sum, layers, "eager")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("g++"), reason="Inductor needs a C++ compiler")
def test_inductor():
    assert_equal_to_eager(EVERY["ConsensusOpt"], True, nn.Identity, "inductor")


def test_a_non_finite_batch_is_undone():
    gan = TinyGan(middle=layers)
    opt, z = tm.GDA(gan.groups(), 0.1), flat(gan)
    with pytest.raises(tm.NonFiniteError):
        opt.step(compiled(gan)[0].closure(gan.real, gan.noise * torch.nan))
    assert torch.equal(flat(gan), z) and gan.G[1][0].running_mean.eq(0).all()


def test_what_would_be_frozen_into_the_graph_is_refused():
    gan, extra = TinyGan(), leaf(1.0)
    game = tm.compile_losses(gan.forward, gan.G, gan.D, backend="eager")
    with pytest.raises(RuntimeError, match="pass every tensor"):
        tm.GDA(gan.groups(), 0.1).step(game.closure())
    with pytest.raises(ValueError, match="none of the modules"):
        tm.GDA(tm.players(gan.G, extra), 0.1).step(game.closure())
    with pytest.raises(TypeError, match="only tensors"):
        game.closure(3)


class Assigning(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(2))

    def forward(self, x):
        self.mean = (self.mean + x.detach().mean(0)) / 2
        return x


def test_a_buffer_that_is_assigned_anew_advances():
    assert_equal_to_eager(EVERY["ExtraGradient"], True, Assigning, "eager")


def test_only_a_cpu_gets_the_wrapper_that_needs_a_toolkit():
    assert inductor_options(torch.device("cpu"))["cpp_wrapper"]
    assert not inductor_options(torch.device("cuda"))["cpp_wrapper"]


@pytest.mark.parametrize("method", ["GDA", "ConsensusOpt"])
@pytest.mark.parametrize("through", ["generator", "batch"])
def test_a_critics_penalty_while_the_generator_rests(method, through):
    ends = []
    for fast in (True, False):
        gan = TinyGan()

        def losses(real, noise, gan=gan):
            fake = gan.G(noise)
            point = (real.detach() + fake) / 2 if through == "generator" else real
            (slope,) = torch.autograd.grad(gan.D(point).sum(), point, create_graph=True)
            return None, gan.D(fake).mean() - gan.D(real).mean() + slope.square().sum()

        batch = gan.real.requires_grad_(through == "batch"), gan.noise
        game = tm.compile_losses(losses, gan.G, gan.D, backend="eager")
        EVERY[method](gan.groups()).step(game.closure(*batch) if fast else partial(losses, *batch))
        ends.append(flat(gan))
    close(*ends)
