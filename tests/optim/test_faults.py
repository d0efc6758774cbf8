"""A step that fails changes nothing, and steps that succeed leak nothing."""

import copy
import gc
import itertools
import math
import sys
from functools import partial

import pytest
import torch
from games import EVERY, ONE_EVALUATION, TinyGan, flat, leaf, same
from torch import nn
from torch.nn.utils.parametrizations import spectral_norm

import torch_minmax as tm

every = pytest.mark.parametrize("make", EVERY.values(), ids=EVERY)


def snapshot(gan, opt):
    return copy.deepcopy((gan.state_dict(), opt.state_dict(), opt.stats))


def warmed(make):
    gan = TinyGan(middle=lambda: spectral_norm(nn.Linear(2, 2, bias=False)))
    opt = make(gan.groups())
    opt.step(gan)
    return gan, opt


def throw(error):
    raise error


FAULTS = [
    (lambda losses, p: throw(KeyboardInterrupt()), KeyboardInterrupt),
    (lambda losses, p: throw(OSError()), OSError),
    (lambda losses, p: (losses[0], losses[1] + math.inf), tm.NonFiniteError),  # finite gradient
    (lambda losses, p: (losses[0] + (p - p.detach()).sqrt().sum(), losses[1]), tm.NonFiniteError),
]


@every
def test_a_fault_at_any_evaluation_is_undone(make):
    gan, opt = warmed(make)
    reference, undisturbed = warmed(make)
    undisturbed.step(reference)
    before = snapshot(gan, opt)
    for (spoil, error), at in itertools.product(FAULTS, range(undisturbed.stats["evaluations"])):
        calls = itertools.count()

        def closure(spoil=spoil, at=at, calls=calls):
            return spoil(gan(), gan.G[0].bias) if next(calls) == at else gan()

        with pytest.raises(error):
            opt.step(closure)
        assert same(snapshot(gan, opt), before)
    opt.step(gan)
    assert same(snapshot(gan, opt), snapshot(reference, undisturbed))


@every
def test_without_copies_the_steps_are_the_same_and_a_bad_batch_moves_nothing(make):
    (gan, opt), (reference, _) = warmed(partial(make, undo=False)), warmed(make)
    assert torch.equal(flat(gan), flat(reference))
    before = snapshot(gan, opt)
    for spoil, error in FAULTS:
        with pytest.raises(error):
            opt.step(lambda spoil=spoil: spoil(gan(), gan.G[0].bias))
        assert same(snapshot(gan, opt), before)


@pytest.mark.parametrize("name", ["ExtraGradient-Adam", "Lookahead", "Perseus-2"])
def test_ctrl_c_between_any_two_calls_leaves_a_whole_state(name):
    """Interrupt at calls spread over the step, the base optimiser's included."""
    gan, opt = warmed(EVERY[name])
    before = snapshot(gan, opt)
    for at in itertools.count(1, 23):
        calls = itertools.count()

        def tracer(frame, event, _, at=at, calls=calls):
            file = frame.f_code.co_filename
            if ("torch_minmax/" in file or file.endswith("adam.py")) and next(calls) == at:
                raise KeyboardInterrupt

        sys.settrace(tracer)
        try:
            opt.step(gan)
        except KeyboardInterrupt:
            assert same(snapshot(gan, opt), before)
        else:
            if next(calls) <= at:
                break
            before = snapshot(gan, opt)  # Python ignores one in a generator that it is closing
        finally:
            sys.settrace(None)
    assert at > 100


@every
def test_an_infinite_loss_is_seen_when_a_gradient_is_constant(make):
    bias, x, y = leaf(1.0), leaf(1.0), leaf(1.0)
    with pytest.raises(tm.NonFiniteError):
        make(tm.players([bias, x], y)).step(lambda: x @ y + bias.sum() + math.inf)


def test_an_overflow_of_float16_parameters_is_undone():
    x, y = leaf(1.0, dtype=torch.float16), leaf(1.0, dtype=torch.float16)
    with pytest.raises(tm.NonFiniteError):
        tm.GDA(tm.players(x, y), lr=1e5).step(lambda: x @ y)
    assert flat(x, y).tolist() == [1, 1]


def test_a_failed_first_step_leaves_no_state():
    x, y = leaf(3e38, dtype=torch.float32), leaf(1.0, dtype=torch.float32)
    opt = tm.GDA(tm.players(x, y), lr=1e38, base=torch.optim.RMSprop)
    with pytest.raises(tm.NonFiniteError, match="iterate"):
        opt.step(lambda: (y - x).sum())
    assert not opt.state and y.item() == 1


@pytest.mark.parametrize("make", ONE_EVALUATION.values(), ids=ONE_EVALUATION)
def test_a_non_finite_backward_is_refused_at_the_step(make):
    gan = TinyGan(zero_sum=True)
    opt, z = make(gan.groups()), flat(gan)
    opt.backward(gan() + math.nan)
    with pytest.raises(tm.NonFiniteError):
        opt.step()
    assert torch.equal(flat(gan), z) and not opt.state


def test_without_the_check_a_step_never_reads_a_value():
    """Tensors on the meta device have no values, so any synchronisation would raise."""
    x, y = (torch.ones(3, device="meta", requires_grad=True) for _ in range(2))
    for make in map(
        EVERY.get,
        ["ConsensusOpt", "ExtraGradient", "SymplecticGradient", "MirrorProx", "DualExtrapolation"],
    ):
        assert make(tm.players(x, y), check_finite=False).step(lambda: x @ y).is_meta


def live_tensors():
    gc.collect()
    return sum(type(each) is torch.Tensor for each in gc.get_objects())


@every
def test_no_tensor_outlives_a_step(make):
    gan, opt = warmed(make)
    gc.freeze()  # so that only what is made from here on is counted
    try:
        for _ in range(10):  # until OptimisticSOAP has replaced its frozen bases
            opt.step(gan)
        before = live_tensors()
        for _ in range(12):
            opt.step(gan)
        # A restart drops one vector, with a view for each player. A leak would add one each step.
        assert live_tensors() <= before + 3
    finally:
        gc.unfreeze()


@pytest.mark.slow
def test_memory_is_flat_over_10000_steps():
    x, y = leaf(1.0), leaf(1.0)
    opt = tm.ConsensusOpt(tm.players(x, y), lr=1e-4, gamma=1.0)
    blocks = []
    for steps in (100, 10_000):
        for _ in range(steps):
            opt.step(lambda: x @ y)
        gc.collect()
        sys._clear_type_cache()  # it holds up to 4,096 attribute names
        blocks.append(sys.getallocatedblocks())
    assert blocks[1] - blocks[0] < 500
