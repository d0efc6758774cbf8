"""Habits that would give a wrong step with no error: each is right, or is reported."""

import copy
import io
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from games import ADAM, EVERY, TinyGan, close, flat, leaf
from torch import nn
from torch.optim.lr_scheduler import CyclicLR, OneCycleLR, SequentialLR, StepLR
from torch.utils.checkpoint import checkpoint

import torch_minmax as tm

every = pytest.mark.parametrize("make", EVERY.values(), ids=EVERY)


@pytest.mark.parametrize("zero_sum", [True, False])
@pytest.mark.parametrize("name", ["ConsensusOpt", "SymplecticGradient", "Perseus-3"])
def test_a_parameters_hook_is_part_of_the_field(name, zero_sum):
    hooked, scaled = TinyGan(zero_sum), TinyGan()
    for p in hooked.D.parameters():
        p.register_hook(lambda gradient: 0.1 * gradient)

    def losses():
        fooling, judge = scaled()
        return -judge if zero_sum else fooling, 0.1 * judge

    opt = EVERY[name](hooked.groups())
    assert tm.check_game(opt, hooked).agrees
    opt.step(hooked)
    EVERY[name](scaled.groups()).step(losses)
    close(flat(hooked), flat(scaled))


def test_hooks_that_cannot_act_rightly_are_reported():
    gan = TinyGan()
    opt, bias = tm.HGD(gan.groups(), 0.1), gan.D[0].bias
    with bias.register_hook(lambda gradient: gradient.detach().sin()):
        assert tm.check_game(opt, gan).parameters == ["player 1's 0.bias"]
        with pytest.raises(ValueError, match="hook on a parameter"):
            opt.step(tm.compile_losses(gan, gan, backend="eager").closure())
    bias.register_post_accumulate_grad_hook(print)
    with pytest.raises(RuntimeError, match="never runs"):
        opt.step(gan)


def test_a_group_joins_the_player_whose_module_holds_it():
    gan = TinyGan()
    opt = tm.GDA(gan.groups(), 0.1)
    gan.D.append(nn.Linear(1, 1))
    opt.add_param_group({"params": gan.D[-1].parameters()})
    with pytest.warns(tm.GameWarning, match="names no player"):
        opt.add_param_group({"params": leaf(1.0)})
    with pytest.warns(tm.GameWarning, match="names no player"):
        tm.GDA([*gan.groups(), {"params": leaf(1.0)}], 0.1)
    assert [group["player"] for group in opt.param_groups] == [0, 1, 1, 0]


@every
def test_clipping_bounds_each_players_move_and_a_loose_limit_changes_nothing(make):
    def move(**limit):
        start = flat(gan := TinyGan())
        make(gan.groups(), **limit).step(gan)
        return (flat(gan) - start).split([12, 9])

    close(move(clip_norm=1e6), move())
    eps = make(TinyGan().groups()).defaults.get("eps", 1e-8)  # a base rescales all above it
    assert all(0 < part.norm() < 1e-3 for part in move(clip_norm=eps / 1000))


def test_clipping_is_by_player_in_both_half_steps_and_survives_loading():
    x, also_x, y = leaf(3.0), leaf(4.0), leaf(0.5)
    groups = [{"params": x}, {"params": also_x}, {"params": y, "maximize": True}]
    opt = tm.ExtraGradient(groups, 0.5, clip_norm=1.0)
    opt.load_state_dict(tm.ExtraGradient(groups, 0.5).state_dict())
    opt.step(lambda: (x @ x + also_x @ also_x - y @ y) / 2)
    close(flat(x, also_x, y), torch.tensor([2.7, 3.6, 0.375]), 1e-6)
    with pytest.raises(ValueError, match="clip_norm is 0"):
        tm.GDA(groups, 0.1, clip_norm=0)


@pytest.mark.parametrize("clip", [nn.utils.clip_grad_norm_, nn.utils.clip_grad_value_])
def test_clipping_in_a_closure_is_reported(clip):
    x, y = leaf(1.0), leaf(1.0)
    x.grad = torch.zeros_like(x)
    with pytest.raises(RuntimeError, match="clip_norm"):
        tm.ExtraGradient(tm.players(x, y), 0.1).step(lambda: (clip([x], 1.0), x @ y)[1])


