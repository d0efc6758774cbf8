"""The quality measures on inputs with known scores."""

import math

import pytest
import torch

from torch_minmax.recipes.scoring.metrics import Inception, SlicedWasserstein
from torch_minmax.recipes.training.verdicts import verdict


def test_sliced_wasserstein_of_a_shift():
    images = torch.rand(16, 3, 32, 32)
    measure = SlicedWasserstein([images], 16, (3, 32, 32))

    def distance(others):
        return measure(others.split(5))

    # A shift by c moves a unit projection by c times a nearly standard normal number.
    assert distance(images) == 0
    assert distance(images + 0.1) == pytest.approx(100 * math.sqrt(2 / math.pi), rel=0.15)
    assert distance(images + 0.2) == pytest.approx(2 * distance(images + 0.1), rel=1e-3)


@pytest.mark.parametrize(
    ("expected", "error"),
    [
        ("converged", lambda t: math.exp(-t / 10) * (1.5 + math.cos(t))),
        ("cycled", lambda t: 1 + math.sin(t / 3) / 2),
        ("cycled", lambda t: abs(math.cos(t * math.pi / 40))),  # it ends on the solution by chance
        ("cycled", lambda t: 1 if t % 30 == 0 else 0.15),  # it is close, but slips now and then
        ("stopped short", lambda t: math.exp(-t / 10) + 0.15 + math.sin(t) / 50),
        ("diverged", lambda t: 1.002**t),
        ("diverged", lambda t: 1 + t / 10 + math.sin(t)),
        ("improving", lambda t: 0.99**t),
        ("improving", lambda t: 1 + math.sin(t) / 2 if t < 98 else 0.3),
        ("stopped short", lambda t: 0.5 + math.exp(-t)),
        ("stopped short", lambda t: 0.05 + math.exp(-t)),
    ],
)
def test_verdicts(expected, error):
    assert verdict([([error(step) for step in range(101)], False, None)]) == expected


@pytest.mark.parametrize(
    ("modes", "share", "expected"),
    [(25, 0.95, "converged"), (24, 0.98, "stopped short"), (25, 0.8, "stopped short")],
)
def test_a_mixture_converges_only_with_every_mode(modes, share, expected):
    measures = ([0.0] + [modes] * 20, True, 25), ([0.0] + [share] * 20, True, 0.989)
    assert verdict(measures) == expected


def test_an_error_converges_to_what_the_solution_has():
    errors = [0.7] + [0.012] * 20
    assert verdict([(errors, False, 0.011)]) == "converged" != verdict([(errors, False, None)])


def test_a_score_with_no_goal_never_converges():
    assert verdict([([0.0] + [1.0] * 20, True, None)]) == "stopped short"
    assert verdict([([*range(20)], True, None)]) == "improving"


def test_fid_wiring_with_a_stand_in_for_inception(monkeypatch):
    from torchmetrics.image import fid, inception

    class MeanColour(torch.nn.Module):
        num_features = 3

        def forward(self, images):
            return images.double().mean((2, 3))

    for module, name in ((fid, "FrechetInceptionDistance"), (inception, "InceptionScore")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda real=real, **more: real(MeanColour(), **more))
    images = torch.randint(200, (40, 3, 2, 2), dtype=torch.uint8)
    found = Inception(torch.device("cpu"))(images.split(16), (images + 2).split(16))
    assert found["fid"] == pytest.approx(3 * 2**2, abs=1e-3) and 1 <= found["inception_score"] <= 3


def test_a_start_on_one_mode_is_not_held_against_a_run():
    assert verdict([([0.95, 0.0] + [0.8, 0.82] * 10, True, 0.989)]) == "stopped short"
