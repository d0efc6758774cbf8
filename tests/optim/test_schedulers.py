"""Every scheduler of torch, against the rates that it gives an ordinary optimiser."""

from functools import partial

import pytest
import torch
from games import ADAM, SOAP, close, flat, leaf
from torch.optim import SGD
from torch.optim import lr_scheduler as s
from torch.optim.swa_utils import SWALR

import torch_minmax as tm

SCHEDULERS = {
    "Lambda": partial(s.LambdaLR, lr_lambda=lambda t: 1 / (1 + t)),
    "Multiplicative": partial(s.MultiplicativeLR, lr_lambda=lambda t: 0.9),
    "Step": partial(s.StepLR, step_size=3),
    "MultiStep": partial(s.MultiStepLR, milestones=[2, 5]),
    "Constant": s.ConstantLR,
    "Linear": partial(s.LinearLR, end_factor=0.0, total_iters=10),
    "Exponential": partial(s.ExponentialLR, gamma=0.5),
    "Polynomial": partial(s.PolynomialLR, total_iters=7),
    "Cosine": partial(s.CosineAnnealingLR, T_max=5),
    "Restarts": partial(s.CosineAnnealingWarmRestarts, T_0=4),
    "Cyclic": partial(s.CyclicLR, base_lr=0.01, max_lr=0.1, step_size_up=3, cycle_momentum=False),
    "OneCycle": partial(s.OneCycleLR, max_lr=0.1, total_steps=13, cycle_momentum=False),
    "Plateau": partial(s.ReduceLROnPlateau, patience=2),
    "SWA": partial(SWALR, swa_lr=0.01, anneal_epochs=4),
    "Sequential": lambda opt: s.SequentialLR(opt, [s.ConstantLR(opt), s.StepLR(opt, 2)], [3]),
    "Chained": lambda opt: s.ChainedScheduler([s.ConstantLR(opt), s.StepLR(opt, 2)]),
}


@pytest.mark.parametrize("name", SCHEDULERS)
@pytest.mark.parametrize("player", [None, 0, 1])
@pytest.mark.parametrize("rate", [float, torch.tensor])
def test_each_player_steps_at_its_own_rate(name, player, rate):
    x, y = leaf(1.0), leaf(1.0)
    opt, plain = tm.GDA(tm.players(x, y), rate(0.125)), SGD([leaf(0.0)], 0.125)
    ours = SCHEDULERS[name](opt if player is None else opt.player(player))
    theirs = SCHEDULERS[name](plain)
    for _ in range(12):
        before = flat(x, y)
        opt.step(lambda: (x - y).sum())
        plain.step()
        rates = [plain.param_groups[0]["lr"] if player in (i, None) else 0.125 for i in range(2)]
        close(before - flat(x, y), torch.tensor(rates), 1e-7)
        for scheduler in (ours, theirs):
            scheduler.step(*[1.0] * (name == "Plateau"))


@pytest.mark.parametrize("method", [tm.ExtraGradient, tm.OptimisticGradient, tm.SecondOrderPerseus])
@pytest.mark.parametrize("base", [SGD, ADAM, SOAP])
@pytest.mark.parametrize("rate", [float, torch.tensor])
def test_a_rate_that_rounds_below_zero_is_zero(method, base, rate):
    x, y = leaf(1.0), leaf(2.0)
    opt = method(tm.players(x, y), lr=0.1, base=base)
    opt.step(lambda: x @ y)
    before = flat(x, y)
    for group in opt.param_groups:
        group["lr"] = rate(-1e-20)
    opt.step(lambda: x @ y)
    assert torch.equal(flat(x, y), before)
    opt.param_groups[0]["lr"] = rate(-1e-5)
    with pytest.raises(ValueError, match="lr is"):
        opt.step(lambda: x @ y)


@pytest.mark.parametrize("wrap", [lambda opt: opt, tm.Lookahead])
def test_the_users_own_tensor_still_sets_every_rate(wrap):
    x, y, rate = leaf(1.0), leaf(1.0), torch.tensor(0.5)
    opt = wrap(tm.GDA(tm.players(x, y), rate))
    opt.step(lambda: (x - y).sum())
    rate.fill_(0.25)
    opt.step(lambda: (x - y).sum())
    assert flat(x, y).tolist() == [0.25, 0.25]


def test_a_saved_tensor_that_groups_share_is_parted():
    opt = tm.GDA(tm.players(leaf(1.0), leaf(1.0)), 1.0)
    saved, rate = opt.state_dict(), torch.tensor(0.5)
    for group in saved["param_groups"]:
        group["lr"] = rate
    opt.load_state_dict(saved)
    s.ConstantLR(opt.player(1), 0.5)
    assert [float(group["lr"]) for group in opt.param_groups] == [0.5, 0.25]


@pytest.mark.parametrize("player", [None, 1])
@pytest.mark.parametrize("other", [None, ADAM, torch.optim.RMSprop])
def test_momentum_cycles_whatever_the_other_players_base(player, other):
    x, y, twin = leaf(1.0), leaf(1.0), leaf(1.0)
    first, second = tm.players(x, y)
    opt, plain = tm.GDA([{**first, "base": other}, second], 0.1, ADAM), ADAM([twin], 0.1)
    scheduled = (opt if player is None else opt.player(player), plain)
    schedulers = [s.OneCycleLR(each, 0.1, total_steps=6) for each in scheduled]
    for _ in range(5):
        opt.step(lambda: x @ x - y @ y)
        twin.grad = 2 * twin.detach()
        for each in (plain, *schedulers):
            each.step()
    close(y, twin)
