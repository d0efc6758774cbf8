import pytest
import torch

from torch_minmax.numerics.coupled import solve_coupled


def system(seed, strength, rows=30, columns=20):
    generator = torch.Generator().manual_seed(seed)
    shapes = (rows, columns), (columns, rows), (rows,), (columns,)
    upper, lower, a, b = (torch.randn(x, generator=generator, dtype=torch.float64) for x in shapes)
    return strength * upper, strength * lower, a, b


def solved(upper, lower, a, b, tolerance, limit=None):
    """The reported residual, the true one, and the number of products."""
    calls = []

    def counted(matrix):
        return lambda vector: calls.append(None) or matrix @ vector

    x, y, reported = solve_coupled(counted(upper), counted(lower), a, b, tolerance, limit)
    missed = torch.cat([x + upper @ y - a, y + lower @ x - b])
    return reported, float(missed.norm() / (a - upper @ b).norm()), len(calls)


@pytest.mark.parametrize("strength", [0.0, 1e-4, 1e-2, 0.1, 3.0])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-9])
def test_the_reported_residual_is_the_true_one(strength, tolerance):
    for seed in range(5):
        reported, true, _ = solved(*system(seed, strength), tolerance)
        assert reported <= tolerance
        assert true == pytest.approx(reported, rel=1e-4, abs=1e-11)


def test_it_can_stop_after_any_product():
    """Each product gains a factor of about 5e-3 here."""
    counts = [solved(*system(0, 1e-3), tolerance)[2] for tolerance in (3e-2, 2e-4, 1e-6, 5e-9)]
    assert counts == [2, 3, 4, 5]


def test_an_unfinished_solve_reports_what_is_left():
    reported, true, products = solved(*system(0, 3.0), 1e-9, limit=2)
    assert products == 5
    assert reported == pytest.approx(true)
    assert reported > 0.1


def test_a_singular_system_gives_a_finite_answer_that_is_not_called_solved():
    one = torch.ones(1, dtype=torch.float64)
    x, y, residual = solve_coupled(lambda v: v, lambda v: v, 3 * one, one, 1e-9, None)
    assert (x.item(), y.item(), residual) == (0, 1, 1)
