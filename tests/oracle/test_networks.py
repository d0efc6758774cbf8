"""Ordinary network layers and habits."""

import copy
from functools import partial

import pytest
import torch
from games import CLOSURE_ONLY, EVERY, TinyGan, close, flat, leaf, same
from torch import nn
from torch.autograd.function import once_differentiable
from torch.nn.functional import softplus
from torch.nn.utils.parametrizations import spectral_norm
from torch.utils.checkpoint import checkpoint

import torch_minmax as tm

every = pytest.mark.parametrize("make", EVERY.values(), ids=EVERY)
SECOND_ORDER = ["HGD", "ConsensusOpt", "SymplecticGradient", "CompetitiveGradient", "Perseus-2"]
second_order = pytest.mark.parametrize("make", [EVERY[x] for x in SECOND_ORDER], ids=SECOND_ORDER)


def spectral():
    return nn.Sequential(spectral_norm(nn.Linear(2, 2)), nn.utils.spectral_norm(nn.Linear(2, 2)))


batch_norm = partial(nn.BatchNorm1d, 2, affine=False)


@pytest.mark.parametrize("middle", [spectral, batch_norm])
@pytest.mark.parametrize("name", EVERY)
def test_buffers_advance_once_per_step_with_nothing_passed(name, middle):
    gan, twin = TinyGan(middle=middle), TinyGan(middle=middle)
    groups = [{"params": gan.G.parameters()}, {"params": gan.D.parameters(), "maximize": True}]
    opt = EVERY[name](groups)

    def closure():
        if not calls:  # which may be ahead of the parameters
            twin.load_state_dict(gan.state_dict())
        calls.append(1)
        return gan()

    for _ in range(2):
        calls = []
        opt.step(closure)
        twin()
        assert same(dict(gan.named_buffers()), dict(twin.named_buffers()))


class WrittenOutBatchNorm(nn.Module):
    def forward(self, x):
        return (x - x.mean(0)) / (x.var(0, correction=0) + 1e-5).sqrt()


def test_a_module_that_first_runs_at_a_later_step_is_noticed():
    late, x = nn.BatchNorm1d(2), torch.randn(4, 2, requires_grad=True)
    opt = tm.ExtraGradient(tm.players(x, late), lr=0.1)
    for step in range(5):
        opt.step(lambda step=step: late(x).sin().sum() if step >= 3 else (x.sin().sum(), None))
    assert late.num_batches_tracked == 2


@every
def test_noise_is_replayed_within_a_step_and_drawn_anew_for_the_next(make):
    gan = TinyGan(middle=partial(nn.Dropout, 0.2))
    opt, draws = make(gan.groups()), [set(), set()]
    for seen in draws:
        opt.step(lambda seen=seen: seen.add(torch.rand(()).item()) or gan())
    assert [len(seen) for seen in draws] == [1, 1] and draws[0] != draws[1]


@pytest.mark.parametrize("method", [tm.ExtraGradient, tm.HGD, partial(tm.ConsensusOpt, gamma=1)])
def test_fresh_samples(method):
    gan, seen = TinyGan(), set()
    method(gan.groups(), 0.1, sample="fresh").step(lambda: seen.add(torch.rand(()).item()) or gan())
    assert len(seen) == 2


class Attention(nn.Module):
    def forward(self, x):
        tokens = x[None, None]
        return nn.functional.scaled_dot_product_attention(tokens, tokens, tokens)[0, 0]


class WrittenOutAttention(nn.Module):
    def forward(self, x):
        return (x @ x.T / 2**0.5).softmax(1) @ x


class Checkpointed(nn.Tanh):
    reentrant = False

    def forward(self, x):
        return checkpoint(torch.tanh, x, use_reentrant=self.reentrant)


@second_order
@pytest.mark.parametrize(
    "layers",
    [(Attention, WrittenOutAttention), (Checkpointed, nn.Tanh), (batch_norm, WrittenOutBatchNorm)],
)
def test_fused_and_checkpointed_layers_equal_their_plain_forms(make, layers):
    gans = [TinyGan(middle=layer) for layer in layers]
    for gan in gans:
        make(gan.groups()).step(gan)
    close(flat(gans[0]), flat(gans[1]), 1e-8)


class Wasserstein(TinyGan):
    """The critic's last bias has a constant gradient, and the penalty holds a gradient."""

    def forward(self):
        fake = self.G(self.noise)
        between = (fake + self.real) / 2
        (slope,) = torch.autograd.grad(self.D(between).sum(), between, create_graph=True)
        penalty = (slope.norm(dim=1) - 1).square().mean()
        return -self.D(fake).mean(), self.D(fake).mean() - self.D(self.real).mean() + penalty


