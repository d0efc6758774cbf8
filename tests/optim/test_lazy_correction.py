"""``every=k`` and ``stats["correction_ratio"]``, against a dense Jacobian."""

from functools import partial

import pytest
import torch
from games import TinyGan, close, flat

import torch_minmax as tm

CORRECTIONS = {
    tm.ConsensusOpt: lambda field, matrix: matrix.T @ field,
    tm.SymplecticGradient: lambda field, matrix: (matrix.T - matrix) @ field / 2,
}
methods = pytest.mark.parametrize("method", CORRECTIONS)


def with_backward(opt, gan):
    opt.zero_grad()
    for _ in range(2):
        opt.backward(*gan(), weight=1 / 2)
    opt.step()


@methods
@pytest.mark.parametrize("step", [lambda opt, gan: opt.step(gan), with_backward])
@pytest.mark.parametrize("wrap", [lambda opt: opt, partial(tm.Lookahead, period=100)])
def test_every_third_step_has_three_times_the_correction(method, step, wrap):
    gan, saved = TinyGan(), None
    for index in range(7):
        opt = wrap(method(gan.groups(), 0.1, 0.5, every=3))
        if saved:
            opt.load_state_dict(saved)
        z, field, matrix = gan.dense()
        correction, due = 0.5 * CORRECTIONS[method](field, matrix), index % 3 == 0
        if due:
            ratio = (correction.norm() / field.norm()).item()
        step(opt, gan)
        close(flat(gan), z - 0.1 * (field + due * 3 * correction))
        assert (opt.stats["hvps"] > 0) == due
        assert opt.stats["correction_ratio"] == pytest.approx(ratio)
        saved = opt.state_dict()


@methods
def test_a_failed_step_and_a_frozen_player_do_not_shift_the_schedule(method):
    gan, corrected = TinyGan(zero_sum=True), []
    opt = method(gan.groups(), 0.1, 0.5, every=3)
    for index in range(7):
        gan.G.requires_grad_(index % 2 == 0)
        with pytest.raises(tm.NonFiniteError):
            opt.step(lambda: gan() * torch.nan)
        opt.step(gan)
        corrected += [index] if opt.stats["hvps"] else []
    assert corrected == [0, 3, 6]


def test_the_ratio_uses_each_groups_gamma_and_is_zero_at_a_solution():
    x, y = (torch.tensor(value, requires_grad=True) for value in (3.0, 4.0))
    opt = tm.ConsensusOpt([{"params": x, "gamma": 0}, {"params": y, "maximize": True}], 0.0, 2.0)
    opt.step(lambda: x * y)
    assert opt.stats["correction_ratio"] == pytest.approx(2 * 4 / 5)
    opt.step(lambda: (x - 3) * (y - 4))
    assert opt.stats["correction_ratio"] == 0


@methods
@pytest.mark.parametrize("every", [0, 1.5, True])
def test_bad_periods(method, every):
    with pytest.raises(ValueError, match="every is"):
        method(TinyGan().groups(), 0.1, 0.5, every=every)


@pytest.mark.filterwarnings("error")
def test_a_player_that_is_corrected_now_and_then_draws_no_warning():
    gan = TinyGan()
    opt = tm.ConsensusOpt(gan.groups(), 0.01, 0.1, every=2)
    for _ in range(50):
        opt.step(gan)
    assert opt.state["correction"]["missed"] == {0: 1, 1: 1}


@methods
@pytest.mark.parametrize("step", [lambda opt, f: opt.step(f), with_backward])
@pytest.mark.parametrize("lone_steps", [1, 3, 4])
def test_a_critics_lone_steps_do_not_take_the_corrections(method, step, lone_steps):
    gan, corrected = TinyGan(), []
    opt = method(gan.groups(), 0.1, 0.5, every=2)
    for _ in range(6):
        for _ in range(lone_steps):
            step(opt, lambda: (None, gan()[1]))
        z, field, matrix = gan.dense()
        step(opt, gan)
        corrected.append(opt.stats["hvps"] > 0)
        close(flat(gan), z - 0.1 * (field + corrected[-1] * CORRECTIONS[method](field, matrix)))
    assert corrected in ([True, False] * 3, [False, True] * 3)
