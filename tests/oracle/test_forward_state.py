"""What a forward pass changes advances once a step, and is undone with a failed one."""

import copy
import random
import threading
import warnings
from itertools import product

import numpy as np
import pytest
import torch
from games import EVERY, TinyGan, close, flat, leaf, same
from torch import nn

import torch_minmax as tm

SOME = ["ConsensusOpt", "ExtraGradient-Adam", "DualExtrapolation", "Perseus-2"]
some = pytest.mark.parametrize("make", [EVERY[name] for name in SOME], ids=SOME)


class Growing(nn.Module):
    """A buffer that is resized in place, one that is replaced, and a length that describes both."""

    def __init__(self):
        super().__init__()
        self.length = 0
        self.register_buffer("resized", torch.zeros(0))
        self.register_buffer("replaced", None)

    def forward(self, x):
        assert len(self.resized) == self.length
        self.length += 1
        self.resized.resize_(self.length)[-1] = x.detach().sum()
        self.replaced = self.resized.clone()
        return x


class FrozenState(nn.Module):
    def __init__(self):
        super().__init__()
        self.written, self.rebound = (nn.Parameter(torch.zeros(2), False) for _ in range(2))

    def forward(self, x):
        self.written.data.add_(x.detach().mean(0))
        self.rebound.data = self.rebound + x.detach().mean(0)
        return x + self.written.clone()


class Reassigning(nn.Module):
    def __init__(self):
        super().__init__()
        self.count = nn.Parameter(torch.zeros(()), False)

    def forward(self, x):
        self.count = nn.Parameter(self.count + 1, False)
        return x