class Balancer:
    def __init__(self):
        self.totals = {"gan": 0.0}

    def __call__(self, loss):
        self.totals["gan"] += loss.item()
        return loss / self.totals["gan"]


class Anchored(nn.Linear):
    def __init__(self):
        super().__init__(2, 2)
        self.anchor = torch.zeros(2)

    def forward(self, x):
        return super().forward(x) - self.anchor.add_(1)


def test_running_values_outside_buffers_are_named():
    gan, balancer, held = TinyGan(True), Balancer(), SimpleNamespace(mean=torch.zeros(()))
    anchored, rebound = TinyGan(True, Anchored), torch.zeros(())

    def rebinding():
        nonlocal rebound
        rebound = rebound + 1
        return gan()

    for game, closure, name in [
        (gan, lambda: balancer(gan()), "gan"),
        (gan, lambda: gan() + held.mean.add_(1), "held.mean"),
        (gan, rebinding, "rebound"),
        (anchored, anchored, "anchor"),
    ]:
        opt = tm.ExtraGradient(game.groups(), 0.1)
        assert f"{name}' changes at every call" in str(tm.check_game(opt, closure))
        with pytest.warns(tm.GameWarning, match=f"{name}' changes at every call"):
            refused = pytest.raises(RuntimeError, match="as a buffer")
            with nullcontext() if name == "rebound" else refused:  # that one is not in the loss
                opt.step(closure)
        tm.GDA(game.groups(), 0.1).step(closure)


@pytest.mark.parametrize("given", [lambda module: module, nn.Module.parameters])
def test_running_values_are_named_in_a_deep_model(given):
    G = nn.Sequential(*(nn.Identity() for _ in range(300)), nn.Sequential(Anchored()))
    D, held, per_layer = nn.Linear(2, 1), SimpleNamespace(mean=0.0), [0.0] * 300

    def closure():
        held.mean += 1
        per_layer[:] = [x + 1 for x in per_layer]
        return D(G(torch.ones(2)))

    with pytest.warns(tm.GameWarning) as caught, pytest.raises(RuntimeError, match="other data"):
        tm.ExtraGradient(tm.players(given(G), given(D)), 0.1).step(closure)
    assert {"held.mean", "per_layer.0", "anchor"} <= {str(x.message).split("'")[1] for x in caught}


@pytest.mark.parametrize(("sample", "second"), [("same", 1.0), ("fresh", 0.5)])
def test_a_constant_is_reused_on_the_same_batch(sample, second):
    x, y = leaf(1.0), leaf(1.0)
    opt = tm.ExtraGradient(tm.players(x, y), 0.5, sample=sample)
    opt.step(lambda: tm.constant({"weight": x})["weight"] * x * y)
    close(flat(x, y), torch.tensor([1 - 0.5 * second * 1.5, 1 + 0.5 * second * 0.5]))
    assert tm.constant(x) == x and not tm.constant(x).requires_grad


def test_a_constant_that_cannot_be_held_is_refused():
    x, y, sizes = leaf(1.0), leaf(1.0), iter([1, 2])
    opt = tm.ExtraGradient(tm.players(x, y), 0.5)
    with pytest.raises(RuntimeError, match="other constants"):
        opt.step(lambda: x @ y + tm.constant(torch.ones(next(sizes))).sum())
    with pytest.raises(RuntimeError, match="checkpointed block"):
        opt.step(lambda: checkpoint(lambda x: tm.constant(x) * x, x, use_reentrant=False) @ y)