@second_order
def test_gradient_penalty_and_constant_gradient_run(make):
    gan = Wasserstein()
    bias, z = gan.D[-1].bias.item(), flat(gan)
    make(gan.groups()).step(gan)
    assert gan.D[-1].bias.item() == pytest.approx(bias) and not torch.equal(flat(gan), z)


def test_gradient_penalty_against_the_dense_jacobian():
    gan = Wasserstein()
    z, field, matrix = gan.dense()
    tm.HGD(gan.groups(), 0.1).step(gan)
    close(flat(gan), z - 0.1 * matrix.T @ field)


def test_a_wholly_constant_field():
    x, y = leaf(1.0), leaf(1.0)
    tm.ConsensusOpt(tm.players(x, y), 0.5, 1.0).step(lambda: (x + y).sum())
    assert flat(x, y).tolist() == [0.5, 1.5]


def test_sparse_embeddings():
    table, y = nn.Embedding(3, 1, sparse=True), leaf(2.0, dtype=torch.float32)
    before = flat(table)
    tm.GDA(tm.players(table, y), 0.5).step(lambda: table(torch.tensor(1)) @ y)
    close(flat(table), before - torch.tensor([0, 1, 0]), 1e-6)


@pytest.mark.parametrize("make", CLOSURE_ONLY.values(), ids=CLOSURE_ONLY)
def test_a_generator_output_from_outside_the_closure_is_refused(make):
    gan = TinyGan()
    opt, z, fake = make(gan.groups()), flat(gan), gan.G(gan.noise)
    with pytest.raises(RuntimeError, match="inside the closure"):
        opt.step(lambda: (-gan.D(fake).mean(), gan.D(fake).mean() - gan.D(gan.real).mean()))
    assert torch.equal(flat(gan), z)


def test_an_expanded_buffer():
    gan, reference = TinyGan(), TinyGan()
    gan.G.register_buffer("kernel", torch.ones(1).expand(3))
    for each in (gan, reference):
        tm.ExtraGradient(each.groups(), 0.1).step(each)
    assert torch.equal(flat(gan), flat(reference))


def detached_losses(gan):
    fake = gan.G(gan.noise)
    judge = softplus(gan.D(fake.detach())).mean() + softplus(-gan.D(gan.real)).mean()
    return softplus(-gan.D(fake)).mean(), judge


@second_order
def test_a_detached_generator_output_is_pointed_out(make):
    gan = TinyGan()
    with pytest.raises(RuntimeError, match=r"cross terms.*detach"):
        make(gan.groups()).step(partial(detached_losses, gan))


def test_a_detached_output_is_pointed_out_by_backward_and_harmless_at_first_order():
    gan, reference = TinyGan(), TinyGan()
    with pytest.raises(RuntimeError, match="cross terms"):
        tm.HGD(gan.groups(), 0.1).backward(*detached_losses(gan))
    tm.ExtraGradient(gan.groups(), 0.1).step(partial(detached_losses, gan))
    tm.ExtraGradient(reference.groups(), 0.1).step(reference)
    close(flat(gan), flat(reference))


class Square(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x * x

    @staticmethod
    @once_differentiable
    def backward(context, gradient):
        return 2 * context.saved_tensors[0] * gradient


@second_order
def test_what_cannot_be_differentiated_twice_is_refused_every_time(make):
    x, y, gan = leaf(1.0), leaf(2.0), TinyGan(middle=Checkpointed)
    gan.G[1].reentrant = True
    compiled = torch.compile(lambda x, y: x.sin() @ y, backend="aot_eager")
    for groups, closure, advice in [
        (tm.players(x, y), lambda: Square.apply(x) @ y, "once differentiable"),
        (tm.players(x, y), lambda: compiled(x, y), "compile_losses"),
        (gan.groups(), gan, "use_reentrant=False"),
    ]:
        opt = make(groups)
        for _ in range(2):
            with pytest.raises(RuntimeError, match=advice):
                opt.step(closure)


def test_first_order_methods_take_compiled_modules():
    reference = TinyGan(middle=lambda: nn.BatchNorm1d(2))
    gan = copy.deepcopy(reference)
    gan.G = torch.compile(gan.G, backend="aot_eager")
    for each in (gan, reference):
        opt = tm.ExtraGradient(each.groups(), 0.1)
        for _ in range(3):
            opt.step(each)
    close(flat(gan), flat(reference))
    assert gan.G._orig_mod[1].num_batches_tracked == 3


def test_a_block_added_during_training_advances_once_a_step():
    gan = TinyGan()
    opt = tm.ExtraGradient(gan.groups(), 0.1)
    opt.step(gan)
    gan.G.append(norm := nn.BatchNorm1d(2).double())
    opt.add_param_group({"params": norm.parameters(), "player": 0})
    for _ in range(3):
        opt.step(gan)
    assert norm.num_batches_tracked == 3
