"""``check_game`` finds wrong products, passes right ones, and changes nothing."""

import copy
import random
from functools import partial

import pytest
import torch
from games import EVERY, TinyGan, same
from torch import nn
from torch.nn.functional import softplus
from torch.nn.utils.parametrizations import spectral_norm, weight_norm
from torch.utils.checkpoint import checkpoint

import torch_minmax as tm


def consensus(G, D):
    return tm.ConsensusOpt(tm.players(G, D), 0.1, 1.0, torch.optim.Adam, every=2)


def relu_gan(seed, wrap):
    torch.manual_seed(seed)
    G = nn.Sequential(nn.ConvTranspose2d(4, 16, 4), nn.BatchNorm2d(16), nn.ReLU(True))
    G += nn.Sequential(nn.ConvTranspose2d(16, 3, 4, 2, 1), nn.ReLU())
    D = nn.Sequential(wrap(nn.Conv2d(3, 16, 1)), nn.LeakyReLU(0.2), nn.MaxPool2d(2), nn.Dropout())
    D += nn.Sequential(nn.Flatten(), nn.LayerNorm(256), nn.Linear(256, 1))
    nn.init.zeros_(D[0].bias)  # which puts units exactly on the kink
    noise, real = torch.randn(16, 4, 1, 1), torch.randn(16, 3, 8, 8)

    def losses():
        fake, true = D(G(noise + torch.randn_like(noise)).float()), D(real.requires_grad_())
        (gradient,) = torch.autograd.grad(true.sum(), real, create_graph=True)
        judge = softplus(fake).mean() + softplus(-true).mean() + gradient.square().mean()
        return softplus(-fake).mean() + 0 * random.random(), judge

    return G, D, losses


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("wrap", [weight_norm, spectral_norm, nn.utils.spectral_norm])
def test_a_float32_relu_gan_passes_in_float64_and_nothing_changes(seed, wrap):
    G, D, losses = relu_gan(seed, wrap)
    opt = consensus(G, D)
    opt.zero_grad()
    opt.backward(*losses())
    opt.step()

    def everything():
        params = [(p.grad, p.data_ptr(), p._version) for p in (*G.parameters(), *D.parameters())]
        states = G.state_dict(), D.state_dict(), opt.state_dict(), opt.stats
        modes = [module.training for module in D.modules()], torch.get_default_dtype()
        return copy.deepcopy((params, states, modes, torch.get_rng_state(), random.getstate()))

    before = everything()
    report = tm.check_game(opt, losses)
    assert report.agrees and report.float64 and report.error < 1e-4, report
    assert not (report.parameters or report.operations or report.detached or report.no_gradient)
    assert same(everything(), before)


@pytest.mark.parametrize("make", EVERY.values(), ids=EVERY)
@pytest.mark.parametrize("zero_sum", [True, False])
def test_every_optimiser(make, zero_sum):
    gan = TinyGan(zero_sum)
    assert tm.check_game(make(gan.groups()), gan).agrees


def test_autocast_checkpointing_and_a_compiled_closure():
    G, D, z = nn.Linear(2, 2), nn.Sequential(nn.Linear(2, 1), nn.Tanh()), torch.randn(4, 2)
    cast = torch.autocast("cpu")(lambda: D(checkpoint(G, z, use_reentrant=False)).mean())
    for closure in (cast, tm.compile_losses(lambda z: D(G(z)).mean(), G, D).closure(z)):
        report = tm.check_game(consensus(G, D), closure)
        assert report.agrees and report.float64, report


class Reverse(torch.autograd.Function):
    forward = staticmethod(lambda context, x, factor: x.clone())
    backward = staticmethod(lambda context, incoming: (-incoming, None))


class Double(torch.autograd.Function):
    forward = staticmethod(lambda context, x, factor: 2 * x)
    backward = staticmethod(lambda context, incoming: (2 * incoming, None))


def test_a_wrong_function_is_named_and_a_right_one_is_cleared():
    gan = TinyGan()

    def through(kind):
        return lambda: (gan.D(kind.apply(gan.G(gan.noise), 1.0)).sin().mean(),) * 2

    report = tm.check_game(consensus(gan.G, gan.D), through(Reverse))
    assert report.agrees is False and report.operations == ["Reverse"]
    assert "DO NOT agree" in str(report) and "player 0's 0.weight" in str(report)
    assert tm.check_game(tm.ExtraGradient(gan.groups(), 0.1), through(Reverse)).agrees
    report = tm.check_game(consensus(gan.G, gan.D), through(Double))
    assert report.agrees and not report.operations


def test_a_detached_term_is_traced_to_its_parameter():
    a, b, y = (torch.randn(3, requires_grad=True) for _ in range(3))
    report = tm.check_game(consensus([a, b], y), lambda: a @ y + 0.01 * b @ b.detach().sin())
    assert report.agrees is False and report.parameters == ["player 0's tensor 1"]


