"""Equalities, inequalities and products of simplices, against closed forms and ``linprog``."""

import contextlib
import time

import numpy as np
import pytest
import torch
from games import close
from scipy.optimize import linprog

import torch_minmax as tm
from benchmarks.solving import sparse_program
from torch_minmax.oracle.derivatives import Derivatives

double = lambda *x: torch.tensor(x, dtype=torch.float64)  # noqa: E731


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_linear_program_and_its_multipliers(dtype):
    a, g = torch.randn(3, 12, dtype=dtype), torch.randn(6, 12, dtype=dtype)
    inside, cost = torch.rand(12, dtype=dtype), torch.randn(12, dtype=dtype)
    b, h = a @ inside, g @ inside + 0.1
    program = linprog(*(x.numpy() for x in (cost, g, h, a, b)), (0, 2))
    found = tm.solve(
        lambda z: cost, 0 * cost, constraint=tm.Box(0, 2), equalities=(a, b), inequalities=(g, h)
    )
    assert found.converged and found.point.dtype == found.equality_multipliers.dtype == dtype
    ours = torch.cat([found.point, found.equality_multipliers, found.inequality_multipliers])
    theirs = np.r_[program.x, -program.eqlin.marginals, -program.ineqlin.marginals]
    close(ours.double(), torch.tensor(theirs), 1e-4 if dtype == torch.float32 else 1e-9)


@pytest.mark.parametrize(
    "options",
    [{}, {"dense_limit": 0}, {"method": "Perseus"}, {"method": "ExtraGradient", "lr": 0.3}],
)
def test_players_that_share_a_constraint(options):
    """Each wants to be at its own target, and together they may have 1."""
    losses = lambda x, y: ((x - 1) ** 2 / 2, (y - 2) ** 2 / 2)  # noqa: E731
    zero = double(0.0)[0]
    found = tm.solve(losses, (zero, zero), inequalities=([[1, 1], [1, 0]], [1, 5]), **options)
    assert found.converged and found.equality_multipliers is None
    close(torch.stack(found.point), double(0, 1), 1e-7)
    close(found.inequality_multipliers, double(1, 0), 1e-7)


def test_a_redundant_equality_in_other_units():
    rows = double([1, 1], [1e6, 1e6]), double(1, 1e6)
    found = tm.solve(lambda z: z - double(1, 3), double(0, 0), equalities=rows)
    assert found.converged and found.inequality_multipliers is None
    close(found.point, double(-0.5, 1.5))


@pytest.mark.parametrize(
    "sets",
    [
        {"equalities": ([[1, 1], [2, 2]], [1, 3])},
        {"inequalities": ([[1, 0], [-1, 0]], [0, -1])},
        {"inequalities": ([[1, 1]], [0.99]), "constraint": tm.Simplex()},
        {"equalities": ([[1, 0]], [2]), "constraint": tm.Ball()},
    ],
)
def test_an_empty_set_is_named(sets):
    with pytest.raises(ValueError, match=r"feasible set is empty.*equality 0"):
        tm.solve(lambda z: z, double(0, 0), **sets)


@pytest.mark.parametrize(("cost", "mass"), [(1e-6, 1e4), (1e8, 1.0)])
def test_a_transport_problem_in_float32_and_any_units(cost, mass):
    prices, supplies = torch.rand(5, 6), torch.tensor([3.0, 5, 2, 4, 4] + [3] * 6)
    sums = torch.cat([torch.eye(5).repeat_interleave(6, 1), torch.eye(6).repeat(1, 5)])
    sets = {"constraint": tm.Box(0), "equalities": (sums, mass * supplies)}
    found = tm.solve(lambda z: cost * prices, 0 * prices, **sets)
    least = linprog(prices.flatten().numpy(), A_eq=sums.numpy(), b_eq=supplies.numpy()).fun
    assert found.converged and (prices * found.point).sum() / mass == pytest.approx(least, rel=1e-4)


def test_a_set_that_is_not_empty_is_not_called_so():
    found = tm.solve(lambda z: z.exp(), double(0, 0), equalities=([[1, 1]], [9]), max_steps=0)
    assert found.status == "max_steps"


@pytest.mark.parametrize(
    ("match", "given"),
    [
        ("not a pair", torch.ones(2, 2)),
        (r"\(1, 3\).*each for the 2 variables", (torch.ones(1, 3), torch.ones(1))),
        (r"b of shape \(2,\)", (torch.ones(1, 2), torch.ones(2))),
        ("NaN", (torch.ones(1, 2), [torch.nan])),
    ],
)
def test_bad_linear_constraints(match, given):
    with pytest.raises((TypeError, ValueError), match=match):
        tm.solve(lambda z: z, torch.zeros(2), equalities=given)


def test_braess_paradox_beside_another_trip_and_an_empty_one():
    slopes = torch.block_diag(double([11, 0, 10], [0, 11, 10], [10, 10, 21]), torch.eye(4))
    fixed = double(50, 50, 10, 0, 1, 5, 5)
    trips = tm.Simplex([6, 3, 0], sizes=[3, 2, 2])
    found = tm.solve(lambda flow: slopes @ flow + fixed, 0 * fixed, constraint=trips)
    close(found.point, double(2, 2, 2, 2, 1, 0, 0))


