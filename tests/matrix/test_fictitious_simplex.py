"""Fictitious play on simplices, against a round-by-round reference, an LP and the thesis."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from torch_minmax.matrix import fictitious_play, jumps

PAYOFFS = {
    "gaussian": lambda rng, shape: rng.standard_normal(shape),
    "float32": lambda rng, shape: rng.random(shape, dtype=np.float32),
    "signs": lambda rng, shape: rng.integers(-1, 2, shape),
    "tenths": lambda rng, shape: rng.choice([0.1, 0.2, 0.3], shape),
    "identity": lambda rng, shape: np.eye(*shape),
    "constant": lambda rng, shape: np.full(shape, 0.1),
    "beyond_float64": lambda rng, shape: 2**60 + rng.integers(0, 3, shape),
    "mixed_scales": lambda rng, shape: rng.choice([1e30, 1.0, -1.0, 5e-324, 0.0], shape),
}


def round_by_round(payoff, rounds, optimistic):
    """Apply the rule literally, in rationals. Return the counts, every gap and the regrets."""
    matrix = np.array([[Fraction(entry) for entry in row] for row in payoff.tolist()])
    x, y = (np.zeros(size, dtype=int) for size in matrix.shape)
    costs, gains = 0 * matrix[:, 0], 0 * matrix[0]
    paid, gaps = 0, []
    for k in range(1, rounds + 1):
        i, j = costs.argmin(), gains.argmax()
        if optimistic:
            i, j = (costs + matrix[:, j]).argmin(), (gains + matrix[i]).argmax()
        x[i] += 1
        y[j] += 1
        costs, gains, paid = costs + matrix[:, j], gains + matrix[i], paid + matrix[i, j]
        gaps.append(float((gains.max() - costs.min()) / k))
    return x, y, gaps, [float(paid - costs.min()), float(gains.max() - paid)]


@pytest.mark.parametrize("optimistic", [False, True])
@pytest.mark.parametrize("kind", PAYOFFS)
def test_jumps_equal_round_by_round_play(kind, optimistic):
    rng, rounds = np.random.default_rng(0), 250
    for shape in [(1, 1), (1, 3), (3, 1), (2, 2), (3, 3), (3, 6), (7, 4), (10, 10)]:
        payoff = PAYOFFS[kind](rng, shape)
        x, y, gaps, regrets = round_by_round(payoff, rounds, optimistic)
        # Checkpoints cut jumps short, so run with none, a few and all of them.
        for stops in [[], [201, 7, 7, 150], range(1, rounds + 1)]:
            play = fictitious_play(payoff, rounds, optimistic=optimistic, checkpoints=stops)
            for actual, expected in [
                (play.x, x / rounds),
                (play.y, y / rounds),
                (play.gap, gaps[-1]),
                (play.gaps, [gaps[stop - 1] for stop in stops]),
                (play.regrets, regrets),
            ]:
                assert torch.equal(actual, torch.tensor(expected, dtype=actual.dtype))


@pytest.mark.parametrize("kind", ["gaussian", "float32", "signs", "tenths", "identity"])
def test_a_million_rounds_take_few_jumps(kind, monkeypatch):
    runs, advance = [], jumps._advance

    def counted(scores, losses, rounds):
        runs.append(rounds)
        return advance(scores, losses, rounds)

    monkeypatch.setattr(jumps, "_advance", counted)
    fictitious_play(PAYOFFS[kind](np.random.default_rng(1), (10, 10)), 10**6)
    assert sum(runs) == 2 * 10**6
    assert len(runs) / 2 < 10_000


def test_a_pure_equilibrium_is_one_jump_however_long():
    play = fictitious_play([[3, 4], [1, 2]], 10**30)
    assert play.x[1] == play.y[1] == 1
    assert 0 < play.gap < 1e-29


@pytest.mark.parametrize(("optimistic", "rounds"), [(False, 10**6), (True, 20_000)])
@pytest.mark.parametrize("shape", [(3, 3), (4, 9), (10, 6)])
def test_value_agrees_with_linear_programming(shape, optimistic, rounds):
    payoff = np.random.default_rng(2).standard_normal(shape)
    rows, columns = shape
    value = linprog(
        c=[0] * rows + [1],
        A_ub=np.hstack([payoff.T, -np.ones((columns, 1))]),
        b_ub=np.zeros(columns),
        A_eq=[[1] * rows + [0]],
        b_eq=[1],
        bounds=[(0, None)] * rows + [(None, None)],
    ).fun
    play = fictitious_play(payoff, rounds, optimistic=optimistic)
    lower, upper = (payoff @ play.y.numpy()).min(), (play.x.numpy() @ payoff).max()
    assert lower - 1e-9 <= value <= upper + 1e-9
    assert upper - lower == pytest.approx(play.gap.item(), abs=1e-12)
    assert play.gap < 0.01


def early_and_late_rounds(first):
    """Every round for a while, then a geometric sample up to a million."""
    return [*range(first, first + 2000), *np.geomspace(first, 10**6, 200).astype(int).tolist()]


@pytest.mark.parametrize("size", [2, 3, 10, 30])
@pytest.mark.parametrize(("low", "high"), [(1, 1), (1, 2), (0.01, 0.1), (1, 50)])
def test_theorem_3_6_15_bounds_the_gap_of_diagonal_games(size, low, high):
    diagonal = np.random.default_rng(size).uniform(low, high, size)
    stops = early_and_late_rounds(math.ceil(9 * diagonal.max()))
    gaps = fictitious_play(np.diag(diagonal), max(stops), checkpoints=stops).gaps.numpy()
    assert (gaps <= 4 * np.sqrt(diagonal.max() ** 3 / diagonal.min() / np.array(stops))).all()


@pytest.mark.parametrize("size", [2, 3, 10, 30, 100])
def test_theorem_3_6_23_bounds_the_gap_of_the_identity_from_below(size):
    # The constant is in the last line of the proof. A 1 × 1 game has gap 0, so size ≥ 2.
    stops = early_and_late_rounds(60 * (size + 1))
    gaps = fictitious_play(np.eye(size), max(stops), checkpoints=stops).gaps.numpy()
    assert (gaps >= 1 / np.sqrt(6 * (size + 1) * np.array(stops))).all()
