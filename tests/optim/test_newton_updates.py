"""Newton-type steps against their algorithm boxes, with subproblems solved by SciPy."""

import math

import pytest
import torch
from games import Polynomial, TinyGan, close, flat, leaf
from scipy.optimize import root
from torch.autograd.functional import jacobian

import torch_minmax as tm
from torch_minmax.problems import CubicBilinear

solvers = pytest.mark.parametrize("dense_limit", [0, 64], ids=["krylov", "dense"])
orders = pytest.mark.parametrize("order", [1, 2, 3])


def model_step(field, centre, order, regulariser):
    """The zero of the Taylor model plus ``regulariser(d)``."""
    value, matrix = field(centre).detach(), jacobian(field, centre)
    bend = torch.zeros(len(value), *matrix.shape, dtype=torch.float64)
    if order == 3:
        bend = jacobian(lambda z: jacobian(field, z, create_graph=True), centre, vectorize=True)

    def equation(d):
        d = torch.from_numpy(d)
        return (sum([value, matrix @ d, bend @ d @ d / 2][:order]) + regulariser(d)).numpy()

    found = root(equation, -0.1 * value.numpy(), tol=1e-13)
    assert abs(found.fun).max() < 1e-11
    return torch.from_numpy(found.x)


def power(weight, order):
    return lambda d: weight * d.norm() ** (order - 1) * d


@solvers
@orders
def test_perseus_and_its_three_outputs(order, dense_limit):
    game, p = Polynomial(order), order
    start, lipschitz = torch.ones(6, dtype=torch.float64), game.lipschitz
    groups, closure, position = game.start(start)
    opt = tm.Perseus(groups, p, lipschitz, dense_limit=dense_limit)
    dual, points, weights, lengths = torch.zeros_like(start), [], [], []
    for _ in range(4):
        before = closure().item(), float(game.field(position()).norm())
        assert (opt.step(closure).item(), opt.stats["field_norm"]) == pytest.approx(before)
        d = model_step(game.field, start + dual, p, power(5 * lipschitz / math.factorial(p - 1), p))
        ratio = opt.stats["step_size"] * lipschitz * d.norm() ** (p - 1) / math.factorial(p)
        assert 1 / (20 * p - 8) - 1e-7 <= ratio <= 1 / (10 * p + 2) + 1e-7
        points.append(start + dual + d)
        weights.append(opt.stats["step_size"])
        lengths.append(d.norm())
        dual -= weights[-1] * game.field(points[-1])
        close(position(), points[-1], 1e-7)
    average = sum(w * x for w, x in zip(weights, points, strict=True)) / sum(weights)
    close(torch.cat(opt.iterate("average")), average, 1e-7)
    close(torch.cat(opt.iterate("best")), points[lengths.index(min(lengths))], 1e-7)


@solvers
@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("zero_sum", [True, False])
def test_perseus_on_networks(zero_sum, order, dense_limit):
    gan = TinyGan(zero_sum)
    z = flat(gan)
    expected = z + model_step(gan.field, z, order, power(50 / math.factorial(order - 1), order))
    tm.Perseus(gan.groups(), order, 10.0, dense_limit=dense_limit).step(gan)
    close(flat(gan), expected, 1e-7)


@solvers
@orders
def test_higher_order_mirror_prox(order, dense_limit):
    game, p, z = Polynomial(order), order, torch.ones(6, dtype=torch.float64)
    groups, closure, position = game.start(z)
    opt = tm.HigherOrderMirrorProx(groups, p, game.lipschitz, dense_limit=dense_limit)
    total, weight = 0, 0
    for _ in range(3):
        opt.step(closure)
        gamma = opt.stats["step_size"]
        d = model_step(game.field, z, p, lambda d, gamma=gamma: d / gamma)
        assert (
            16 - 1e-12 <= math.factorial(p) / (gamma * game.lipschitz * d.norm() ** (p - 1)) <= 32
        )
        total, weight, z = total + gamma * (z + d), weight + gamma, z - gamma * game.field(z + d)
        close(position(), z, 1e-7)
    close(torch.cat(opt.iterate("average")), total / weight, 1e-7)


