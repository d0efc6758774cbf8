"""Chapter 4 of Lai (2020): each bound, with its constants, at every step of a run."""

import math

import pytest
import torch
from games import flat, leaf
from torch.optim.lr_scheduler import LambdaLR

import torch_minmax as tm
from torch_minmax.problems import coupled, exact_softplus, piecewise

SOFTPLUS_THIRD = 1 / (6 * math.sqrt(3))  # the largest third derivative


def field_norm(value, x, y):
    return float(torch.cat(torch.autograd.grad(value(x, y), (x, y))).norm())


def assert_linear_rate(value, second, third, method, factor, steps=150):
    """``second`` and ``third`` bound the derivatives. The other two take ``L_H²``."""
    x, y = leaf(5.0), leaf(5.0)
    first = field_norm(value, x, y)
    smoothness = first * third + second**2
    opt = method(tm.players(x, y), smoothness)
    assert 0 < factor(smoothness) < 1
    for step in range(1, steps + 1):
        opt.step(lambda: value(x, y))
        assert field_norm(value, x, y) <= factor(smoothness) ** step * first + 1e-13


def hgd(groups, smoothness):
    return tm.HGD(groups, lr=1 / smoothness)


@pytest.mark.parametrize("coupling", [0.0, 1.0])
def test_theorem_4_4_2_strongly_convex_concave(coupling):
    value = coupled(lambda t: t**2 / 4 + exact_softplus(t), coupling)
    factor = lambda smoothness: math.sqrt(1 - 0.5**2 / smoothness)  # noqa: E731
    assert_linear_rate(value, 0.75 + coupling, SOFTPLUS_THIRD, hgd, factor)


@pytest.mark.parametrize("c", [1.0, 5.0])
def test_theorem_4_4_3_nonconvex_linear(c):
    assert_linear_rate(
        lambda x, y: (piecewise(x) + c * x * y).sum(),
        c + 3,
        3,
        hgd,
        lambda smoothness: math.sqrt(1 - c**4 / ((2 * c**2 + 3**2) * smoothness)),
    )


def test_theorem_4_4_4_sufficiently_bilinear():
    c, own = 10, 3
    pl = (c**4 - 4 * own**2 * c**2) / (2 * c**2)
    assert_linear_rate(coupled(piecewise, c), c + own, 3, hgd, lambda s: math.sqrt(1 - pl / s))


@pytest.mark.parametrize(
    ("value", "second", "third", "pl"),
    [(coupled(piecewise, 10), 13, 3, 32), (lambda x, y: 2 * x @ y, 2, 0, 4)],
)
def test_theorem_4_7_1_consensus(value, second, third, pl):
    def consensus(groups, smoothness):
        return tm.ConsensusOpt(groups, pl / (4 * smoothness * second), gamma=4 * second / pl)

    assert_linear_rate(value, second, third, consensus, lambda s: 1 - pl / (4 * s))


def noisy_runs(method, sample, steps=300, runs=2000):
    """Independent copies of ``(1 + ε) x y − (1 + 2ε) y``, whose mean has its solution at (1, 0)."""
    x, y = (torch.zeros(runs, dtype=torch.float64, requires_grad=True) for _ in range(2))
    opt = method(tm.players(x, y), sample=sample)
    schedule, norms, squares = LambdaLR(opt, tm.hgd_schedule), [], []

    def closure():
        noise = torch.randn(runs) / 2
        return ((1 + noise) * x * y - (1 + 2 * noise) * y).sum()

    for _ in range(steps):
        before, rate = flat(x, y), opt.param_groups[0]["lr"]
        opt.step(closure)
        schedule.step()
        squares.append(float(((flat(x, y) - before) / rate).square().sum()) / runs)
        norms.append(torch.hypot(x - 1, y).mean().item())
    return x.mean().item(), norms, max(squares)


def test_theorem_4_6_1_stochastic():
    _, norms, second_moment = noisy_runs(lambda g, sample: tm.HGD(g, 1.0, sample=sample), "fresh")
    for step, norm in enumerate(norms, 1):  # here α = L_H = 1
        assert norm <= math.sqrt(second_moment / step)


@pytest.mark.parametrize(("sample", "limit"), [("fresh", 1.0), ("same", 1.5 / 1.25)])
def test_one_minibatch_is_biased_and_two_are_not(sample, limit):
    mean, _, _ = noisy_runs(lambda g, sample: tm.HGD(g, 1.0, sample=sample), sample)
    assert mean == pytest.approx(limit, abs=0.01)


def test_stochastic_consensus_is_unbiased():
    mean, _, _ = noisy_runs(lambda g, sample: tm.ConsensusOpt(g, 1.0, 1.0, sample=sample), "fresh")
    assert mean == pytest.approx(1.0, abs=0.01)


def final_distance(method, sign, **options):
    """On a quadratic whose origin is min-max if ``sign`` is 1, and max-min if it is −1."""
    x, y = leaf(0.1, 0.2), leaf(-0.1, 0.1)
    opt = method(tm.players(x, y), lr=0.05, **options)
    for _ in range(60):
        opt.step(lambda: sign * (x @ x - y @ y) / 2 + x @ y)
    return flat(x, y).norm()


@pytest.mark.parametrize("rule", ["sign", "eigenvalues"])
def test_section_4_8_leaves_max_min_points_only(rule):
    assert final_distance(tm.HGD, -1) < 1e-3
    assert final_distance(tm.SignedHGD, -1, rule=rule) > 10
    for sign in (1, 0):
        assert final_distance(tm.SignedHGD, sign, rule=rule) == final_distance(tm.HGD, sign) < 0.02


def test_the_eigenvalue_rule_sees_one_bad_direction_that_the_sign_misses():
    signs = {}
    for rule in ("sign", "eigenvalues"):
        x, y = leaf(1.0, 1.0, 0.01), leaf(1.0)
        opt = tm.SignedHGD(tm.players(x, y), lr=0.1, rule=rule)
        opt.step(lambda x=x, y=y: x**2 @ x.new_tensor([1, 2, -0.1]) - y @ y)
        signs[rule] = opt.stats["sign"]
    assert signs == {"sign": 1, "eigenvalues": -1}


def test_only_the_eigenvalue_rule_leaves_a_point_where_both_players_are_at_a_minimum():
    distances = {}
    for rule in ("sign", "eigenvalues"):
        x, y = leaf(1.0), leaf(0.1)
        opt = tm.SignedHGD(tm.players(x, y), lr=0.05, rule=rule)
        for _ in range(100):
            opt.step(lambda x=x, y=y: x @ x / 2 + y @ y)
        distances[rule] = flat(x, y).norm()
    assert distances["sign"] < 0.01 and distances["eigenvalues"] > 10
