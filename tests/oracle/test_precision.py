"""Mixed precision, loss scaling, clipping and accumulation."""

from functools import partial

import pytest
import torch
from games import CLOSURE_ONLY, EVERY, ONE_EVALUATION, TinyGan, close, flat

import torch_minmax as tm

one_evaluation = pytest.mark.parametrize("make", ONE_EVALUATION.values(), ids=ONE_EVALUATION)


def single_precision():
    gan = TinyGan().float()
    gan.real, gan.noise = gan.real.float(), gan.noise.float()
    return gan


@pytest.mark.filterwarnings("ignore::torch_minmax.SubproblemWarning")
@pytest.mark.parametrize("name", EVERY)
def test_bf16_autocast_follows_float32(name):
    # The first step of auto's own base has only the signs of the gradient.
    make = partial(EVERY[name], base=torch.optim.SGD) if "auto" in name else EVERY[name]
    gan, reference = single_precision(), single_precision()
    start = flat(gan)
    make(gan.groups()).step(torch.autocast("cpu", torch.bfloat16)(gan.forward))
    make(reference.groups()).step(reference)
    error = (flat(gan) - flat(reference)).norm() / (flat(reference) - start).norm()
    assert 0 < error < 0.1


@pytest.mark.parametrize("make", EVERY.values(), ids=EVERY)
def test_autocast_leaves_the_methods_own_arithmetic_alone(make):
    results = []
    for enabled in (True, False):
        x, y = (torch.linspace(0.1, 1, 3, requires_grad=True) for _ in range(2))
        with torch.autocast("cpu", enabled=enabled):
            make(tm.players(x, y)).step(lambda x=x, y=y: (x.exp() + x * y.flip(0) - y.exp()).sum())
        results.append(flat(x, y))
    assert torch.equal(*results)


def test_autocast_around_the_step_does_not_reuse_stale_weights():
    inside, around = single_precision(), single_precision()
    tm.ExtraGradient(inside.groups(), 2.0).step(
        torch.autocast("cpu", torch.bfloat16)(inside.forward)
    )
    with torch.autocast("cpu", torch.bfloat16):
        tm.ExtraGradient(around.groups(), 2.0).step(around)
    close(flat(around), flat(inside), 1e-6)


@one_evaluation
@pytest.mark.parametrize("unscale_first", [False, True])
def test_grad_scaler_changes_nothing(make, unscale_first):
    gan, reference, scaler = TinyGan(), TinyGan(), torch.amp.GradScaler("cpu", growth_interval=1)
    opt, other = make(gan.groups()), make(reference.groups())
    for _ in range(3):
        opt.zero_grad()
        opt.backward(*gan(), scaler=scaler)
        if unscale_first:
            scaler.unscale_(opt)
        scaler.step(opt)
        scaler.update()
        other.step(reference)
    close(flat(gan), flat(reference))
    assert opt.stats["field_norm"] == pytest.approx(other.stats["field_norm"])


def test_scaling_rescues_both_backward_passes_from_float16_underflow():
    x, y = (torch.ones(1, requires_grad=True) for _ in range(2))
    opt, scaler = tm.HGD(tm.players(x, y), lr=1.0), torch.amp.GradScaler("cpu")
    loss = lambda: 1e-4 * (x.half() * y.half()).float().sum()  # noqa: E731
    opt.backward(loss())
    assert x.grad == 0
    opt.backward(loss(), scaler=scaler)
    scaler.unscale_(opt)
    assert x.grad.item() == pytest.approx(1e-8, rel=0.01)


@one_evaluation
def test_an_overflow_skips_the_step_and_lowers_the_scale(make):
    gan, scaler = single_precision(), torch.amp.GradScaler("cpu", init_scale=2.0**40)
    opt, start = make(gan.groups()), flat(gan)
    with torch.autocast("cpu", torch.float16):
        losses = gan()
    opt.backward(*losses, scaler=scaler)
    scaler.step(opt)
    scaler.update()
    assert torch.equal(flat(gan), start) and scaler.get_scale() == 2.0**39


def test_an_already_scaled_loss_is_right_or_refused():
    gan, reference, scaler = TinyGan(True), TinyGan(True), torch.amp.GradScaler("cpu")
    opt = tm.ConsensusOpt(gan.groups(), 0.1, 1.0)
    opt.backward(scaler.scale(gan()))
    with pytest.raises(RuntimeError, match=r"ConsensusOpt.*scaler=scaler"):
        scaler.step(opt)
    opt.zero_grad()
    opt.backward(gan(), scaler=scaler)
    with pytest.raises(RuntimeError, match=r"scaler\.step"):
        opt.step()
    opt = tm.GDA(gan.groups(), 0.1)
    opt.zero_grad()
    opt.backward(scaler.scale(gan()))
    scaler.step(opt)
    tm.GDA(reference.groups(), 0.1).step(reference)
    close(flat(gan), flat(reference))


@pytest.mark.parametrize("make", CLOSURE_ONLY.values(), ids=CLOSURE_ONLY)
def test_closure_methods_refuse_grad_scaler_by_name(make):
    gan, scaler = TinyGan(True), torch.amp.GradScaler("cpu")
    opt = make(gan.groups())
    scaler.scale(gan()).backward()
    for arguments in [(), (gan,)]:
        with pytest.raises(RuntimeError, match=f"{type(opt).__name__}.*GradScaler"):
            scaler.step(opt, *arguments)


def test_accumulation_and_clipping():
    gan, directions = TinyGan(), []
    opt = tm.ConsensusOpt(gan.groups(), 0.1, 1.0)
    for rows in (slice(0, 4), slice(4, 8)):
        half = TinyGan()
        half.real, half.noise = gan.real[rows], gan.noise[rows]
        z, field, matrix = half.dense()
        directions.append(field + matrix.T @ field)
        opt.backward(*gan(rows), weight=1 / 2)
    mean = sum(directions) / 2
    assert torch.nn.utils.clip_grad_norm_(gan.parameters(), 0.01) == pytest.approx(mean.norm())
    opt.step()
    close(flat(gan), z - 0.1 * 0.01 * mean / mean.norm(), 1e-8)
    assert opt.stats["evaluations"] == 2
    assert opt.stats["field_norm"] == pytest.approx(gan.field(z).norm().item())