@solvers
def test_cubic_newton_shrinks_gamma_and_regularises_each_player(dense_limit):
    game, z, gamma = Polynomial(2, modulus=0.5), torch.ones(6, dtype=torch.float64), 8.0
    while True:
        d = model_step(
            game.field, z, 2, lambda d, g=gamma: torch.cat([g * x.norm() * x for x in d.chunk(2)])
        )
        if gamma * sum(x.norm() for x in d.chunk(2)) <= 0.5:
            break
        gamma /= 4
    groups, closure, position = game.start(z)
    tm.CubicNewton(groups, 8.0, modulus=0.5, dense_limit=dense_limit).step(closure)
    assert gamma < 8
    close(position(), min(z + d, z + d / 4, key=lambda x: game.field(x).norm()), 1e-7)


def test_lr_scales_each_groups_step():
    moves = []
    for rates in ((1, 1), (0.5, 0.25)):
        groups, closure, position = Polynomial(2).start(torch.ones(6, dtype=torch.float64))
        groups[1]["lr"] = rates[1]
        tm.SecondOrderPerseus(groups, lr=rates[0]).step(closure)
        moves.append(position() - 1)
    close(moves[1], moves[0] * torch.tensor([0.5] * 3 + [0.25] * 3))


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_second_order_perseus_needs_no_tuning(scale):
    game = CubicBilinear(10)
    groups, x, y = game.saddle.groups()
    opt = tm.SecondOrderPerseus(groups)
    for _ in range(30):
        opt.step(lambda: scale * game.value(x, y))
    close(flat(x, y), torch.cat(game.saddle.solution), 1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("lipschitz", [None, 1.0])
@pytest.mark.parametrize("method", [tm.Perseus, tm.HigherOrderMirrorProx])
def test_stepping_on_at_the_solution_stays_there(method, lipschitz, dtype):
    game = Polynomial(2, modulus=1.0)
    x, y = ((part + 1e-4).to(dtype).requires_grad_() for part in game.solution.chunk(2))
    opt = method(tm.players(x, y), 2, lipschitz)
    for step in range(70):
        opt.step(lambda: game.value(x.double(), y.double()))
        if step > 50:
            close(flat(x, y).double(), game.solution, 100 * torch.finfo(dtype).eps)


def test_an_unsolved_subproblem_is_reported():
    game = CubicBilinear(40)
    groups, x, y = game.saddle.groups()
    opt = tm.SecondOrderPerseus(groups, game.rho, max_products=3)
    with pytest.warns(tm.SubproblemWarning, match="max_products"):
        opt.step(lambda: game.value(x, y))
    assert not opt.stats["subproblem_solved"]


def test_a_large_problem_takes_few_products():
    x, y = (torch.ones(100_000, requires_grad=True) for _ in range(2))
    opt = tm.SecondOrderPerseus(tm.players(x, y))
    for _ in range(12):
        opt.step(lambda: x @ x / 2 + x @ y.roll(1) - y @ y / 2)
        assert opt.stats["hvps"] <= 32
    assert flat(x, y).abs().max() < 1e-6


def test_preconditioning_makes_the_first_step_independent_of_scale():
    moves = []
    for scale in (1.0, 100.0):
        x, y = leaf(1.0), leaf(1.0)
        opt = tm.SecondOrderPerseus(tm.players(x, y), precondition=0.9, max_step_size=1e-3)
        opt.step(lambda x=x, y=y, scale=scale: (scale * x @ x, y @ y))
        moves.append(flat(x, y) - 1)
    close(moves[0], torch.full((2,), -1e-3), 1e-5)
    close(moves[1], moves[0], 1e-5)


def test_edits_to_the_parameters_between_steps_are_kept():
    x, y = leaf(1.0), leaf(1.0)
    opt = tm.SecondOrderPerseus(tm.players(x, y), lipschitz=100.0)
    opt.step(lambda: x @ y)
    with torch.no_grad():
        x += 50
    opt.step(lambda: x @ y)
    assert x.item() == pytest.approx(51, abs=1)
