"""Fictitious play on balls and ellipsoids: section 3.5 of Lai (2020)."""

import numpy as np
import pytest
import torch

from torch_minmax.constraints import Ball, Simplex
from torch_minmax.matrix import Ellipsoid, fictitious_play

PAYOFF = np.array([[1.0, 0.4, -0.2], [-0.3, 0.9, 0.1], [0.2, -0.1, 1.1]])
SHAPES = np.diag([1.0, 0.6, 0.8]), np.array([[0.9, 0.2, 0.0], [0.2, 0.7, 0.1], [0.0, 0.1, 1.0]])
CENTERS = np.array([3.0, 0.0, 1.0]), np.array([0.0, -3.0, 1.0])
OFF_CENTER = Ellipsoid(SHAPES[0], CENTERS[0]), Ellipsoid(SHAPES[1], CENTERS[1])
ROUNDS = np.arange(1, 801)


def total_gaps(sets, optimistic=False):
    """Return the thesis's φ(Sz_k), which is k times the gap, for every round."""
    play = fictitious_play(PAYOFF, ROUNDS[-1], sets=sets, optimistic=optimistic, checkpoints=ROUNDS)
    return play.gaps.numpy() * ROUNDS


def off_center_constants():
    """Bound d, D and L of equation 3.10, with d taken per player as a product set needs."""
    nearest, farthest, curvature = [], [], []
    for matrix, shape, center in zip((PAYOFF.T, PAYOFF), SHAPES, CENTERS, strict=True):
        middle = np.linalg.norm(matrix @ center)
        spread = np.linalg.norm(matrix @ np.linalg.cholesky(shape), 2)
        eigenvalues = np.linalg.eigvalsh(shape)
        nearest.append(middle - spread)
        farthest.append(middle + spread)
        curvature.append(eigenvalues[-1] / eigenvalues[0] ** 0.5)
    assert min(nearest) > 0
    return min(nearest), np.linalg.norm(farthest), max(curvature)


@pytest.mark.parametrize("optimistic", [False, True])
def test_ellipsoids_follow_example_3_5_11(optimistic):
    def respond(x, y):
        moves = []
        for gain, shape, center in zip((-PAYOFF @ y, x @ PAYOFF), SHAPES, CENTERS, strict=True):
            gain = gain if gain.any() else np.eye(3)[0]
            moves.append(center + shape @ gain / np.sqrt(gain @ shape @ gain))
        return np.array(moves)

    z = np.zeros((2, 3))
    for _ in range(20):
        z = z + respond(*(z + respond(*z) if optimistic else z))
    play = fictitious_play(PAYOFF, 20, sets=OFF_CENTER, optimistic=optimistic)
    np.testing.assert_allclose(torch.stack([play.x, play.y]), z / 20, atol=1e-12)


def test_theorem_3_5_4_the_total_gap_grows_at_most_logarithmically_off_center():
    nearest, farthest, curvature = off_center_constants()
    totals = total_gaps(OFF_CENTER)
    slope = curvature * farthest**2 / (2 * nearest)
    growth = np.diff(totals)
    assert (growth >= -1e-9).all()
    assert (growth <= slope / ROUNDS[:-1] + 1e-9).all()  # Lemma 3.5.3
    assert (totals[1:] <= totals[0] + slope * (1 + np.log(ROUNDS[:-1]))).all()


def test_theorem_3_5_13_optimism_keeps_the_total_gap_bounded_off_center():
    nearest, farthest, curvature = off_center_constants()
    totals = total_gaps(OFF_CENTER, optimistic=True)
    constant = (curvature * farthest / nearest) ** 2 * np.linalg.norm(PAYOFF, 2)
    assert (np.diff(totals + constant / ROUNDS) <= 1e-9).all()  # Lemma 3.5.12
    assert (totals <= totals[0] + constant).all()
    assert totals[-1] < total_gaps(OFF_CENTER)[-1]


@pytest.mark.parametrize("sets", [Ball(2.0), (Ellipsoid(SHAPES[0]), Ellipsoid(SHAPES[1]))])
def test_the_total_gap_grows_as_the_square_root_with_the_origin_inside(sets):
    totals = total_gaps(sets)
    exponent = np.polyfit(np.log(ROUNDS[80:]), np.log(totals[80:]), 1)[0]
    assert exponent == pytest.approx(0.5, abs=0.05)


def test_a_ball_plays_as_a_round_ellipsoid():
    ball = fictitious_play(PAYOFF, 30, sets=Ball(2.0))
    ellipsoid = fictitious_play(PAYOFF, 30, sets=Ellipsoid(4 * np.eye(3)))
    torch.testing.assert_close(vars(ball), vars(ellipsoid))


def test_a_simplex_against_a_ball_finds_the_nearest_point_of_a_hull():
    # max over the unit ball is ‖Aᵀx‖, least at the midpoint of the first two rows.
    payoff = [[1.0, 1.0], [1.0, -1.0], [3.0, 0.0]]
    play = fictitious_play(payoff, 1600, sets=(Simplex(), Ball(1.0)))
    # The averages circle the equilibrium at a distance of order 1/√k.
    np.testing.assert_allclose(play.x, [0.5, 0.5, 0], atol=2 / 1600**0.5)
    np.testing.assert_allclose(play.y, [1, 0], atol=2 / 1600**0.5)
    matrix = np.array(payoff)
    gap = np.linalg.norm(play.x.numpy() @ matrix) - (matrix @ play.y.numpy()).min()
    assert play.gap.item() == pytest.approx(gap)


def test_a_zero_payoff_ties_to_the_largest_first_coordinate():
    sets = Ball(3.0), Ellipsoid([[4, 0], [0, 1]], center=[1, 1])
    play = fictitious_play(np.zeros((3, 2)), 5, sets=sets)
    assert (play.x.tolist(), play.y.tolist(), play.gap.item()) == ([3, 0, 0], [3, 1], 0)
