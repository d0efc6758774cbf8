"""``ConsensusOpt(ratio=...)``."""

from functools import partial

import pytest
import torch
from games import TinyGan, close, flat, leaf

import torch_minmax as tm

pytestmark = pytest.mark.device


@pytest.mark.parametrize("every", [1, 3])
def test_gamma_follows_the_running_geometric_mean(every):
    gan, mean = TinyGan(), None
    opt = tm.ConsensusOpt(gan.groups(), lr=0.3, ratio=0.25, every=every)
    for step in range(7):
        z, field, jacobian = gan.dense()
        correction = jacobian.T @ field * (step % every == 0)
        if step % every == 0:
            now = field.norm() / correction.norm()
            mean = now if mean is None else mean**0.9 * now**0.1
        opt.step(gan)
        close(flat(gan), z - 0.3 * (field + every * 0.25 * mean * correction))
        assert step or opt.stats["correction_ratio"] == pytest.approx(0.25)


@pytest.mark.parametrize("base", [torch.optim.Adam, torch.optim.RMSprop])
def test_the_size_of_the_losses_does_not_matter(base):
    def trained(factor):
        gan = TinyGan()
        opt = tm.ConsensusOpt(gan.groups(), 0.01, base=partial(base, eps=1e-30), ratio=0.5)
        for _ in range(10):
            opt.step(lambda: tuple(factor * loss for loss in gan()))
        return flat(gan)

    close(trained(1000), trained(1))


def test_a_zero_field_or_correction_leaves_the_estimate_as_it_was():
    x, y = leaf(1.0), leaf(1.0)
    opt = tm.ConsensusOpt(tm.players(x, y), lr=0.0, ratio=0.5)
    flat_games = [lambda: 0 * x @ y, lambda: (x + y).sum()]
    for games, expected in ((flat_games, 0), ([lambda: 4 * x @ y, *flat_games], 1 / 4)):
        for closure in games:
            opt.step(closure)
            assert opt.stats["gamma_per_ratio"] == pytest.approx(expected)


def test_a_backward_with_no_step_steers_nothing():
    gan, reference = TinyGan(), TinyGan()
    opt, other = (tm.ConsensusOpt(x.groups(), lr=0.1, ratio=0.5) for x in (gan, reference))
    opt.backward(*(100 * loss for loss in gan()))
    opt.zero_grad()
    opt.step(gan)
    other.step(reference)
    assert torch.equal(flat(gan), flat(reference))


def test_it_takes_exactly_one_of_gamma_and_ratio():
    first, second = TinyGan().groups()
    for arguments in ({}, {"gamma": 1.0, "ratio": 0.5}):
        with pytest.raises(ValueError, match="either gamma or ratio"):
            tm.ConsensusOpt([first, second], lr=0.1, **arguments)
    for own, shared in (("gamma", "ratio"), ("ratio", "gamma")):
        with pytest.raises(ValueError, match="both gamma and ratio"):
            tm.ConsensusOpt([first, {**second, own: 1.0}], lr=0.1, **{shared: 0.5})


@pytest.mark.parametrize("weights", [(1e-6, 1.0), (1.0, 1.0, 1e4)])
def test_a_sudden_rise_of_the_loss_meets_the_bound(weights):
    x, y = leaf(1.0), leaf(2.0)
    opt = tm.ConsensusOpt(tm.players(x, y), lr=1e-6, ratio=0.25)
    for weight in weights:
        z = flat(x, y)
        opt.step(lambda weight=weight: weight * x @ y)
    assert opt.stats["correction_ratio"] == pytest.approx(4)
    close(flat(x, y), z - 1e-6 * weight * (torch.stack([z[1], -z[0]]) + 4 * z))
