"""A batch gives each problem what it would get alone."""

import math
import time

import pytest
import torch
from games import close
from torch.autograd import gradcheck
from torch.utils.checkpoint import checkpoint

import torch_minmax as tm
from benchmarks.layers import entropic_games, quadratic_programs, solve_programs

COUNT, DOUBLE = 5, torch.float64
ZEROS = torch.zeros(COUNT, 4, dtype=DOUBLE)
LOW = ZEROS.new_tensor([[0, 0, -math.inf, -1]]).repeat(COUNT, 1)
HIGH = ZEROS.new_tensor([[0.2, math.inf, 0.1, 1]]).repeat(COUNT, 1)
LOW[1, 0], HIGH[2, 1], HIGH[3] = -math.inf, 0, math.inf  # they differ in which bounds exist
TOTALS = ZEROS.new_tensor([[1, 2], [0.5, 0], [3, 1], [1, 1], [2, 0.1]])
SETS = {
    "free": (None, lambda _: None),
    "box": (tm.Box(-0.2, 0.3), lambda _: tm.Box(-0.2, 0.3)),
    "boxes": (tm.Box(LOW, HIGH), lambda i: tm.Box(LOW[i], HIGH[i])),
    "ball": (tm.Ball(0.8), lambda _: tm.Ball(0.8)),
    "simplex": (tm.Simplex(), lambda _: tm.Simplex()),
    "totals": (tm.Simplex(TOTALS[:, 0]), lambda i: tm.Simplex(TOTALS[i, 0])),
    "shared runs": (tm.Simplex([1, 2], sizes=2), lambda _: tm.Simplex([1, 2], sizes=2)),
    "runs": (tm.Simplex(TOTALS, sizes=[1, 3]), lambda i: tm.Simplex(TOTALS[i], sizes=[1, 3])),
    "custom": (torch.relu, lambda _: torch.relu),
}


def leaf(*shape):
    return torch.randn(shape, dtype=DOUBLE, requires_grad=True)


def cubic_field(turn, target):
    return lambda z: z + z**3 + ((turn - turn.mT) @ z[..., None])[..., 0] - target


@pytest.fixture
def stragglers(monkeypatch):
    """The problems that were solved alone."""
    from torch_minmax.solving.statement import Statement

    seen, one = [], Statement.one
    monkeypatch.setattr(Statement, "one", lambda self, i: seen.append(i) or one(self, i))
    return seen


@pytest.mark.parametrize("way", ["dense", "matrix-free", "interior", "alone"])
@pytest.mark.parametrize("name", SETS)
def test_points_and_gradients_equal_those_of_each_problem_alone(name, way, monkeypatch, stragglers):
    from torch_minmax.solving import automatic

    (whole, each), turn, target = SETS[name], leaf(COUNT, 4, 4), leaf(COUNT, 4)
    options = {"differentiable": True, "dense_limit": 0 if way == "matrix-free" else None}
    alone = [
        tm.solve(cubic_field(turn[i], target[i]), ZEROS[i], constraint=each(i), **options).point
        for i in range(COUNT)
    ]
    if way == "interior":
        monkeypatch.setattr(automatic, "_is_skew", lambda problem, _: problem.unsolved)
    elif way == "alone":
        stages = automatic.stages
        only = lambda run: [] if run.problem.batch else stages(run)  # noqa: E731
        monkeypatch.setattr(automatic, "stages", only)
    found = tm.solve(cubic_field(turn, target), ZEROS, constraint=whole, batch=True, **options)
    assert found.status == ["converged"] * COUNT and (found.residual < 1e-10).all()
    assert way == "matrix-free" or bool(stragglers) == (way == "alone")
    ends = [
        (x, *torch.autograd.grad((x + 1).sin().sum(), (turn, target)))
        for x in (found.point, torch.stack(alone))
    ]
    close(*ends, 1e-6)