@pytest.mark.parametrize("decay", [0.999, None])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_an_average_of_16_bit_weights_moves_and_resumes(decay, dtype):
    layer = nn.Linear(1, 1, dtype=dtype)
    average = tm.moving_average(layer, decay, warmup=False)
    for step in range(1000):
        nn.init.constant_(layer.weight, 1.0 if step < 500 else 1.25)
        average.update_parameters(layer)
        if step % 10 == 0:
            saved, average = average.state_dict(), tm.moving_average(layer, decay, warmup=False)
            average.load_state_dict(saved)
    expected = 1.25 - 0.25 * (0.5 if decay is None else decay**500)
    assert average.module.weight == torch.tensor(expected).to(dtype)
    average.load_state_dict({k: x for k, x in saved.items() if "remainder" not in k})


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("wrap", [nn.utils.weight_norm, nn.utils.spectral_norm])
def test_an_average_copies_a_module_that_holds_a_graph(wrap):
    G, z = wrap(nn.Linear(3, 2)), torch.randn(4, 3)
    G.seen = SimpleNamespace(outputs=[G(z)])
    average = tm.moving_average(G)
    average.update_parameters(G)
    torch.save(average.state_dict(), io.BytesIO())
    close(average.eval()(z), G.eval()(z))


@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize(
    "schedule",
    [partial(OneCycleLR, max_lr=0.1, total_steps=8), partial(CyclicLR, base_lr=0.01, max_lr=0.1)],
)
def test_a_scheduler_sets_the_momentum_of_each_kind_of_base(schedule, swapped):
    gan, reference = TinyGan(), TinyGan()
    bases = [ADAM, partial(torch.optim.SGD, momentum=0.1)][:: -1 if swapped else 1]
    groups = gan.groups()
    groups[1]["base"] = bases[1]
    opt = tm.GDA(groups, 0.1, bases[0])
    own = [base(x.parameters(), 0.1) for base, x in zip(bases, reference.children(), strict=True)]
    schedules = [*map(schedule, (opt, *own))]
    for _ in range(6):
        opt.step(gan)
        reference.zero_grad()
        for loss, each in zip(reference(), own, strict=True):
            loss.backward(inputs=each.param_groups[0]["params"], retain_graph=True)
        for each in (*own, *schedules):
            each.step()
    close(flat(gan), flat(reference))


def test_a_players_scheduler_follows_a_loaded_state():
    opt = tm.GDA(TinyGan().groups(), 1.0)
    schedule = StepLR(opt.player(1), 1, 0.5)
    opt.load_state_dict(copy.deepcopy(opt.state_dict()))
    schedule.step()
    assert [group["lr"] for group in opt.param_groups] == [1, 0.5]
    with pytest.raises(RuntimeError, match="only for schedulers"):
        opt.player(0).step()
    with pytest.raises(ValueError, match="no player 2"):
        opt.player(2)


def test_schedulers_on_separate_views_of_a_player_combine():
    opt, rates = tm.GDA(TinyGan().groups(), 1.0), []
    parts = [StepLR(opt.player(1), 1, factor) for factor in (0.5, 0.25)]
    schedule = SequentialLR(opt.player(1), parts, [2])
    for _ in range(3):
        schedule.step()
        rates.append([group["lr"] for group in opt.param_groups])
    assert rates == [[1, 0.5], [1, 1], [1, 0.25]]
    for other in (opt.player(0), tm.GDA(TinyGan().groups(), 1.0).player(1)):
        with pytest.raises(ValueError, match="same optimizer"):
            SequentialLR(other, parts, [2])


class Tagged(torch.Tensor):
    pass


class TaggedParameter(nn.Parameter):
    pass


@every
@pytest.mark.parametrize("zero_sum", [True, False])
def test_tensor_subclasses_pass_through(make, zero_sum):
    gan, reference = TinyGan(zero_sum), TinyGan(zero_sum)
    gan.noise, gan.real = gan.noise.as_subclass(Tagged), gan.real.as_subclass(Tagged)
    gan.G[0].weight = TaggedParameter(gan.G[0].weight.data)

    def penalised(game):
        real = game.real.clone().requires_grad_()
        (slope,) = torch.autograd.grad(game.D(real).sum(), real, create_graph=True)
        losses = game()
        return losses - slope.norm() if zero_sum else (losses[0], losses[1] + slope.norm())

    opt = make(gan.groups())
    assert tm.check_game(opt, partial(penalised, gan)).agrees
    for _ in range(2):
        opt.step(partial(penalised, gan))
    other = make(reference.groups())
    for _ in range(2):
        other.step(partial(penalised, reference))
    close(flat(gan), flat(reference))
    assert "Tagged" not in repr(opt.state_dict())  # which weights_only=True would refuse
