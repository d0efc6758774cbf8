"""No-regret self-play, against hand-written learners and their regret bounds."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import softmax

from torch_minmax.constraints import Ball, Simplex
from torch_minmax.matrix import Ellipsoid, no_regret_play

PAYOFF = np.random.default_rng(0).standard_normal((4, 6))


@pytest.mark.parametrize("lr", [(0.3, 0.1), None])
def test_theorem_2_1_1_on_hedge_against_gradient_descent(lr):
    rounds, radius = 60, 2.0
    reach = radius * np.linalg.norm(PAYOFF, axis=1).max()
    rates = lr or (
        np.sqrt(8 * np.log(4) / rounds) / (2 * reach),
        radius / (np.linalg.norm(PAYOFF, axis=1).max() * np.sqrt(rounds)),
    )
    xs, ys = [np.full(4, 0.25)], [np.zeros(6)]
    for _ in range(rounds - 1):
        step = ys[-1] + rates[1] * xs[-1] @ PAYOFF
        xs.append(softmax(-rates[0] * PAYOFF @ sum(ys)))
        ys.append(step / max(1, np.linalg.norm(step) / radius))
    paid = sum(x @ PAYOFF @ y for x, y in zip(xs, ys, strict=True))
    regrets = paid - (PAYOFF @ sum(ys)).min(), radius * np.linalg.norm(sum(xs) @ PAYOFF) - paid

    play = no_regret_play(PAYOFF, rounds, lr=lr, sets=(Simplex(), Ball(radius)))
    np.testing.assert_allclose(play.x, sum(xs) / rounds, atol=1e-12)
    np.testing.assert_allclose(play.y, sum(ys) / rounds, atol=1e-12)
    np.testing.assert_allclose(play.regrets, regrets)
    # Jensen's inequality is an equality in a bilinear game, and so is the theorem.
    assert play.gap.item() == pytest.approx(sum(regrets) / rounds)


@pytest.mark.parametrize("rounds", [30, 1500])
@pytest.mark.parametrize("method", [("hedge", "hedge"), ("ogd", "ogd"), ("ogd", "hedge")])
def test_default_rates_meet_the_regret_bounds_and_bracket_the_value(method, rounds):
    play = no_regret_play(PAYOFF, rounds, method=method)
    bounds = [
        {
            "hedge": np.ptp(losses) * np.sqrt(rounds * np.log(len(losses)) / 2),
            "ogd": np.linalg.norm(losses - losses.mean(0), axis=0).max() * np.sqrt(rounds),
        }[name]
        for name, losses in zip(method, (PAYOFF, -PAYOFF.T), strict=True)
    ]
    assert (play.regrets.numpy() <= bounds).all()

    # On a positive payoff, the value is 1 / max {sum(u) : uᵀA ≤ 1, u ≥ 0}.
    value = -1 / linprog(-np.ones(4), A_ub=PAYOFF.T + 10, b_ub=np.ones(6)).fun - 10
    lower, upper = (PAYOFF @ play.y.numpy()).min(), (play.x.numpy() @ PAYOFF).max()
    assert lower <= value <= upper <= lower + sum(bounds) / rounds
    assert play.gap.item() == pytest.approx(upper - lower)


def test_gradient_descent_on_ellipsoids_meets_its_regret_bound():
    payoff, rounds = PAYOFF[:2, :2], 400
    centers = np.array([[3.0, 0.0], [1.0, -3.0]])
    sets = tuple(Ellipsoid([[1, 0], [0, 0.25]], center) for center in centers)
    play = no_regret_play(payoff, rounds, sets=sets)
    norms = np.linalg.norm([payoff @ centers[1], centers[0] @ payoff], axis=1)
    assert (play.regrets.numpy() <= (norms + np.linalg.norm(payoff, 2)) * rounds**0.5).all()
    assert 0 <= play.gap < 0.1 * no_regret_play(payoff, 1, sets=sets).gap


@pytest.mark.parametrize("method", ["hedge", "ogd"])
def test_default_rates_ignore_the_payoffs_scale_and_offset(method):
    plain = no_regret_play(PAYOFF, 50, method=method)
    moved = no_regret_play(1000 * PAYOFF + 1e5, 50, method=method)
    np.testing.assert_allclose(moved.x, plain.x, atol=1e-9)
    np.testing.assert_allclose(moved.y, plain.y, atol=1e-9)


@pytest.mark.parametrize("method", ["hedge", "ogd"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (3, 7)])
@pytest.mark.parametrize("entry", [0.0, 0.1])
def test_a_constant_payoff_leaves_both_players_uniform(entry, shape, method):
    play = no_regret_play(np.full(shape, entry), 10, method=method)
    np.testing.assert_allclose(play.x, 1 / shape[0])
    np.testing.assert_allclose(play.y, 1 / shape[1])


def test_hedge_survives_a_huge_rate():
    play = no_regret_play(np.diag([1.0, 2.0]), 500, lr=1e6)
    np.testing.assert_allclose(play.x, [2 / 3, 1 / 3], atol=0.1)


def test_a_checkpoint_equals_a_shorter_run_at_the_same_rate():
    gaps = no_regret_play(PAYOFF, 40, lr=0.2, checkpoints=[25, 3]).gaps
    assert gaps.tolist() == [no_regret_play(PAYOFF, stop, lr=0.2).gap.item() for stop in (25, 3)]
