"""The linear solve of competitive gradient descent, on bilinear games."""

import pytest
import torch
from games import TinyGan, close, flat, leaf

import torch_minmax as tm


def game(coupling, rates, tolerance, dtype=torch.float64):
    """An optimiser on xᵀBy, its players, and its closure."""
    x, y = (torch.randn(size).to(dtype).requires_grad_() for size in coupling.shape)
    groups = [{**group, "lr": lr} for group, lr in zip(tm.players(x, y), rates, strict=True)]
    opt = tm.CompetitiveGradient(groups, 1.0, subproblem_tol=tolerance)
    return opt, (x, y), lambda: x @ coupling.to(dtype) @ y


@pytest.mark.parametrize("strength", [1e-4, 1e-2, 0.1, 3.0, 1e3])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("rates", [(1.0, 1.0), (1e-3, 1e3), (1e3, 1e-3)])
def test_the_error_is_within_the_tolerance(strength, tolerance, rates):
    coupling = strength * torch.randn(12, 8, dtype=torch.float64) * torch.logspace(-3, 0, 8)
    opt, members, closure = game(coupling, rates, tolerance)
    matrix = torch.zeros(20, 20, dtype=torch.float64)
    matrix[:12, 12:], matrix[12:, :12] = coupling, -coupling.T
    z, rate = flat(*members), torch.tensor([rates[0]] * 12 + [rates[1]] * 8, dtype=torch.float64)
    exact = torch.linalg.solve(torch.eye(20) + matrix * rate, matrix @ z)
    opt.step(closure)
    error = rate.sqrt() * ((z - flat(*members)) / rate - exact)
    assert error.norm() <= tolerance * (rate.sqrt() * (matrix @ z)).norm()


def test_weak_coupling_takes_one_block_product_for_each_factor():
    """The singular values are near 1 and the rate is 0.01, so a product gains about 100."""
    coupling = torch.diag(torch.linspace(0.2, 1.4, 40))
    for tolerance, products in [(3e-2, 2), (3e-4, 3), (3e-6, 4), (3e-8, 5)]:
        opt, _, closure = game(coupling, (0.01, 0.01), tolerance)
        opt.step(closure)
        assert opt.stats["hvps"] == products


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_stiff_coordinate_does_not_hide_a_soft_one(dtype):
    x, y = leaf(1, 1, dtype=dtype), leaf(1, 1, dtype=dtype)
    tm.CompetitiveGradient(tm.players(x, y), 1.0).step(lambda: 1e4 * x[0] * y[0] + x[1] * y[1])
    close(flat(x, y), torch.tensor([-1e-4, 0, 1e-4, 1]), 1e-2)


def test_it_converges_at_a_large_rate_in_low_precision():
    opt, members, closure = game(torch.randn(20, 20), (30.0, 30.0), 1e-6, torch.bfloat16)
    before = flat(*members).norm()
    for _ in range(5):
        opt.step(closure)
    assert flat(*members).norm() < before / 10


def test_a_player_at_rate_zero_is_not_expected_to_move():
    x, y = leaf(1.0), leaf(2.0)
    groups = tm.players(x, y)
    groups[1]["lr"] = 0.0
    tm.CompetitiveGradient(groups, 0.25).step(lambda: x @ y)
    close(flat(x, y), torch.tensor([0.5, 2.0]))


def test_an_unsolved_system_is_reported():
    gan = TinyGan()
    opt = tm.CompetitiveGradient(gan.groups(), lr=5.0, max_products=1)
    with pytest.warns(tm.SubproblemWarning):
        opt.step(gan)
    assert not opt.stats["subproblem_solved"]
