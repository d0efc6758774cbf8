"""Seeded random subproblems, judged by their own optimality conditions."""

import pytest
import torch
from games import close

import torch_minmax as tm
from torch_minmax.constraints import as_constraint
from torch_minmax.numerics.domain import Domain
from torch_minmax.numerics.krylov import Arnoldi, gmres, restarted_gmres
from torch_minmax.numerics.subproblem import subproblem
from torch_minmax.numerics.taylor_model import TaylorModel

SIZE = 6
SETS = {
    "free": None,
    "box": tm.Box(-0.3, 0.3),
    "ball": tm.Ball(0.5),
    "simplex": tm.Simplex(),
    "custom": as_constraint(torch.relu),
}


def random_model(seed, domain, monotone=True):
    """A skew or singular monotone Jacobian, with a diagonal second derivative."""
    torch.manual_seed(seed)
    matrix, root = torch.randn(2, SIZE, SIZE, dtype=torch.float64)
    second, value, point = torch.randn(3, SIZE, dtype=torch.float64)
    if monotone:
        matrix = matrix - matrix.T + (seed % 2) * root[:, :2] @ root[:, :2].T
    product = lambda rows: rows @ matrix.T  # noqa: E731
    curvature = lambda d: lambda rows: 1e-3 * second * d * rows  # noqa: E731
    return TaylorModel(domain.project(point), value, product, lambda: matrix, curvature, 2.0**-52)


def assert_solved(model, order, domain, weight, dense_limit):
    solver = subproblem(model, order, domain, dense_limit=dense_limit, max_products=None)
    point = solver.solve(weight, 1e-10).point
    d = point - model.point
    terms = [model.value, model.product(d), model.curvature(d)(d) / 2][:order]
    value = sum(terms) + weight * d.norm() ** (order - 1) * d
    close(domain.project(point - value), point, 1e-8)


@pytest.mark.parametrize("dense_limit", [0, SIZE], ids=["krylov", "dense"])
@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("constraint", SETS.values(), ids=SETS)
def test_monotone_subproblems(constraint, order, dense_limit):
    domain = Domain([(slice(0, SIZE), (SIZE,), constraint)] if constraint else [])
    for seed, weight in enumerate(torch.logspace(-3, 3, 8).tolist()):
        assert_solved(random_model(seed, domain), order, domain, weight, dense_limit)


@pytest.mark.parametrize("dense_limit", [0, SIZE], ids=["krylov", "dense"])
def test_the_shift_search_also_solves_nonmonotone_subproblems(dense_limit):
    for seed, weight in enumerate(torch.logspace(-3, 3, 30).tolist()):
        assert_solved(random_model(seed, Domain(), False), 2, Domain(), weight, dense_limit)


@pytest.mark.parametrize("size", [77_777, 100_000, 300_000])
def test_a_long_float32_basis_gains_no_vector_from_its_own_span(size):
    """Sums of equal entries round the same way, so their errors add up."""

    def spiral(vector):
        x, y = vector.chunk(2)
        return torch.cat([x + y, y - x])

    for pair in torch.randn(12, 2):
        space = Arnoldi(spiral, pair.repeat_interleave(size))
        space.grow(4)
        basis = torch.stack([space.expand(row) for row in torch.eye(space.size)]).double()
        close(basis @ basis.T, torch.eye(space.size, dtype=torch.float64), 1e-2)


def test_gmres_solves_and_reports_its_true_residual():
    matrix = torch.randn(40, 40, dtype=torch.float64) + 8 * torch.eye(40)
    target = torch.randn(40, dtype=torch.float64)
    close(gmres(matrix.mv, target, 1e-12)[0], torch.linalg.solve(matrix, target))
    rough, residual = gmres(matrix.mv, target, 1e-12, limit=3)
    assert residual == pytest.approx(float((matrix @ rough - target).norm())) and residual > 0.1


@pytest.mark.parametrize("shift", [2.0, -3.0])
@pytest.mark.parametrize("products", [1, 4, 20])
def test_gmres_stops_at_the_first_product_that_meets_the_goal(shift, products):
    matrix = torch.randn(60, 60, dtype=torch.float64) / 8
    target, calls = torch.randn(60, dtype=torch.float64), []

    def counted(vector):
        calls.append(vector)
        return matrix @ vector

    rough, _ = gmres(matrix.mv, target, 0.0, products, shift)
    reached = (matrix @ rough + shift * rough - target).norm().item()
    for goal, expected in ((1.01 * reached, products), (0.99 * reached, products + 1)):
        calls.clear()
        gmres(counted, target, goal, shift=shift)
        assert len(calls) == expected


def test_gmres_is_restarted_only_while_that_pays(monkeypatch):
    monkeypatch.setattr("torch_minmax.numerics.krylov.default_size", lambda _: 3)
    scales = torch.linspace(1, 5, 20, dtype=torch.float64)
    solution, residual = restarted_gmres(scales.mul, scales, 1e-12, 0.5)
    assert residual <= 1e-12
    close(solution, torch.ones_like(scales))
    # A cyclic shift leaves the first basis vector's residual whole until the space is full.
    _, residual = restarted_gmres(lambda u: u.roll(1), scales.eq(1).double(), 1e-12, 0.5)
    assert residual == pytest.approx(1)


def test_gmres_breakdowns():
    target = torch.ones(3)
    assert gmres(lambda u: u, 0 * target, 0.0)[0].eq(0).all()
    solution, residual = gmres(lambda u: 0 * u, target, 0.0)
    assert solution.eq(0).all() and residual == pytest.approx(3**0.5)
    with pytest.raises(tm.NonFiniteError):
        gmres(lambda u: u / 0, target, 0.0)