@pytest.mark.parametrize("shared", [(), (COUNT,)])
def test_gradients_of_quadratic_programs_and_their_multipliers(shared):
    def solved(target, a, b, g, h):
        options = {"equalities": (a, b), "inequalities": (g, h), "differentiable": True}
        found = tm.solve(lambda z: z - target, ZEROS, batch=True, **options)
        return found.point, found.equality_multipliers, found.inequality_multipliers

    inputs = leaf(COUNT, 4), leaf(1, 4), leaf(COUNT, 1), leaf(*shared, 2, 4), leaf(*shared, 2)
    assert gradcheck(solved, inputs, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
def test_quadratic_programs_meet_their_optimality_conditions(dtype, stragglers):
    Q, p, G, h = programs = quadratic_programs(64, 10, dtype)
    found = solve_programs(*programs)
    z, prices = found.point[..., None], found.inequality_multipliers[..., None]
    slack, bound = h[..., None] - G @ z, 1e-3 if dtype == torch.float32 else 1e-11
    assert found.converged.all() and not stragglers and found.steps < 30
    assert (Q @ z + p[..., None] + G.mT @ prices).abs().max() < bound
    assert slack.minimum(prices).abs().max() < bound


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
@pytest.mark.parametrize("temperature", [1, 0.1, 0.01])
def test_each_player_of_an_entropic_game_gives_the_logit_response(temperature, dtype, stragglers):
    payoffs = torch.randn(64, 10, 10, dtype=dtype, requires_grad=True)
    found = entropic_games(payoffs, temperature)
    x, y = (each.double() for each in found.point)
    bound = 1e-3 if dtype == torch.float32 else 1e-9
    assert found.converged.all() and len(stragglers) < 3
    close(x, (-(payoffs.double() @ y[..., None])[..., 0] / temperature).softmax(1), bound)
    close(y, ((x[:, None] @ payoffs.double())[:, 0] / temperature).softmax(1), bound)
    x[:, 0].sum().backward()
    assert payoffs.grad.isfinite().all() and payoffs.grad.any()


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
def test_transport_plans_with_vanishing_entries_have_their_gradients(dtype):
    cost, weights = torch.rand(32, 9, dtype=dtype, requires_grad=True), torch.randn(9, dtype=DOUBLE)
    eye, ones = torch.eye(3, dtype=DOUBLE), torch.ones(1, 3, dtype=DOUBLE)
    sums = torch.cat([torch.kron(eye, ones), torch.kron(ones, eye)])
    options = {"constraint": tm.Box(0), "equalities": (sums, [1] * 6), "differentiable": True}
    found = tm.solve(lambda z: cost + z.log() / 100, 0 * cost + 1 / 3, batch=True, **options)
    (found.point.double() @ weights).sum().backward()
    # The Hessian's inverse, with a floor and a row fewer so that this formula does not lose it all.
    inverse = torch.diag_embed(100 * found.point.detach().double().clamp(min=1e-7))
    held = sums[1:].T @ (sums[1:] @ inverse @ sums[1:].T).inverse() @ sums[1:]
    close(cost.grad, (inverse @ held @ inverse - inverse) @ weights, 1e-3)


def test_problems_in_very_different_units_are_each_solved_to_their_own_rounding():
    units = 10 ** torch.linspace(-9, 9, COUNT, dtype=DOUBLE)[:, None]
    found = tm.solve(lambda z: (z / units) ** 3 + z / units - 2, ZEROS, batch=True)
    close(found.point / units, ZEROS + 1, 1e-14)


@pytest.mark.parametrize("dense_limit", [0, None])
def test_a_hard_problem_spoils_no_other(dense_limit):
    # A root, none, NaN, a double root, a local minimum of the residual on the way, and a root.
    a = torch.tensor([0, 0, 0, 0, 1, 0.0], dtype=DOUBLE)[:, None]
    c = torch.tensor([-4, 1, math.nan, 0, 2, -9], dtype=DOUBLE)[:, None].requires_grad_()
    field = lambda z: a * (z**3 - 2 * z) + (1 - a) * z**2 + c  # noqa: E731
    options = {"differentiable": True, "dense_limit": dense_limit, "max_steps": 300}
    found = tm.solve(field, torch.ones_like(a), batch=True, **options)
    assert found.status[2] == "non_finite" and found.residual[1] >= 1
    assert found.converged.tolist()[:4] == [True, False, False, True]
    assert dense_limit == 0 or found.point[4].item() == pytest.approx(-1.7692923542386314)
    (only_good,) = torch.autograd.grad(found.point[[0, 5]].sum(), c, retain_graph=True)
    with pytest.warns(tm.GameWarning, match="3 of 6 problems get a gradient of 0"):
        found.point[[0, 1, 2, 3, 5]].sum().backward()
    for gradient in (only_good, c.grad):
        close(gradient[:, 0], a.new_tensor([-1 / 4, 0, 0, 0, 0, -1 / 6]))


def _embedded(weight, data):
    """The weight meets the data before ``solve`` is called."""
    target = torch.nn.functional.layer_norm(data @ weight, [4], weight[0]).tanh()
    return lambda z: z + z**3 - target


ODD = {  # a field given its weight and data, and the first problem's data and start
    "NaN data": (lambda w, d: lambda z: z - (z @ w / 9 + d * w[0]).tanh(), math.nan, 1),
    "infinite data": (_embedded, math.inf, 1),
    "overflow": (lambda w, d: lambda z: z - (d * w[0]).exp(), 1e4, 1),
    "division by 0": (lambda w, d: lambda z: z - w[0] / d, 0, 1),
    "solved, with an infinite slope": (lambda w, d: lambda z: z - (w[0] * d).sqrt(), 0, 1),
    "NaN start": (lambda w, d: lambda z: z - d @ w, 1, math.nan),
    "outside the domain": (lambda w, d: lambda z: w[0] * z.log() - d, 1, -1),
    "no solution": (lambda w, d: lambda z: w[0] * z.sqrt() - d, -1, 1),
    "singular": (lambda w, d: lambda z: d * (z + z @ w / 9 - w[0]), 0, 1),
    "huge": (lambda w, d: lambda z: d * (z + z @ w / 9 - w[0]), 1e100, 1),
}


@pytest.mark.parametrize("dense_limit", [0, None])
@pytest.mark.parametrize("name", ODD)
def test_an_odd_problem_that_is_left_out_is_as_good_as_absent(name, dense_limit):
    weight = (1 + torch.rand(4, 4, dtype=DOUBLE)).requires_grad_()
    data, start = 1 + torch.rand_like(ZEROS), ZEROS + 1
    field, data[0], start[0] = ODD[name]
    options = {"batch": True, "differentiable": True, "dense_limit": dense_limit, "max_steps": 30}
    whole = tm.solve(field(weight, data), start, **options)
    others = tm.solve(field(weight, data[1:]), start[1:], **options)
    assert whole.converged[1:].all() and (name != "NaN start" or whole.status[0] == "non_finite")
    ends = [
        (x, *torch.autograd.grad(x.sin().sum(), weight)) for x in (whole.point[1:], others.point)
    ]
    close(*ends, 1e-8)


def test_a_nan_loss_stops_no_other_problem_of_a_named_method():
    weight, data = leaf(4), ZEROS + 2
    data[0] = math.nan
    value = lambda x, y: ((x - weight * data) ** 2 - y**2).sum(1)  # noqa: E731
    options = {"method": "GDA", "lr": 0.4, "differentiable": True}
    found = tm.solve(value, (ZEROS, ZEROS), batch=True, **options)
    assert found.status == ["non_finite"] + ["converged"] * 4
    found.point[0][1:].sum().backward()
    close(weight.grad, ZEROS[0] + 8)


@pytest.mark.parametrize("cause", ["checkpoint", "another loss"])
def test_a_nan_that_cannot_be_taken_out_is_kept_and_announced(cause):
    weight, data = leaf(4), ZEROS + 1
    data[0] = math.nan
    if cause == "checkpoint":
        target, more = checkpoint(torch.mul, weight, data, use_reentrant=False), 0
    else:
        target = weight * data
        more = target.sum()
    found = tm.solve(lambda z: z - target, ZEROS, batch=True, differentiable=True)
    with pytest.warns(tm.GameWarning, match="NaN"):
        (found.point[1:].sum() + more).backward()
    assert weight.grad.isnan().all()


def test_a_random_problem_fails_alone():
    noise = ZEROS.new_tensor([[0], [1], [0], [0], [0]])
    field = lambda z: z - 1 - noise * (torch.rand_like(z) < 0.03)  # noqa: E731
    with pytest.warns(tm.GameWarning, match="random"):
        found = tm.solve(field, ZEROS, batch=True, tol=1e-9)
    assert found.status == ["converged", "stalled", "converged", "converged", "converged"]


def test_an_infeasible_problem_has_a_status_of_its_own():
    levels = ZEROS.new_tensor([[1], [-1], [2], [math.nan], [4]])
    options = {"constraint": tm.Box(0), "equalities": ([1, 1, 1, 1], levels)}
    found = tm.solve(lambda z: z, ZEROS, batch=True, **options)
    assert found.status == ["converged", "infeasible", "converged", "non_finite", "converged"]
    close(found.point[::2], (ZEROS + levels / 4)[::2])


def test_an_overflow_in_one_incoming_gradient_stays_in_its_problem():
    target, incoming = leaf(COUNT, 4), ZEROS + 1
    incoming[1, 0] = math.inf
    found = tm.solve(lambda z: 2 * z - target, ZEROS, batch=True, differentiable=True)
    found.point.backward(incoming)
    assert target.grad[1].isnan().all() and (target.grad[[0, 2, 3, 4]] == 0.5).all()


def test_the_work_does_not_grow_with_the_batch():
    programs = quadratic_programs(4, 10, DOUBLE)
    few, many = (solve_programs(*(torch.cat([x] * n) for x in programs)) for n in (2, 200))
    assert many.steps <= few.steps + 1 and many.hvps <= few.hvps + 4


@pytest.mark.parametrize("options", [{"method": "ExtraGradient", "lr": 0.3}, {"method": "Perseus"}])
def test_a_named_method_with_a_loss_for_each_problem(options):
    a, b = torch.randn(2, COUNT, 4, dtype=DOUBLE)
    value = lambda x, y: ((x - a) ** 2 / 2 + (x - a) * (y - b) - (y - b) ** 2 / 2).sum(1)  # noqa: E731
    found = tm.solve(value, (ZEROS, ZEROS), batch=True, tol=1e-9, **options)
    assert found.converged.all()
    close(found.point, (a, b), 1e-8)


def test_a_callback_and_the_limits_keep_what_was_solved():
    levels, seen = ZEROS.new_tensor([[0], [1], [1]]), []
    field, start = lambda z: z**2 + levels, 0 * levels + levels

    def stop(found):
        seen.append(found.status)
        return len(seen) == 40

    def slow(_):
        time.sleep(0.01)

    for status, options in {
        "stopped": {"callback": stop},
        "time_limit": {"callback": slow, "time_limit": 0.5},
        "max_steps": {"max_steps": 3},
    }.items():
        assert tm.solve(field, start, batch=True, **options).status == ["converged", status, status]
    assert len(seen) == 40 and seen[0] == ["converged", "running", "running"]


@pytest.mark.parametrize(
    ("match", "arguments"),
    [
        ("field must depend", {"field": lambda z: z - z.mean(0) / 2 - 1}),
        ("field must depend", {"field": lambda z: z + z.roll(1, 0) / 1e3 - 1}),
        ("projection must depend", {"constraint": lambda z: z / z.norm().clamp(min=1)}),
        ("same first dimension", {"start": ZEROS[0, 0]}),
        ("same first dimension", {"start": (ZEROS, ZEROS[1:])}),
        ("NaN", {"start": ZEROS + math.nan}),
        ("3 totals for 5 problems", {"constraint": tm.Simplex([1, 2, 3])}),
        ("first dimension", {"equalities": (torch.ones(2, 1, 4), [1])}),
        ("for the 4 variables", {"equalities": (torch.ones(1, 20), [1])}),
    ],
)
def test_bad_batches(match, arguments):
    with pytest.raises(ValueError, match=match):
        tm.solve(**{"field": lambda z: z - 1, "start": ZEROS, "batch": True, **arguments})
