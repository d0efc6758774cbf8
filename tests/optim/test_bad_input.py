"""Mistakes get one line that names the cause, and change nothing."""

from functools import partial

import pytest
import torch
from games import CLOSURE_ONLY, EVERY, NO_CONSTRAINTS, TinyGan, flat, leaf

import torch_minmax as tm

every = pytest.mark.parametrize("make", EVERY.values(), ids=EVERY)


def refused(match, action):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=match) as caught:
        action()
    assert "\n" not in str(caught.value)


@every
def test_bad_closures(make):
    gan = TinyGan()
    opt, z = make(gan.groups()), flat(gan)
    refused("closure", opt.step)
    sum(gan()).backward()
    refused("closure", opt.step)
    refused("not a closure", lambda: opt.step(gan()[0]))
    refused("not a scalar", lambda: opt.step(lambda: torch.stack(gan())))
    refused("3 loss.* for 2 players", lambda: opt.step(lambda: (*gan(), gan()[0])))
    refused("1 loss.* for 2 players", lambda: opt.step(lambda: gan()[:1]))
    refused("NoneType, not a tensor", lambda: opt.step(lambda: None))
    refused("float, not a tensor", lambda: opt.step(lambda: gan()[0].item()))
    refused("detached", lambda: opt.step(lambda: gan()[0].detach()))
    refused("closure", lambda: opt.step(lambda: opt.backward(*gan())))
    opt.param_groups[0]["lr"] = -1
    refused("lr is -1", lambda: opt.step(gan))
    assert torch.equal(flat(gan), z) and not opt.state


@every
def test_bad_groups(make):
    x, y, w = leaf(1.0), leaf(1.0), leaf(1.0)
    refused("one player only", lambda: make([x, y]))
    refused("two players", lambda: make(tm.players([x, w], [y, w])))
    refused("lr is -0.1", lambda: make([{"params": x}, {"params": y, "player": 1, "lr": -0.1}]))
    refused(r"numbered \[0, 2\]", lambda: make([{"params": x}, {"params": y, "player": 2}]))
    refused("write 'constraint'", lambda: make([{"params": x, "constraints": tm.Ball()}]))
    refused("keep one", lambda: make([{"params": x}, {"params": y, "player": 0, "maximize": True}]))
    refused("1 loss.* for 3", lambda: make(tm.players(x, y, w)).step(lambda: x * y * w))
    refused("requires_grad", lambda: make(tm.players(x.detach(), y.detach())).step(lambda: x * y))


@pytest.mark.parametrize("name", NO_CONSTRAINTS)
def test_methods_without_a_constrained_form_refuse(name):
    gan = TinyGan()
    refused(
        "constraint", lambda: EVERY[name]([{**g, "constraint": tm.Ball()} for g in gan.groups()])
    )
    opt = EVERY[name](gan.groups())
    opt.param_groups[0]["constraint"] = tm.Ball()
    refused("constraint", lambda: opt.step(gan))


@pytest.mark.parametrize("make", [*CLOSURE_ONLY.values(), partial(tm.HGD, lr=1, sample="fresh")])
def test_backward_is_refused_by_name_where_one_evaluation_is_not_enough(make):
    gan = TinyGan()
    opt = make(gan.groups())
    refused(f"{type(opt).__name__} needs a closure", lambda: opt.backward(*gan()))


@pytest.mark.parametrize(
    ("match", "build"),
    [
        ("lr is -1", partial(tm.GDA, lr=-1)),
        ("lr is nan", partial(tm.ExtraGradient, lr=float("nan"))),
        ("lr is '1e-4'", partial(tm.HGD, lr="1e-4")),
        ("lr is -1", partial(tm.SecondOrderPerseus, lr=-1)),
        ("gamma is -1", partial(tm.ConsensusOpt, lr=1, gamma=-1)),
        ("order is 4", partial(tm.Perseus, order=4)),
        ("lipschitz is 0", partial(tm.SecondOrderPerseus, lipschitz=0)),
        ("modulus is None", partial(tm.RestartedPerseus, order=2, lipschitz=1, restart="average")),
        ("leave lipschitz out", partial(tm.SecondOrderPerseus, lipschitz=1, precondition=0.9)),
        ("needs a simplex", partial(tm.MirrorProx, lr=1, geometry="entropy")),
        ("LBFGS", partial(tm.GDA, lr=1, base=torch.optim.LBFGS)),
        ("torch.optim class", partial(tm.GDA, lr=1, base=torch.optim.SGD([leaf(1.0)]))),
        ("base sets lr", partial(tm.GDA, lr=1, base=partial(torch.optim.SGD, lr=2))),
        ("base=", partial(tm.GDA, lr=1, betas=(0.5, 0.9))),
        ("Lookahead got a Adam", lambda groups: tm.Lookahead(torch.optim.Adam(groups))),
        ("one Lookahead", lambda groups: [*map(tm.Lookahead, [tm.GDA(groups, 1)] * 2)]),
        ("such as Ball", lambda groups: tm.GDA([{**g, "constraint": tm.Ball} for g in groups], 1)),
        ("nothing would use", lambda groups: tm.GDA([{**g, "momentum": 0.9} for g in groups], 1)),
        ("two or more", lambda groups: tm.players(leaf(1.0))),
        ("no parameters", lambda groups: tm.players(leaf(1.0), torch.nn.ReLU())),
        ("complex", lambda groups: tm.GDA(tm.players(leaf(1.0), leaf(1j, dtype=torch.cfloat)), 1)),
        ("holds no average", lambda groups: tm.GDA(groups, 1).iterate("average")),
        ("one group", lambda groups: tm.Perseus([groups[0], {**groups[1], "order": 1}], 2)),
    ],
)
def test_bad_arguments(match, build):
    refused(match, lambda: build(TinyGan().groups()))


def test_state_dicts_that_do_not_fit():
    gan = TinyGan()
    opt = tm.GDA(gan.groups(), 0.1)
    custom = tm.GDA([{**group, "constraint": torch.relu} for group in gan.groups()], 0.1)
    for match, state in {
        "upgrade": {**opt.state_dict(), "format_version": 99},
        "no format_version": torch.optim.SGD(gan.groups()).state_dict(),
        "of HGD": tm.HGD(gan.groups(), 0.1).state_dict(),
        "with base Adam": tm.GDA(gan.groups(), 0.1, torch.optim.Adam).state_dict(),
        "other shapes": tm.GDA(tm.players(gan.D, gan.G), 0.1).state_dict(),
        "custom projection": custom.state_dict(),
    }.items():
        refused(match, partial(opt.load_state_dict, state))


def test_parameters_may_be_views_of_one_buffer_only_if_they_do_not_overlap():
    buffer = torch.ones(4, 2)
    for views in [(buffer, buffer), (buffer[:3], buffer[2:]), (buffer, buffer.T)]:
        with pytest.raises(ValueError, match="share memory"):
            tm.GDA(tm.players([*map(torch.nn.Parameter, views)], torch.ones(1)), 0.1)
    for views in [(buffer[:2], buffer[2:]), (buffer[:, 0], buffer[:, 1])]:
        x, y = map(torch.nn.Parameter, views)
        buffer.fill_(1)
        tm.GDA(tm.players(x, y), 0.5).step(lambda x=x, y=y: (x * y).sum())
        assert x.eq(0.5).all() and y.eq(1.5).all()
