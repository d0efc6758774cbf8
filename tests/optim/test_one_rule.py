"""One call a step, and the parts of ``auto``'s rule, against steps written by hand."""

import math
from functools import partial

import pytest
import torch
from games import TinyGan, close, flat, leaf
from torch import nn
from torch.optim import SGD, Adam

import torch_minmax as tm

BRAKED = [tm.ConsensusOpt, tm.ExtraGradient, tm.SecondOrderPerseus]
braked = pytest.mark.parametrize("method", BRAKED)


@pytest.mark.parametrize("reach", [None, 3])
@pytest.mark.parametrize("every", [1, 3])
def test_every_kth_step_calls_twice_and_the_others_go_on_from_the_last(every, reach):
    gan, last = TinyGan(), None
    opt = tm.ExtraGradient(gan.groups(), 0.1, every=every, reach=reach)
    for step in range(7):
        z = flat(gan)
        trial = last if step % every else -0.1 * gan.field(z)
        last = -0.1 * gan.field(z + (reach or 1) * trial).detach()
        opt.step(gan)
        close(flat(gan), z + last)
        assert opt.stats["evaluations"] == (1 if step % every else 2)


def test_one_call_converges_where_descent_ascent_cycles():
    x, y = leaf(1.0), leaf(1.0)
    opt = tm.ExtraGradient(tm.players(x, y), 0.3, every=1000)
    for _ in range(200):
        opt.step(lambda: x @ y)
    assert flat(x, y).norm() < 1e-3


def test_a_single_call_is_made_inside_the_set():
    x, y, seen = leaf(0.0), leaf(0.0), []
    groups = [group | {"constraint": tm.Box(-0.25, 0.25)} for group in tm.players(x, y)]
    opt = tm.ExtraGradient(groups, 0.1, every=8, reach=4)
    for _ in range(4):
        opt.step(lambda: seen.append(flat(x, y)) or (x + y).sum())
    assert torch.stack(seen).abs().max() == 0.25 and flat(x, y).tolist() == [-0.25, 0.25]


def test_a_player_that_rests_unforeseen_is_called_where_it_stands():
    gan = TinyGan()
    opt = tm.ExtraGradient(gan.groups(), 0.1, every=8)
    before = flat(gan)
    opt.step(gan)
    z, own = flat(gan), (torch.arange(21) >= 12).double()
    opt.step(lambda: (None, gan()[1]))
    close(flat(gan), z - 0.1 * own * gan.field(z + own * (z - before)).detach())


def test_a_compiled_closure_takes_the_same_single_calls():
    gan, twin = TinyGan(), TinyGan()
    opt, other = (tm.ExtraGradient(x.groups(), 0.1, every=3) for x in (gan, twin))
    compiled = tm.compile_losses(lambda z: gan.D(gan.G(z)).mean(), gan, backend="eager")
    for _ in range(4):
        opt.step(compiled.closure(gan.noise))
        other.step(lambda: twin.D(twin.G(twin.noise)).mean())
    close(flat(gan), flat(twin))


@pytest.mark.parametrize("method", [tm.ExtraGradient, tm.HGD, partial(tm.ConsensusOpt, gamma=0.1)])
def test_settling_is_a_rate_that_falls_as_a_root(method):
    gan, twin = TinyGan(), TinyGan()
    opt, scheduled = method(gan.groups(), lr=0.1, settle_after=3), method(twin.groups(), lr=0.1)
    for done in range(8):
        share = math.sqrt(3 / max(done, 3))
        for group in scheduled.param_groups:
            group["lr"] = 0.1 * share
        opt.step(gan), scheduled.step(twin)
        assert opt.stats["brake"] == pytest.approx(share)
    close(flat(gan), flat(twin))


@pytest.mark.slow
@braked
def test_a_kink_does_not_stop_a_run_that_is_far_from_its_solution(method):
    x, y = (torch.full((10,), 0.1, requires_grad=True) for _ in range(2))
    opt, target = method.auto(x, y), 3 * torch.eye(10)[0]
    for _ in range(1500):
        opt.step(lambda: (x - target).square().sum() / 2 + x.abs().sum() + 0.1 * x @ y - y @ y / 2)
    assert x[0].item() == pytest.approx(2 / 1.01, abs=0.1)


@braked
def test_the_brake_does_not_undo_a_scheduler(method):
    """On ``10 x y`` the limit allows a rate of 0.07, whatever ``lr`` is."""
    x, y = leaf(1.0), leaf(1.0)
    own = {"damping": 1.0} if method is tm.ConsensusOpt else {}
    opt = method(tm.players(x, y), lr=1.0, base=SGD, brake=0.7, **own)
    schedule = torch.optim.lr_scheduler.MultiStepLR(opt, [60], 0.2)
    for _ in range(120):
        opt.step(lambda: 10 * x @ y)
        schedule.step()
    assert opt.stats["brake"] * opt.param_groups[0]["lr"] == pytest.approx(0.2 * 0.07, 1e-2)


