"""Each row of the conversion guide, against the plain two-optimiser loop that it replaces.

A habit is written once, as a function of a ``Loop``. Where the two forms differ, it asks which.
"""

import copy
from functools import partial

import pytest
import torch
from games import ADAM, TinyGan, close, flat
from torch import nn
from torch.nn.functional import softplus
from torch.optim.lr_scheduler import ExponentialLR, StepLR

import torch_minmax as tm


class Loop(TinyGan):
    def __init__(self, converted, d_base=ADAM, d_lr=0.05):
        super().__init__()
        self.converted = converted
        self.pair = ADAM(self.G.parameters(), 0.05), d_base(self.D.parameters(), d_lr)
        groups = self.groups()
        groups[1].update(base=d_base, lr=d_lr)
        self.opt = tm.GDA(groups, 0.05, ADAM)

    def fake(self):
        return self.G(torch.randn_like(self.noise))

    def g_loss(self, fake):
        return softplus(-self.D(fake)).mean()

    def d_loss(self, fake):
        return softplus(self.D(fake)).mean() + softplus(-self.D(self.real)).mean()

    def step(self, player, loss, before_step=lambda: None):
        if self.converted:
            self.opt.step(lambda: (None, loss) if player else (loss, None))
        else:
            self.pair[player].zero_grad()
            loss.backward()
            before_step()
            self.pair[player].step()

    def round(self):
        self.step(1, self.d_loss(self.fake().detach()))
        self.step(0, self.g_loss(self.fake()))


def critic_steps(loop):
    for _ in range(2):
        loop.step(1, loop.d_loss(loop.fake().detach()))
    loop.round()


def generator_first(loop):
    loop.step(0, loop.g_loss(fake := loop.fake()))
    loop.step(1, loop.d_loss(fake.detach()))


def weight_clipping(loop):
    loop.opt.param_groups[1]["constraint"] = tm.Box(-0.2, 0.2)
    loop.step(1, loop.d_loss(loop.fake().detach()))
    for p in () if loop.converted else loop.D.parameters():
        p.data.clamp_(-0.2, 0.2)
    loop.step(0, loop.g_loss(loop.fake()))


def gradient_clipping(loop):
    for player, network, limit in ((1, loop.D, 0.1), (0, loop.G, 0.01)):
        loop.opt.param_groups[player]["clip_norm"] = limit
        loss = (loop.g_loss, loop.d_loss)[player](loop.fake())
        loop.step(player, loss, partial(nn.utils.clip_grad_norm_, network.parameters(), limit))


def toggles(loop):
    loop.step(1, loop.d_loss(loop.fake().detach()))
    loop.D.requires_grad_(loop.converted)
    loop.step(0, loop.g_loss(loop.fake()))
    loop.D.requires_grad_(True)


def gradient_penalty(loop):
    real = loop.real.clone().requires_grad_()
    (slope,) = torch.autograd.grad(loop.D(real).sum(), real, create_graph=True)
    loop.step(1, loop.d_loss(loop.fake().detach()) + slope.square().sum())
    loop.step(0, loop.g_loss(loop.fake()))


def replay_pool(loop):
    pool = vars(loop).setdefault("pool", [])
    pool.append(loop.fake().detach())
    loop.step(1, loop.d_loss(torch.cat([pool[0], pool[-1]])))
    loop.step(0, loop.g_loss(loop.fake()))


def shared_encoder(loop):
    """As in an adversarial autoencoder. The reconstruction keeps its own optimiser."""
    own = vars(loop).setdefault("own", ADAM(loop.G.parameters(), 0.02))
    own.zero_grad()
    (loop.G(loop.real) - loop.real).square().mean().backward()
    own.step()
    loop.round()


def gradient_reversal(loop):
    features = loop.fake()
    task = features.square().mean()
    if loop.converted:
        critic = loop.d_loss(features)
        loop.opt.step(lambda: (task - 0.3 * critic, critic))
        return
    reversed_ = features.clone()
    reversed_.register_hook(lambda gradient: -0.3 * gradient)
    loop.zero_grad()
    (task + loop.d_loss(reversed_)).backward()
    for each in loop.pair:
        each.step()


def schedulers(loop):
    own = map(loop.opt.player, (0, 1)) if loop.converted else loop.pair
    if not hasattr(loop, "schedules"):
        kinds = partial(ExponentialLR, gamma=0.7), partial(StepLR, step_size=2)
        loop.schedules = [kind(opt) for kind, opt in zip(kinds, own, strict=True)]
    loop.round()
    for schedule in loop.schedules:
        schedule.step()


def gradient_norm(loss, tensor):
    return torch.autograd.grad(loss, tensor, retain_graph=True)[0].norm()


def adaptive_weight(loop):
    fake, last = loop.fake(), loop.G[-1].weight
    pixels, fooling = fake.abs().mean(), loop.g_loss(fake)
    weight = gradient_norm(pixels, last) / gradient_norm(fooling, last)
    loop.step(0, pixels + (tm.constant(weight) if loop.converted else weight.detach()) * fooling)
    loop.step(1, loop.d_loss(fake.detach()))


