"""The ``torch.optim`` contract, over every optimiser."""

import copy
import io
import pickle
from functools import partial

import pytest
import torch
from games import EVERY, NO_CONSTRAINTS, ONE_EVALUATION, TinyGan, close, flat, leaf, same
from torch import nn
from torch.optim.lr_scheduler import ExponentialLR

import torch_minmax as tm
from torch_minmax.methods import METHODS

pytestmark = pytest.mark.device
every = pytest.mark.parametrize("make", EVERY.values(), ids=EVERY)
CONSTRAINED = {name: make for name, make in EVERY.items() if name not in NO_CONSTRAINTS}


def train(opt, closure, steps=2, scheduler=None):
    for _ in range(steps):
        opt.step(closure)
        if scheduler:
            scheduler.step()


def called_at(opt, before, now):
    """Where the second and third steps call the closure first."""
    group = opt.param_groups[0]
    leads = isinstance(opt, tm.ExtraGradient) and group["every"] > 1
    return now.add(now - before, alpha=group["reach"]) if leads else now


def through_a_file(contents):
    file = io.BytesIO()
    torch.save(contents, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def test_the_suite_covers_every_exported_optimiser():
    exported = {getattr(tm, name) for name in tm.__all__}
    kinds = {x for x in exported if isinstance(x, type) and issubclass(x, torch.optim.Optimizer)}
    kinds.remove(tm.OptimisticSOAP)  # an ordinary optimiser, with a suite of its own
    covered = {type(make(TinyGan().groups())).__name__ for make in EVERY.values()}
    assert {kind.__name__ for kind in kinds} == covered
    assert kinds == {*METHODS.values(), tm.Lookahead}


def assert_resumes(make, constraints):
    def build():
        gan = TinyGan()
        opt = make([{**g, "constraint": c} for g, c in zip(gan.groups(), constraints, strict=True)])
        return gan, opt, ExponentialLR(opt, 0.9)

    gan, opt, scheduler = first = build()
    train(opt, gan, 3, scheduler)
    saved = through_a_file([part.state_dict() for part in first])
    train(opt, gan, 3, scheduler)
    other, resumed, scheduler = second = build()
    for part, state in zip(second, saved, strict=True):
        part.load_state_dict(state)
    train(resumed, other, 3, scheduler)
    assert torch.equal(flat(other), flat(gan))
    assert same(resumed.state_dict(), opt.state_dict())


@every
def test_resuming_is_bit_identical(make):
    assert_resumes(make, (None, None))


@pytest.mark.parametrize("make", CONSTRAINED.values(), ids=CONSTRAINED)
def test_resuming_with_constraints_is_bit_identical(make):
    assert_resumes(make, (tm.Box(-0.4, 0.4), lambda z: z.clamp(min=-0.3)))


@every
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_continue_alike_and_apart(make, clone):
    gan = TinyGan()
    opt = make(gan.groups())
    train(opt, gan, 1)
    other, twin = clone((gan, opt))
    train(opt, gan)
    assert not torch.equal(flat(other), flat(gan))
    train(twin, other)
    assert torch.equal(flat(other), flat(gan))


@every
def test_hooks_stats_no_grad_and_storage(make):
    gan, seen = TinyGan(), []
    opt = make(gan.groups())
    opt.register_step_pre_hook(lambda *_: seen.append("before"))
    opt.register_step_post_hook(lambda *_: seen.append("after"))
    addresses = [p.data_ptr() for p in gan.parameters()]
    before = flat(gan)
    opt.step(gan)
    z, calls = flat(gan), []
    first_call = called_at(opt, before, z)
    losses = gan.at(first_call)
    with torch.no_grad():
        returned = opt.step(lambda: calls.append(1) or gan())
    assert same(returned, tuple(x.detach() for x in losses))
    assert not any(x.requires_grad for x in returned)
    assert seen == ["before", "after"] * 2
    assert opt.stats["evaluations"] == len(calls)
    assert opt.stats["field_norm"] == pytest.approx(gan.field(first_call).norm().item())
    assert all(isinstance(x, int | float) for x in opt.stats.values()) and "hvps" in opt.stats
    assert not torch.equal(flat(gan), z)
    assert addresses == [p.data_ptr() for p in gan.parameters()]
    assert all(p.grad is None for p in gan.parameters())


@every
def test_zero_rate_holds_a_group_still(make):
    gan = TinyGan()
    generator, discriminator = flat(gan.G), flat(gan.D)
    opt = make(gan.groups())
    opt.param_groups[0]["lr"] = 0.0
    train(opt, gan)
    assert torch.equal(flat(gan.G), generator) and not torch.equal(flat(gan.D), discriminator)


@every
def test_a_group_can_be_added(make):
    gan, extra = TinyGan(zero_sum=True), leaf(1.0)
    opt = make(gan.groups())
    train(opt, gan, 1)
    opt.add_param_group({"params": [extra], "player": 0})
    train(opt, lambda: gan() + extra @ extra)
    assert extra.item() != 1
    with pytest.raises(ValueError, match="two players"):
        opt.add_param_group({"params": [extra], "maximize": True})
    assert len(opt.param_groups) == 3


@every
def test_frozen_unused_scalar_and_tied_parameters_change_nothing(make):
    def run(odd):
        x, y, frozen, unused = (
            leaf(0.5, -1.0),
            leaf(0.7)[0].detach().requires_grad_(),
            leaf(2.0),
            leaf(3.0),
        )
        frozen.requires_grad_(False).grad = torch.ones_like(frozen)
        opt = make(tm.players([frozen, x, x] if odd else x, [y, unused] if odd else y))
        train(opt, lambda: (frozen * x).square().sum() / 4 + y * x.sum() - y**2)
        assert (frozen.item(), unused.item()) == (2.0, 3.0)
        return flat(x, y)

    close(run(odd=True), run(odd=False), 1e-7)


@every
def test_players_of_different_dtypes(make):
    def run(dtype):
        x, y = leaf(0.5, -1.0, dtype=dtype), leaf(0.7, 0.2)
        train(make(tm.players(x, y)), lambda: x @ x + x.double() @ y - y @ y)
        assert (x.dtype, y.dtype) == (dtype, torch.float64)
        return flat(x, y)

    close(run(torch.float32), run(torch.float64), 1e-5)


FUSED = partial(tm.ConsensusOpt, lr=0.1, gamma=1.0, base=partial(torch.optim.Adam, fused=True))


@pytest.mark.parametrize("make", [*EVERY.values(), FUSED], ids=[*EVERY, "fused"])
def test_channels_last(make):
    def run(layout):
        torch.manual_seed(0)
        a, b = (nn.Conv2d(2, n, 2, bias=False).double().to(memory_format=layout) for n in (2, 1))
        images = torch.randn(2, 2, 3, 3, dtype=torch.float64)
        opt = make(tm.players(a, b))
        for group in opt.param_groups:  # rounding would choose these tiny kernels' first bases
            group["rotate_positions"] = False
        train(opt, lambda: b(a(images).tanh()).sin().mean())
        assert a.weight.is_contiguous(memory_format=layout)
        return flat(a, b)

    close(run(torch.channels_last), run(torch.contiguous_format), 1e-7)


@every
@pytest.mark.parametrize("zero_sum", [True, False])
def test_a_closure_that_calls_backward_is_right_or_refused(make, zero_sum):
    gan, reference = TinyGan(zero_sum), TinyGan(zero_sum)

    def closure(retain_graph):
        losses = gan()
        (losses if zero_sum else sum(losses)).backward(retain_graph=retain_graph)
        return losses

    opt = make(gan.groups())
    with pytest.raises(RuntimeError, match=r"do not call backward\(\)"):
        opt.step(partial(closure, False))
    opt.step(partial(closure, True))
    make(reference.groups()).step(reference)
    assert torch.equal(flat(gan), flat(reference))


@pytest.mark.parametrize("make", ONE_EVALUATION.values(), ids=ONE_EVALUATION)
def test_backward_then_step_equals_a_closure(make):
    gan, reference = TinyGan(), TinyGan()
    opt, other = make(gan.groups()), make(reference.groups())
    for _ in range(3):
        opt.zero_grad()
        opt.backward(*gan())
        opt.step()
        other.step(reference)
    assert torch.equal(flat(gan), flat(reference))
    assert opt.stats == other.stats


def test_a_loaded_state_shares_nothing_and_restores_settings():
    gan, other = TinyGan(), TinyGan()
    groups = [{**group, "constraint": tm.Box(-1, 2)} for group in gan.groups()]
    opt, loaded = tm.GDA(groups, 0.1, torch.optim.Adam), tm.GDA(other.groups(), 7, torch.optim.Adam)
    train(opt, gan)
    before = copy.deepcopy(opt.state_dict())
    loaded.load_state_dict(opt.state_dict())
    train(loaded, other)
    assert same(opt.state_dict(), before)
    assert loaded.param_groups[1]["lr"] == 0.1 and loaded.param_groups[1]["constraint"].high == 2


@every
def test_stats_keep_their_keys_and_have_each_players_part(make):
    gan, keys = TinyGan(), []
    opt, before = make(gan.groups()), flat(gan)
    for _ in range(3):
        point, before = called_at(opt, before, flat(gan)), flat(gan)
        parts = gan.field(point).detach().split([len(flat(gan.G)), len(flat(gan.D))])
        opt.step(gan)
        keys.append(opt.stats.keys())
        close([opt.stats[f"field_norm_{i}"] for i in (0, 1)], [x.norm().item() for x in parts])
    opt.step(lambda: (None, gan()[1]))
    assert keys == [opt.stats.keys()] * 3 and opt.stats["field_norm_0"] == 0


@pytest.mark.parametrize("move", ["load", "take_over"])
def test_a_fused_base_goes_on_in_another_memory_layout(move):
    def step(opt, a, b):
        opt.step(lambda: b(a(images).tanh()).sin().mean())

    images = torch.randn(2, 2, 3, 3, dtype=torch.float64)
    old = [nn.Conv2d(2, n, 2, bias=False).double() for n in (2, 1)]
    step(opt := FUSED(tm.players(*old)), *old)
    new, earlier = copy.deepcopy((old, opt))
    other = FUSED(tm.players(*(x.to(memory_format=torch.channels_last) for x in new)))
    other.load_state_dict(opt.state_dict()) if move == "load" else other.take_over(earlier)
    step(opt, *old)
    step(other, *new)
    close(flat(*new), flat(*old))