@pytest.mark.parametrize("sizes", [3, [1, 4, 2, 2]])
def test_a_product_of_simplices_is_its_factors_side_by_side(sizes):
    point, rows = torch.randn(9, dtype=torch.float64), torch.randn(2, 9, dtype=torch.float64)
    parts, one = point.split(sizes), tm.Simplex()
    totals = torch.rand(len(parts), dtype=torch.float64) + 0.5
    product = tm.Simplex(totals, sizes=sizes)
    close(product(point), torch.cat([t * one(x / t) for x, t in zip(parts, totals, strict=True)]))
    close(product.derivative(point, rows), rows @ torch.func.jacrev(product)(point))
    close(product.support(point), totals @ torch.stack([x.max() for x in parts]))


def test_a_product_of_simplices_is_saved_with_an_optimiser(tmp_path):
    def optimizer(constraint):
        groups = tm.players(*(torch.zeros(3, requires_grad=True) for _ in range(2)))
        groups[0]["constraint"] = constraint
        return tm.GDA(groups, lr=0.1)

    torch.save(optimizer(tm.Simplex([2, 4], sizes=[1, 2])).state_dict(), tmp_path / "state")
    loaded = optimizer(None)
    loaded.load_state_dict(torch.load(tmp_path / "state", weights_only=True))
    assert loaded.param_groups[0]["constraint"](torch.zeros(3)).tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    ("match", "use"),
    [
        ("Simplex is empty", lambda: tm.Simplex(-1)),
        ("a size in Simplex is 0", lambda: tm.Simplex(sizes=[0, 2])),
        ("do not add up to the group's 3", lambda: tm.Simplex(sizes=2)(torch.zeros(3))),
        ("2 totals for 1 run", lambda: tm.Simplex([1, 2])(torch.zeros(3))),
        ("broadcast together", lambda: tm.Box(torch.zeros(2), torch.ones(3))),
        ("plain Simplex", lambda: tm.fictitious_play(torch.eye(2), 1, sets=tm.Simplex(2))),
        (
            "plain Simplex",
            lambda: tm.solve(
                torch.sin,
                torch.ones(2),
                constraint=tm.Simplex(2),
                method="MirrorProx",
                lr=1,
                geometry="entropy",
            ),
        ),
    ],
)
def test_bad_sets(match, use):
    with pytest.raises(ValueError, match=match):
        use()


@pytest.mark.parametrize("seed", range(4))
def test_a_free_variable_written_as_a_difference_does_not_drift(seed):
    cost, matrix, levels = sparse_program(30, 60, seed)
    cost[0] = 0
    matrix, cost = torch.cat([matrix, -matrix[:, :1]], 1), torch.cat([cost, cost[:1]])
    found = tm.solve(lambda z: cost, 0 * cost, constraint=tm.Box(0), equalities=(matrix, levels))
    assert found.converged and found.point.max() < 1e4
    close(matrix @ found.point, levels, 1e-8)
    best = linprog(cost.numpy(), A_eq=matrix.numpy(), b_eq=levels.numpy()).fun
    assert float(cost @ found.point) == pytest.approx(best, 1e-8)


@pytest.mark.parametrize("level", [1, -1])
@pytest.mark.slow
def test_no_phase_goes_on_after_the_time_limit(level, monkeypatch):
    """Time passes only by work. With a level of -1 the set is empty, which is checked."""
    work = 0

    def counted(function):
        def call(*args, **kwargs):
            nonlocal work
            work += 1
            return function(*args, **kwargs)

        return call

    # Each evaluation makes a Derivatives, even in the phases that do not call the user's field.
    monkeypatch.setattr(Derivatives, "__init__", counted(Derivatives.__init__))
    monkeypatch.setattr(torch.autograd, "grad", counted(torch.autograd.grad))
    monkeypatch.setattr(time, "monotonic", lambda: work)

    def work_within(limit):
        before, shift = work, torch.ones(3, requires_grad=True)
        options = {"constraint": tm.Box(0), "equalities": ([1, 1, 1], level), "time_limit": limit}
        with contextlib.suppress(ValueError, RuntimeError):
            tm.solve(lambda z: z**3 + z - shift, torch.zeros(3), differentiable=True, **options)
        return work - before

    whole = work_within(10**8)
    for limit in range(whole - 4, 4, -max(whole // 12, 1)):
        assert limit <= work_within(limit) <= limit + 3


@pytest.mark.parametrize("rows", [slice(None), 1])
def test_an_infinite_limit_binds_nothing(rows):
    limits = torch.tensor([[1.0, 1.0], [torch.inf, 1.0], [torch.inf, torch.inf]])[rows]
    target, limits = torch.full_like(limits, 2.0).requires_grad_(), limits.requires_grad_()
    options = {"batch": limits.dim() == 2, "differentiable": True}
    stated = torch.eye(2), limits
    found = tm.solve(lambda z: z - target, 0 * target.detach(), inequalities=stated, **options)
    found.point.sum().backward()
    close(found.point, limits.clamp(max=2), 1e-4)
    close((target.grad, limits.grad), (limits.isinf().float(), limits.isfinite().float()), 1e-4)
    close(found.inequality_multipliers, limits.isfinite().float(), 1e-4)