def test_detached_cross_terms_and_players_without_a_gradient():
    gan = TinyGan()
    opt = consensus(gan.G, gan.D)
    report = tm.check_game(opt, lambda: (gan()[0], gan.D(gan.G(gan.noise).detach()).sum()))
    assert report.agrees is False and report.detached == [(1, 0)] and not report.no_gradient
    assert tm.check_game(opt, lambda: (gan.D(gan.real).sum(), gan()[1])).no_gradient == [0]
    gan.D.requires_grad_(False)
    assert "Player 1 gets no gradient" in str(tm.check_game(opt, gan))


def test_what_it_cannot_check_is_said():
    gan = TinyGan(zero_sum=True)
    opt, own = consensus(gan.G, gan.D), random.Random(0)
    report = tm.check_game(opt, lambda: gan() * own.random())
    assert report.agrees is None and "does not repeat" in str(report)
    report = tm.check_game(opt, lambda: nn.functional.hardsigmoid(gan()))
    assert report.agrees is False and "hardsigmoid" in str(report)
    with pytest.raises(TypeError, match="torch_minmax optimiser"):
        tm.check_game(torch.optim.SGD(gan.parameters()), gan)


def test_a_model_that_refuses_float64_is_checked_as_it_is():
    x, y = (torch.randn(3, requires_grad=True) for _ in range(2))

    def loss():
        if x.element_size() != 4:  # which, unlike its dtype, cannot be hidden from it
            raise TypeError("float32 only")
        return x.sin() @ y

    report = tm.check_game(consensus(x, y), loss)
    assert report.agrees and not report.float64 and "float32 only" in str(report)


def test_a_loss_computed_beforehand_stays_usable_and_integer_parameters_stay_integers():
    x, y = (torch.ones(1, requires_grad=True) for _ in range(2))
    index = torch.zeros(1, dtype=torch.long)
    opt, held = tm.ConsensusOpt(tm.players([x, index], y), 0.25, 1.0), x @ y
    assert tm.check_game(opt, lambda: x[index] @ y).float64
    opt.backward(held)
    opt.step()
    assert (x.item(), y.item()) == (0.5, 1.0)


class Normalised(nn.Linear):
    def __init__(self, hold):
        super().__init__(2, 2)
        self.hold = hold
        self.register_buffer("left", torch.ones(2))

    def forward(self, x):
        with torch.no_grad():
            right = nn.functional.normalize(self.left @ self.weight, dim=0)
            self.left.copy_(nn.functional.normalize(self.weight @ right, dim=0))
            self.logged = self.bias.sum()
        left, right = self.hold((self.left.clone(), right))
        return x @ self.weight / (left @ self.weight @ right) + self.bias


def test_a_cut_is_named_by_its_line_until_it_is_declared_constant():
    cut, declared = (TinyGan(middle=partial(Normalised, x)) for x in (tuple, tm.constant))
    assert tm.check_game(consensus(declared.G, declared.D), declared).agrees
    report, first = tm.check_game(consensus(cut.G, cut.D), cut), Normalised.forward.__code__
    lines = [first.co_firstlineno + 2, first.co_firstlineno + 3]
    assert report.agrees is False and "constant()" in str(report)
    assert report.places == [f"test_check_game.py:{line} in forward" for line in lines]


def test_it_never_crashes_on_a_closure_that_a_step_accepts():
    G, D, losses = relu_gan(0, weight_norm)

    def asserting():
        assert G(torch.ones(2, 4, 1, 1)).dtype == torch.float32
        return losses()

    report, batches = tm.check_game(consensus(G, D), asserting), iter(range(3))
    assert report.agrees and report.float64, report
    report = tm.check_game(consensus(G, D), lambda: (next(batches), losses())[1])
    assert report.agrees is None and "StopIteration" in str(report)


@pytest.mark.parametrize("layer", [nn.LSTM, nn.GRU, nn.RNN])
@pytest.mark.parametrize("packed", [False, True])
def test_a_recurrent_layer_on_an_outside_batch_is_checked_in_float64(layer, packed):
    G, D, noise, real = layer(2, 3), layer(3, 1), torch.randn(3, 2, 2), torch.randn(3, 2, 3)
    if packed:
        noise, real = (nn.utils.rnn.pack_padded_sequence(x, [3, 2]) for x in (noise, real))

    def score(x):
        return (D(x)[0].data if packed else D(x)[0]).mean()

    opt = tm.ConsensusOpt(tm.players(G, D), lr=0.01, gamma=1.0)
    report = tm.check_game(opt, lambda: score(real) - score(G(noise)[0]))
    assert report.agrees and report.float64, report


def test_a_method_with_no_products_is_not_said_to_agree():
    x, y = torch.ones(2, requires_grad=True), torch.ones(2, requires_grad=True)
    report = tm.check_game(tm.ExtraGradient(tm.players(x, y), 0.1), lambda: x @ y)
    assert str(report).startswith("There are no Jacobian products")
