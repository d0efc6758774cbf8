"""``solve`` on problems with independent answers, and on problems with none."""

import numpy as np
import pytest
import torch
from games import Polynomial, close
from scipy.optimize import linprog

import torch_minmax as tm
from torch_minmax.methods import METHODS
from torch_minmax.problems import CubicBilinear, HardInstance, auc_game

dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
STRONG = {"order": 2, "lipschitz": 1.0, "modulus": 1.0, "radius": 1.0}
OPTIONS = {
    **{name: {"lr": 0.2} for name in METHODS},
    "ConsensusOpt": {"lr": 0.1, "gamma": 1.0},
    "SecondOrderPerseus": {},
    "CubicNewton": {},
    "Perseus": {"order": 3},
    "HigherOrderMirrorProx": {"order": 1},
    "RestartedPerseus": {"order": 2, "lipschitz": 1.0},
    "RestartedMirrorProx": STRONG,
    "HybridNewton": {**STRONG, "field_lipschitz": 3.0},
    "GradientNormNewton": {"order": 2, "lipschitz": 1.0, "radius": 1.0, "field_lipschitz": 3.0},
}
PROJECTED = ["GDA", "ExtraGradient", "OptimisticGradient", "DualExtrapolation", "MirrorProx"]
PROJECTED += [
    name for name in METHODS if name.endswith(("Perseus", "OrderMirrorProx", "edMirrorProx"))
]


