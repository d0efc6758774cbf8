"""The forms a payoff may take, and the errors for bad input."""

import dataclasses
import math

import numpy as np
import pytest
import torch

from torch_minmax.constraints import Ball, Box, Simplex
from torch_minmax.matrix import Ellipsoid, fictitious_play, no_regret_play

ROWS = [[1, 0, 2], [0, 3, 1]]
both = pytest.mark.parametrize("play", [fictitious_play, no_regret_play])


def assert_one_line(error, message, call, *args, **kwargs):
    with pytest.raises(error, match=message) as caught:
        call(*args, **kwargs)
    assert "\n" not in str(caught.value)


@both
@pytest.mark.parametrize("sets", [None, (Simplex(), Ball(1.0))])
@pytest.mark.parametrize(
    ("payoff", "dtype"),
    [
        (ROWS, torch.float64),
        ([[1.0, 0, 2], (0, 3, 1)], torch.float64),
        (list(np.array(ROWS)), torch.float64),
        (list(torch.tensor(ROWS)), torch.float64),
        (np.array(ROWS, dtype=np.uint8), torch.float64),
        (np.array(ROWS[::-1], dtype=np.float32)[::-1], torch.float32),
        (np.broadcast_to(ROWS, (2, 3)), torch.float64),
        (torch.tensor(ROWS), torch.float64),
        (torch.tensor(ROWS).to_sparse(), torch.float64),
        (torch.tensor(ROWS, dtype=torch.bfloat16), torch.bfloat16),
        (torch.tensor(ROWS, dtype=torch.float32, requires_grad=True), torch.float32),
    ],
)
def test_every_form_of_payoff_gives_the_same_play(play, sets, payoff, dtype):
    expected = play(torch.tensor(ROWS, dtype=torch.float64), 9, sets=sets, checkpoints=[2])
    actual = play(payoff, np.int64(9), sets=sets, checkpoints=torch.tensor([2]))
    for name, value in vars(expected).items():
        torch.testing.assert_close(getattr(actual, name), value.to(dtype), rtol=0, atol=0)


def test_python_floats_are_not_rounded_to_float32():
    assert fictitious_play([[1 + 1e-12], [1.0]], 10).x.tolist() == [0.1, 0.9]
    assert fictitious_play([[1e300], [1e299]], 10).x.tolist() == [0.1, 0.9]


def test_a_boolean_payoff_counts_as_zeros_and_ones():
    assert fictitious_play(np.eye(2, dtype=bool), 4).x.tolist() == [0.25, 0.75]


def test_a_result_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        fictitious_play(ROWS, 1).gap = 0


@both
@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"payoff": [1, 2]}, ValueError, r"shape \(2,\); pass a matrix"),
        ({"payoff": 3.0}, ValueError, r"shape \(\); pass a matrix"),
        ({"payoff": torch.ones(2, 2, 2)}, ValueError, r"shape \(2, 2, 2\); pass a matrix"),
        ({"payoff": [[]]}, ValueError, r"shape \(1, 0\); .* at least one entry"),
        ({"payoff": [[1, 2], [3]]}, ValueError, "not a matrix of numbers; .* rectangular"),
        ({"payoff": [[], [3]]}, ValueError, "payoff .*; pass"),
        ({"payoff": [["a"]]}, ValueError, "not a matrix of numbers; pass"),
        ({"payoff": None}, ValueError, "not a matrix of numbers; pass"),
        ({"payoff": [[2**70]]}, ValueError, "64-bit integers"),
        ({"payoff": [[1j]]}, ValueError, "complex; pass real"),
        ({"payoff": [[1, math.nan]]}, ValueError, r"payoff\[0, 1\] is nan; use finite"),
        ({"payoff": [[-math.inf]]}, ValueError, r"payoff\[0, 0\] is -inf; use finite"),
        ({"rounds": 0}, ValueError, "rounds is 0; pass at least 1"),
        ({"rounds": -3}, ValueError, "rounds is -3; pass at least 1"),
        ({"rounds": 1e3}, TypeError, "rounds is 1000.0, not an integer; pass an int"),
        ({"rounds": True}, TypeError, "rounds is True, not an integer"),
        ({"sets": Ellipsoid(np.eye(2))}, ValueError, "column .* dimension 2; pass .* dimension 3"),
        ({"sets": (Simplex(),) * 3}, ValueError, "sets has length 3; pass one value or"),
        ({"sets": Box(0.0, 1.0)}, TypeError, r"type Box; pass Simplex\(\)"),
        ({"checkpoints": [11]}, ValueError, "checkpoint 11 .*; pass at most rounds=10"),
        ({"checkpoints": [0]}, ValueError, "checkpoint is 0; pass at least 1"),
        ({"checkpoints": [2.5]}, TypeError, "checkpoint is 2.5, not an integer"),
        ({"checkpoints": 5}, TypeError, "checkpoints is 5; pass a list"),
    ],
)
def test_bad_games(play, change, error, message):
    assert_one_line(error, message, play, **{"payoff": ROWS, "rounds": 10, **change})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "adam"}, "method is 'adam'; pass 'hedge' or 'ogd'"),
        ({"method": "hedge", "sets": Ball(1.0)}, "not Ball; pass method='ogd'"),
        ({"lr": 0}, "lr is 0; pass a positive"),
        ({"lr": (0.1, math.nan)}, "lr is nan; pass a positive"),
        ({"lr": "0.1"}, "lr is '0.1'; pass a positive"),
    ],
)
def test_bad_learners(options, message):
    assert_one_line(ValueError, message, no_regret_play, ROWS, 10, **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([ROWS], r"shape \(2, 3\); pass a square"),
        ([[[1, 1], [0, 1]]], "not symmetric; pass"),
        ([[[1, 0], [0, 0]]], "eigenvalue 0; pass a positive definite"),
        ([np.eye(2), [1, 2, 3]], "center has 3 entries; pass 2"),
        ([np.eye(2), [1, math.nan]], r"center\[1\] is nan"),
    ],
)
def test_bad_ellipsoids(arguments, message):
    assert_one_line(ValueError, message, Ellipsoid, *arguments)


def test_projecting_a_point_of_the_wrong_size():
    assert_one_line(ValueError, "3 entries; pass 2", Ellipsoid(np.eye(2)), torch.ones(3))