class ActNorm(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain, self.ready = nn.Parameter(torch.ones(2)), False

    def forward(self, x):
        if not self.ready:
            self.gain.data.copy_(0.5 / x.detach().std(0))
            self.ready = True
        return x * self.gain


def state(gan):
    frozen = {name: p for name, p in gan.named_parameters() if not p.requires_grad}
    return copy.deepcopy({**dict(gan.named_buffers()), **frozen})


def bare(gan):
    return tm.players(gan.G.parameters(), gan.D.parameters())


@some
@pytest.mark.parametrize(
    ("groups", "middle"),
    [*product([TinyGan.groups, bare], [Growing, FrozenState]), (TinyGan.groups, Reassigning)],
)
def test_state_advances_once_and_is_undone(make, groups, middle):
    gan = TinyGan(middle=middle)
    opt = make(groups(gan))
    for _ in range(2):
        before, twin = state(gan), copy.deepcopy(gan)
        with pytest.raises(tm.NonFiniteError):
            opt.step(lambda: (gan()[0] * torch.nan, gan()[1]))
        assert same(state(gan), before)
        twin()
        opt.step(gan)
        assert same(state(gan), state(twin))


@some
@pytest.mark.parametrize("check_finite", [True, False])
@pytest.mark.parametrize("middle", [ActNorm, lambda: nn.LazyBatchNorm1d(dtype=torch.float64)])
def test_a_first_step_that_initialises_equals_initialising_and_then_stepping(
    make, middle, check_finite
):
    gan, reference = TinyGan(middle=middle), TinyGan(middle=middle)
    reference()
    for each in (gan, reference):
        make(each.groups(), check_finite=check_finite).step(each)
    close(flat(gan), flat(reference))
    assert getattr(gan.G[1], "num_batches_tracked", 1) == 1


@some
def test_initialisation_from_a_bad_batch_is_undone(make):
    gan = TinyGan(middle=ActNorm)
    gan.noise[0] = torch.nan
    with pytest.raises(tm.NonFiniteError):
        make(gan.groups()).step(gan)
    assert not gan.G[1].ready and gan.G[1].gain.eq(1).all()


@some
def test_a_player_that_the_closure_unfreezes_is_trained(make):
    gan, reference = TinyGan(), TinyGan()
    gan.D.requires_grad_(False)
    make(gan.groups()).step(lambda: gan.D.requires_grad_(True) and gan())
    make(reference.groups()).step(reference)
    close(flat(gan), flat(reference))


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("frozen", [lambda gan: gan.D, lambda gan: gan.D[0]])
def test_a_player_frozen_after_its_loss_is_reported_at_any_step(backward, frozen):
    gan = TinyGan()
    opt = tm.GDA(gan.groups(), 0.1)
    opt.step(gan)

    def toggling():
        judge = gan()[1]
        frozen(gan).requires_grad_(False)
        return gan()[0], judge

    with pytest.raises(RuntimeError, match="player 1 were frozen"):
        opt.backward(*toggling()) if backward else opt.step(toggling)


def test_a_converted_loop_that_keeps_both_its_detach_and_its_toggle_is_reported():
    gan = TinyGan()

    def losses():
        fake = gan.G(gan.noise)
        fooling = -gan.D.requires_grad_(False)(fake).mean()
        return fooling, gan.D.requires_grad_(True)(fake.detach()).mean()

    with pytest.raises(RuntimeError, match="cross terms"):
        tm.HGD(gan.groups(), 0.1).step(losses)


def test_a_module_of_no_player_that_starts_late():
    gan, late = TinyGan(zero_sum=True), nn.BatchNorm1d(2).double().requires_grad_(False)
    opt = tm.ExtraGradient(gan.groups(), 0.1)
    for step in range(4):
        opt.step(lambda step=step: gan() + (late(gan.G(gan.noise)).sin().sum() if step > 1 else 0))
    assert late.num_batches_tracked == 2


def test_another_threads_module_is_left_alone():
    gan, other = TinyGan(), nn.BatchNorm1d(2)

    def closure():
        thread = threading.Thread(target=other, args=(torch.ones(2, 2),))
        thread.start()
        thread.join()
        return gan()

    tm.ExtraGradient(bare(gan), 0.1).step(closure)
    assert other.num_batches_tracked == 2 and not nn.modules.module._global_forward_pre_hooks


@pytest.mark.parametrize("how", ["in place", "wrapped", "closure"])
@pytest.mark.parametrize("groups", [TinyGan.groups, bare])
def test_compiled_modules_advance_once_and_compile_once(how, groups):
    torch.compiler.reset()
    gan, graphs = TinyGan(middle=lambda: nn.BatchNorm1d(2)), []
    norm, opt = gan.G[1], tm.ExtraGradient(groups(gan), 0.1)
    options = {"backend": lambda graph, _: graphs.append(1) or graph, "fullgraph": True}
    closure = torch.compile(gan.forward, **options) if how == "closure" else gan
    if how == "wrapped":
        gan.G = torch.compile(gan.G, **options)
    elif how == "in place":
        gan.G = nn.Sequential(Forward(gan.G))
        gan.G[0].compile(**options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            opt.step(closure)
    assert len(graphs) == 1
    if groups is bare and how == "closure":
        told = any("pass its module to players()" in str(each.message) for each in caught)
        assert told == (torch.__version__ >= "2.14")
    else:
        assert norm.num_batches_tracked == 3 and not caught


class Forward(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x):
        return self.inner(x)


@pytest.mark.parametrize(("sample", "distinct"), [("same", 1), ("fresh", 2)])
def test_pythons_and_numpys_generators_are_replayed(sample, distinct):
    x, y, draws = leaf(1.0), leaf(1.0), []
    opt = tm.ExtraGradient(tm.players(x, y), 0.1, sample=sample)
    for _ in range(2):
        opt.step(lambda: draws.append((random.gauss(0, 1), np.random.randn())) or x @ y)
    assert [len(set(column)) for column in zip(*draws, strict=True)] == [2 * distinct] * 2


@pytest.mark.parametrize("name", ["ConsensusOpt", "HGD", "SymplecticGradient", "SignedHGD"])
def test_an_infinite_second_derivative_is_named(name):
    x, y = leaf(0.0), leaf(1.0)
    with pytest.raises(tm.NonFiniteError, match=r"second derivative.*root or power"):
        EVERY[name](tm.players(x, y)).step(lambda: x @ y + x.abs().pow(1.5).sum())


def test_an_in_place_edit_that_autograd_needs_is_explained():
    x, y = leaf(1.0), leaf(1.0)
    with pytest.raises(RuntimeError, match="remove inplace=True"):
        tm.GDA(tm.players(x, y), 0.1).step(lambda: x.exp().add_(1) @ y)


def test_a_containers_flag_is_undone_with_the_child_that_it_initialised():
    class Container(nn.Sequential):
        ready = False

        def forward(self, x):
            if not self.ready:
                self[0].bias.data.fill_(7)
                self.ready = True
            return super().forward(x)

    gan = TinyGan(middle=lambda: Container(nn.Linear(2, 2)))
    opt = tm.ExtraGradient(gan.groups(), 0.0)
    tm.spectrum(opt, gan, 1)
    opt.step(gan)
    assert gan.G[1][0].bias.eq(7).all()


@some
@pytest.mark.parametrize("how", ["twin", "functional_call"])
def test_a_frozen_alias_of_a_player_does_not_hold_it_back(make, how):
    gan, reference = TinyGan(zero_sum=True), TinyGan(zero_sum=True)
    twin = copy.deepcopy(gan.D).requires_grad_(False)
    for frozen, p in zip(twin.parameters(), gan.D.parameters(), strict=True):
        frozen.data = p.data

    def closure():
        detached = {name: p.detach() for name, p in gan.D.named_parameters()}
        twin(gan.real) if how == "twin" else torch.func.functional_call(gan.D, detached, gan.real)
        return gan()

    make(bare(gan)).step(closure)
    make(reference.groups()).step(reference)
    close(flat(gan), flat(reference))


@pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated")
@pytest.mark.parametrize("name", ["GDA", "ExtraGradient"])
def test_torchscript_modules(name):
    gan, reference = (TinyGan(middle=lambda: nn.BatchNorm1d(2)) for _ in range(2))
    gan.G = torch.jit.script(gan.G)
    for each in (gan, reference):
        EVERY[name](each.groups()).step(each)
    close(gan.state_dict(), reference.state_dict())


def test_freezing_between_backward_and_step_is_reported():
    gan = TinyGan()
    opt = tm.GDA(gan.groups(), 0.1)
    opt.backward(None, gan()[1])
    gan.D.requires_grad_(False)
    opt.backward(gan()[0], None)
    with pytest.raises(RuntimeError, match="between backward"):
        opt.step()