@pytest.mark.parametrize("as_field", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_can_be_chosen(method, as_field):
    game, start = Polynomial(2, modulus=1.0), torch.zeros(6, dtype=torch.float64)
    problem = (game.field, start) if as_field else (game.value, start.chunk(2))
    found = tm.solve(*problem, tol=1e-5, method=method.lower(), **OPTIONS[method])
    point = found.point if as_field else torch.cat(found.point)
    assert found.converged and start.eq(0).all()
    assert found.residual == pytest.approx(float(game.field(point).norm()), rel=1e-6, abs=1e-15)
    close(point, game.solution, 1e-5)


@pytest.mark.parametrize("method", PROJECTED)
def test_projecting_the_free_solution_is_not_the_answer(method):
    matrix = torch.tensor([[1.0, 2.0], [-2.0, 1.0]], dtype=torch.float64)
    free, box = matrix.new_tensor([2.0, 0.0]), tm.Box(-3, 1)
    options = {**OPTIONS[method], "method": method, "constraint": box}
    found = tm.solve(lambda z: matrix @ (z - free), 0 * free, tol=1e-7, **options)
    close(found.point, torch.tensor([1.0, -2.0]), 1e-6)


@dtypes
@pytest.mark.parametrize("dense_limit", [0, 100])
def test_the_cubic_game(dtype, dense_limit):
    game = CubicBilinear(20)
    field, start = lambda z: game.field(z.double()), torch.zeros(40, dtype=dtype)
    found = tm.solve(field, start, dense_limit=dense_limit)
    assert found.converged and found.steps <= 15 and found.point.dtype == dtype
    close(found.point.double(), torch.cat(game.saddle.solution), 30 * found.residual + 1e-12)


@pytest.mark.parametrize("shape", [(1, 3), (4, 4), (12, 7), (15, 25)])
@pytest.mark.parametrize("options", [{}, {"method": "HigherOrderMirrorProx", "order": 3}])
def test_matrix_games_against_a_linear_program(shape, options):
    payoff, (rows, columns) = torch.randn(shape, dtype=torch.float64), shape
    program = linprog(
        np.r_[np.zeros(rows), 1],
        np.c_[payoff.T.numpy(), -np.ones(columns)],
        np.zeros(columns),
        [np.r_[np.ones(rows), 0]],
        [1],
        [(0, None)] * rows + [(None, None)],
    )
    start, simplices = (payoff.new_zeros(rows), payoff.new_zeros(columns)), [tm.Simplex()] * 2
    x, y = tm.solve(lambda x, y: x @ payoff @ y, start, constraint=simplices, **options).point
    assert [(x @ payoff).max(), (payoff @ y).min()] == pytest.approx([program.fun] * 2, abs=1e-7)


def test_a_users_projection_on_the_hard_instance():
    game = HardInstance(2, 2)
    found = tm.solve(game.value, game.saddle.start, constraint=game.saddle.constraints, tol=1e-10)
    close(found.point, game.saddle.solution, 1e-6)
    assert game.gap(*found.point) == pytest.approx(0, abs=1e-8) and game.gap(*game.saddle.start) > 0


def test_the_auc_game_minimises_the_loss_over_pairs():
    features, positive = torch.randn(30, 3, dtype=torch.float64), torch.arange(30) < 10
    pairs = (features[positive, None] - features[~positive]).flatten(0, 1)
    normal = pairs.T @ pairs / len(pairs) + 0.01 / (2 * 2 / 9) * torch.eye(3, dtype=torch.float64)
    start = features.new_zeros(5), features.new_zeros(1)
    found = tm.solve(auc_game(features, positive, 0.01), start, tol=1e-12)
    close(found.point[0][:3], torch.linalg.solve(normal, pairs.mean(0)))


@dtypes
@pytest.mark.parametrize("method", ["SecondOrderPerseus", tm.SecondOrderPerseus, "CubicNewton"])
@pytest.mark.parametrize("dense_limit", [0, 100])
class TestHardCases:
    @pytest.fixture
    def solve(self, dtype, method, dense_limit):
        options = {"method": method, "dense_limit": dense_limit, "patience": 15}
        return lambda f, *start, **more: tm.solve(
            f, torch.tensor(start, dtype=dtype), **options, **more
        )

    def test_started_at_the_solution(self, solve):
        found = solve(lambda z: z - 1, 1.0, 1.0)
        assert (found.status, found.steps, found.residual) == ("converged", 0, 0)

    def test_singular_jacobians(self, solve):
        assert solve(lambda z: z.sum().expand(2) - 1, 3.0, 0.0).converged
        assert solve(lambda z: z**3 - 1, 0.0, 0.0).converged

    @pytest.mark.slow
    def test_no_solution(self, solve):
        for field in (lambda z: 0 * z + 1, lambda z: z**2 + 1, lambda z: z.sum() + torch.arange(2)):
            found = solve(field, 1.0, 2.0, max_steps=20)
            assert (
                found.status in ("stalled", "max_steps")
                and found.residual > 0.7
                and found.point.isfinite().all()
            )

    @pytest.mark.slow
    def test_nan(self, solve):
        assert solve(torch.sqrt, -1.0).status == "non_finite"
        found = solve(lambda z: torch.where(z > 1, z, torch.nan), 3.0)
        assert not found.converged and 1 < found.point <= 3 and found.residual == found.point

    def test_a_tolerance_below_rounding(self, solve):
        found = solve(lambda z: z**2 - 2, 1.0, tol=1e-30)
        assert found.status == "stalled" and found.point.item() == pytest.approx(2**0.5)


def test_a_step_that_leaves_the_fields_domain_is_shortened():
    found = tm.solve(lambda z: 100 * z.log() + 300, torch.ones(1, dtype=torch.float64))
    assert found.point.item() == pytest.approx(np.exp(-3))


def test_a_huge_iterate_does_not_pass_for_a_solution():
    found = tm.solve(lambda z: 0 * z - 1, torch.full((2,), 1e9), constraint=tm.Box(0), max_steps=3)
    assert found.status == "max_steps" and found.residual == pytest.approx(2**0.5)


@pytest.mark.parametrize("constraint", [tm.Box(0, 1), tm.Simplex()], ids=["box", "simplex"])
def test_a_huge_field_does_not_pass_for_a_solution(constraint):
    found = tm.solve(
        lambda z: 0 * z + torch.tensor([2e7, -3e7]), torch.full((2,), 0.5), constraint=constraint
    )
    assert found.converged and found.point.tolist() == [0, 1]


@pytest.mark.parametrize("options", [{}, {"dense_limit": 0}, {"method": "Perseus", "order": 3}])
def test_a_jacobian_that_autograd_makes_nan_at_the_start(options):
    game = CubicBilinear(5)

    def value(x, y):
        return game.rho / 6 * x.norm() ** 3 + y @ (x - x.roll(-1) * (torch.arange(5) < 4) - game.b)

    close(
        tm.solve(value, game.saddle.start, tol=1e-10, **options).point, game.saddle.solution, 1e-8
    )


def test_travel_across_a_flat_field_is_not_a_stall():
    assert tm.solve(torch.atan, torch.tensor([100.0, -300.0]), patience=10).converged


def test_an_entropy_regularised_matrix_game():
    payoff, uniform = torch.randn(8, 8, dtype=torch.float64), torch.ones(8, dtype=torch.float64) / 8
    value = lambda x, y: x @ payoff @ y + 0.1 * (x @ x.log() - y @ y.log())  # noqa: E731
    x, y = tm.solve(value, (uniform, uniform), constraint=[tm.Simplex()] * 2).point
    close((x, y), ((-10 * payoff @ y).softmax(0), (10 * x @ payoff).softmax(0)), 1e-6)


def test_a_field_without_a_graph_is_pointed_out():
    with pytest.warns(tm.GameWarning, match="no autograd graph"):
        tm.solve(lambda z: z.detach() - 1, torch.zeros(2), max_steps=1)


def test_divergence_returns_the_best_point():
    found = tm.solve(lambda x, y: x * y, (torch.ones(()), torch.ones(())), method=tm.GDA, lr=10)
    assert found.status == "non_finite" and found.point == (1, 1)


def test_shape_no_grad_and_the_averaged_output():
    with torch.no_grad():
        found = tm.solve(
            lambda z: z - 1,
            torch.zeros(2, 3),
            method="MirrorProx",
            lr=0.5,
            output="average",
            max_steps=2,
        )
    close(found.point, torch.full((2, 3), (0.5 + 0.625) / 2))


@pytest.mark.parametrize(
    ("match", "arguments"),
    [
        ("floating-point", {"start": torch.zeros(2, dtype=torch.long)}),
        ("NaN", {"start": torch.tensor([torch.nan])}),
        (r"returned shape \(\)", {"field": torch.sum}),
        ("did you mean 'Perseus'", {"method": "persus"}),
        ("lr", {"method": "ExtraGradient"}),
        ("tol is -1", {"tol": -1}),
        ("no valid form", {"method": "CubicNewton", "constraint": tm.Ball()}),
        ("tuple of 2", {"start": (torch.ones(1), torch.ones(1)), "constraint": tm.Ball()}),
    ],
)
def test_bad_input(match, arguments):
    with pytest.raises((TypeError, ValueError), match=match):
        tm.solve(**{"field": torch.sin, "start": torch.ones(2), **arguments})