def loss_balancer(loop):
    fake = loop.fake()
    losses = fake.abs().mean(), loop.g_loss(fake)
    if loop.converted:
        loop.step(0, sum(x / tm.constant(gradient_norm(x, fake)) for x in losses))
    else:
        gradients = [torch.autograd.grad(x, fake, retain_graph=True)[0] for x in losses]
        loop.G.zero_grad()
        fake.backward(sum(x / x.norm() for x in gradients))
        loop.pair[0].step()
    loop.step(1, loop.d_loss(fake.detach()))


class RunningPenalty(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros((), dtype=torch.float64))

    def forward(self, length):
        self.mean.lerp_(length.detach(), 0.1)
        return (length - tm.constant(self.mean)) ** 2


def stateful_loss(loop):
    penalty, fake = vars(loop).setdefault("penalty", RunningPenalty()), loop.fake()
    if loop.converted:
        loop.opt.step(lambda: (loop.g_loss(fake) + penalty(fake.norm()), None))
    else:
        loop.step(0, loop.g_loss(fake) + penalty(fake.norm()))
    loop.step(1, loop.d_loss(fake.detach()))


def target_network(loop):
    target = vars(loop).setdefault("target", tm.moving_average(loop.D, 0.5))
    goal = loop.real[:, :1] + target(loop.fake())
    goal = tm.constant(goal) if loop.converted else goal.detach()
    loop.step(1, (loop.D(loop.real) - goal).square().mean())
    loop.step(0, loop.g_loss(loop.fake()))
    target.update_parameters(loop.D)


HABITS = [
    *(critic_steps, generator_first, weight_clipping, gradient_clipping, toggles, gradient_penalty),
    *(replay_pool, shared_encoder, gradient_reversal, schedulers, adaptive_weight, loss_balancer),
    *(stateful_loss, target_network),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("critic", [{}, {"d_base": torch.optim.RMSprop, "d_lr": 0.01}])
@pytest.mark.parametrize("habit", HABITS)
def test_a_converted_habit_keeps_the_numbers(habit, critic):
    ends = []
    for converted in (False, True):
        start = flat(loop := Loop(converted, **critic))
        for _ in range(4):
            habit(loop)
        ends.append(flat(loop))
    close(*ends)
    assert (ends[0] != start).all()


def test_taking_over_a_run_continues_with_the_same_numbers():
    old = Loop(False, torch.optim.RMSprop, 0.01)
    for _ in range(3):
        old.round()
    old.pair[0].param_groups[0].update(lr=0.02, betas=(0.3, 0.8))
    new = copy.deepcopy(old)
    new.converted = True
    new.opt.take_over(*new.pair)
    for loop in (old, new):
        torch.manual_seed(1)
        for _ in range(3):
            loop.round()
    close(flat(new), flat(old))
    assert all(state["step"] == 3 for state in new.pair[0].state.values())


def test_a_take_over_that_would_change_the_numbers_is_refused():
    loop = Loop(True)
    first, *rest = loop.G.parameters()
    for other, cause in {
        torch.optim.RMSprop(loop.G.parameters()): "pass base=RMSprop",
        ADAM([{"params": first, "lr": 1.0}, {"params": rest}]): "split it",
        ADAM(TinyGan().parameters()): "in one group",
    }.items():
        with pytest.raises(ValueError, match=cause):
            loop.opt.take_over(other)
    with pytest.raises(TypeError, match="load each state dict"):
        loop.opt.take_over(loop.pair[0].state_dict())
    assert not loop.opt.state and loop.opt.param_groups[0]["lr"] == 0.05


def test_schedules_go_on_after_a_take_over_or_else_it_warns():
    old, new = Loop(False), Loop(False)
    for loop in (old, new):
        torch.manual_seed(1)
        for _ in range(3):
            schedulers(loop)
    with pytest.warns(tm.GameWarning, match="scheduler drives the old"):
        tm.GDA(new.groups(), 0.05, ADAM).take_over(*new.pair)
    before, new.converted = new.schedules, True
    new.schedules = [ExponentialLR(new.opt.player(0), 0.7), StepLR(new.opt.player(1), 2)]
    new.opt.take_over(*new.pair)
    for schedule, earlier in zip(new.schedules, before, strict=True):
        schedule.load_state_dict(earlier.state_dict())
    for loop in (old, new):
        torch.manual_seed(2)
        for _ in range(3):
            schedulers(loop)
    close(flat(new), flat(old))


def test_one_method_takes_over_from_another_and_keeps_its_own_settings():
    ends = []
    for switch in (False, True):
        loop = Loop(True)
        loop.opt = tm.ConsensusOpt(loop.groups(), 0.05, 0.0, ADAM, every=3)
        loop.round()
        if switch:
            old, loop.opt = loop.opt, tm.ConsensusOpt(loop.groups(), 1.0, 1e-30, ADAM)
            loop.opt.take_over(old)
        loop.round()
        ends.append(flat(loop))
    close(*ends)
    assert (loop.opt.param_groups[1]["gamma"], loop.opt.param_groups[1]["every"]) == (1e-30, 1)


def test_clipping_rounds_as_torchs_does():
    ends = []
    for converted in (False, True):
        loop = Loop(converted).float()
        loop.noise, loop.real = loop.noise.float(), loop.real.float()
        for _ in range(20):
            gradient_clipping(loop)
        ends.append(flat(loop))
    assert torch.equal(*ends)