@pytest.mark.parametrize(("growth", "decay"), [(1.0, 0.0), (3.0, 0.5)])
def test_only_the_matrices_of_a_second_player_that_starts_to_win_decay(growth, decay):
    x, (matrix, vector) = leaf(0.0), (leaf([1.0, 1], [1, 1]), leaf(1.0, 1.0))
    opt = tm.ExtraGradient(tm.players(x, [matrix, vector]), 0.01, every=100, rebalance=0.5)
    for step in range(260):
        before, slope = flat(x, matrix, vector), growth if step > 150 else 1
        opt.step(lambda slope=slope: (slope * x.sum(), matrix.sum() + vector.sum()))
    assert opt.stats["decay"] == decay
    field = torch.tensor([growth, *[1.0] * 6]) + decay * before * torch.tensor(
        [0, 1, 1, 1, 1, 0, 0]
    )
    close(flat(x, matrix, vector), before - 0.01 * field)


@pytest.mark.parametrize("method", [tm.ConsensusOpt, tm.SecondOrderPerseus])
@pytest.mark.parametrize(("noise", "products"), [(0.0, 16), (10.0, 4)])
def test_second_derivatives_are_taken_on_one_step_in_four_under_noise(method, noise, products):
    torch.manual_seed(0)
    x, y = (torch.ones(100, requires_grad=True) for _ in range(2))
    opt, counts = method.auto(x, y), []
    for _ in range(48):
        opt.step(lambda: x @ y + noise * torch.randn(100) @ (x + y))
        counts.append(opt.stats["hvps"])
    assert sum(counts[-16:]) == products


@pytest.mark.parametrize("method", [tm.ConsensusOpt, tm.SecondOrderPerseus])
def test_a_run_that_has_found_noise_resumes_exactly(method):
    def run(resume_at):
        torch.manual_seed(0)
        x, y = (torch.ones(10, 10, requires_grad=True) for _ in range(2))
        opt = method.auto(x, y)
        for step in range(26):
            if step == resume_at:
                saved, opt = opt.state_dict(), method.auto(x, y)
                opt.load_state_dict(saved)
            opt.step(lambda: (x * y + 10 * torch.randn(10, 10) * (x + y)).sum())
        return flat(x, y)

    assert torch.equal(run(None), run(22))


@pytest.mark.parametrize(
    "make", [tm.ExtraGradient.auto, partial(tm.GDA, lr=0.01, base=partial(Adam, betas=(0.0, 0.99)))]
)
def test_a_rescaling_base_ends_at_the_right_point_of_a_simplex_and_a_ball(make):
    x, y = leaf(1 / 3, 1 / 3, 1 / 3), leaf(0.0, 0.0)
    first, second = tm.players(x, y)
    opt = make([first | {"constraint": tm.Simplex()}, second | {"constraint": tm.Ball(0.5)}])
    costs, slope = torch.tensor([1.0, 2, 3]).double(), torch.tensor([0.6, 0.8]).double()
    for _ in range(400):
        opt.step(lambda: costs @ x + slope @ y)
    close(flat(x, y), torch.tensor([1, 0, 0, 0.3, 0.4]), 0.01)


def test_under_noise_hgd_takes_its_field_from_the_step_before():
    x, y, last = leaf(*[0.0] * 500), leaf(*[0.0] * 500), None
    opt = tm.HGD(tm.players(x, y), 0.01, noise_below=0.45)
    for noise in torch.randn(5, 2, 500, dtype=torch.float64):
        z, field = flat(x, y), torch.cat([y + noise[0], -x - noise[1]]).detach()
        opt.step(lambda noise=noise: x @ y + noise[0] @ x + noise[1] @ y)
        first, second = (field if last is None else last).chunk(2)
        close(flat(x, y), z - 0.01 * torch.cat([-second, first]))
        last = field


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1.0, 1e-6])
def test_hgd_learns_the_datas_spread_from_small_batches(scale):
    torch.manual_seed(0)
    data, G = torch.randn(4096, 2), nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 2))
    opt, spreads = tm.HGD.auto(G, critic := tm.LinearCritic(data)), []
    for step in range(1000):
        real, z = data[torch.randint(4096, (8,))], torch.randn(8, 4)
        opt.step(lambda: scale * (critic(real).mean() - critic(G(z)).mean()))  # noqa: B023
        if step >= 500:
            spreads.append(G(torch.randn(200, 4)).detach().std(0).mean())
    assert torch.stack(spreads).mean() == pytest.approx(1, abs=0.1)
