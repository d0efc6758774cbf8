"""Newton-type steps against their algorithm boxes, with subproblems solved by SciPy."""

import math
import warnings
from functools import partial

import pytest
import torch
from games import STRONG, Polynomial, TinyGan, close, flat, leaf
from scipy.optimize import root
from torch.autograd.functional import jacobian

import torch_minmax as tm
from torch_minmax.problems import CubicBilinear

solvers = pytest.mark.parametrize("dense_limit", [0, 64], ids=["krylov", "dense"])
orders = pytest.mark.parametrize("order", [1, 2, 3])


def model_step(field, centre, order, regulariser):
    """The zero of the Taylor model plus ``regulariser(d)``."""
    value, matrix = field(centre).detach(), jacobian(field, centre)
    curvature = torch.zeros(len(value), *matrix.shape, dtype=torch.float64)
    if order == 3:
        curvature = jacobian(
            lambda z: jacobian(field, z, create_graph=True), centre, vectorize=True
        )

    def equation(d):
        d = torch.from_numpy(d)
        return (sum([value, matrix @ d, curvature @ d @ d / 2][:order]) + regulariser(d)).numpy()

    found = root(equation, -0.1 * value.numpy(), tol=1e-13)
    assert abs(found.fun).max() < 1e-11
    return torch.from_numpy(found.x)


def power(weight, order):
    return lambda d: weight * d.norm() ** (order - 1) * d


def power_by_player(weight, order):
    return lambda d: torch.cat([power(weight, order)(part) for part in d.chunk(2)])


def algorithm_3(field, z, gamma, modulus, rho, alpha):
    """The next iterate of CRN-SPP, how often γ shrank, and whether the step was the short one."""
    d, shrunk = model_step(field, z, 2, power_by_player(gamma, 2)), 0
    while gamma * sum(part.norm() for part in d.chunk(2)) > modulus:
        gamma, shrunk = rho * gamma, shrunk + 1
        d = model_step(field, z, 2, power_by_player(gamma, 2))
    short = bool(field(z + alpha * d).norm() < field(z + d).norm())
    return z + (alpha if short else 1) * d, shrunk, short


class Saturating:
    """A strongly monotone field that flattens, so that Newton's step overshoots from afar."""

    modulus, start = 0.05, Polynomial.start

    def value(self, x, y):
        own = [(z.cosh().log() + self.modulus * z**2 / 2).sum() for z in (x, y)]
        return own[0] - own[1]

    def field(self, z):
        return z.tanh() + self.modulus * z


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
def test_mirror_prox_caps_gamma_as_algorithm_2_does(dense_limit):
    game, lipschitz, cap = Polynomial(2, modulus=1.0), 2.0, 4**1.5 / 2.0
    z, capped = game.solution + 0.1, []
    groups, closure, position = game.start(z)
    opt = tm.HigherOrderMirrorProx(groups, 2, lipschitz, horizon=4, dense_limit=dense_limit)
    for _ in range(12):
        gamma, d = cap, model_step(game.field, z, 2, lambda d: d / cap)
        capped.append(bool(cap < 1 / (8 * lipschitz * d.norm())))
        if not capped[-1]:
            d = model_step(game.field, z, 2, power(12 * lipschitz, 2))
            gamma = float(1 / (12 * lipschitz * d.norm()))
        z = z - gamma * game.field(z + d)
        opt.step(closure)
        assert opt.stats["step_size"] == pytest.approx(gamma)
        close(position(), z, 1e-7)
    assert capped[-1] and not capped[0]


@pytest.mark.parametrize("order", [2, 3])
def test_perseus_reports_condition_7_under_constraints(order):
    game, p, v, side = Polynomial(order), order, torch.full((6,), 0.2, dtype=torch.float64), 0.3
    lipschitz, verdicts = 1.0, set()
    matrix = jacobian(game.field, v)
    curvature = jacobian(lambda z: jacobian(game.field, z, create_graph=True), v)
    for tolerance in (1.0, 0.3, 0.1, 1e-2, 1e-4, 1e-8):
        groups, closure, position = game.start(v, tm.Box(-side, side))
        opt = tm.Perseus(groups, p, lipschitz, subproblem_tol=tolerance)
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always", tm.SubproblemWarning)
            opt.step(closure)
        x, d = position(), position() - v
        model = sum([game.field(v), matrix @ d, curvature @ d @ d / 2][:p])
        model += power(5 * lipschitz / math.factorial(p - 1), p)(d)
        supremum = model @ x + side * model.abs().sum()
        holds = bool(supremum <= lipschitz / math.factorial(p) * d.norm() ** (p + 1))
        assert opt.stats["subproblem_solved"] == holds == (not warned)
        verdicts.add(holds)
    assert verdicts == {True, False}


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


@pytest.mark.parametrize("modulus", [Saturating.modulus, None])
def test_cubic_newton_takes_the_short_step_where_the_full_one_overshoots(modulus):
    game, z = Saturating(), torch.tensor([1.5, -1.7], dtype=torch.float64)
    expected, _, short = algorithm_3(game.field, z, 1e-3, game.modulus, 0.25, 0.4)
    groups, closure, position = game.start(z)
    tm.CubicNewton(groups, gamma=1e-3, modulus=modulus, short_step=0.4).step(closure)
    assert short
    close(position(), expected, 1e-7)


def test_cubic_newton_shrinks_gamma_as_often_as_the_box_asks():
    game, z = Polynomial(2, modulus=0.5), torch.ones(6, dtype=torch.float64)
    expected, shrunk, _ = algorithm_3(game.field, z, 8.0, 0.5, 0.9, 0.25)
    groups, closure, position = game.start(z)
    tm.CubicNewton(groups, 8.0, modulus=0.5, shrink=0.9).step(closure)
    assert shrunk > 32
    close(position(), expected, 1e-7)


def test_cubic_newton_reports_a_gamma_that_any_monotone_game_would_have_passed():
    x, y = leaf(1.0), leaf(1.0)
    opt = tm.CubicNewton(tm.players(x, y), modulus=0.01)
    with pytest.warns(tm.SubproblemWarning):
        opt.step(lambda: (x @ y, (1 + 0 * x) @ y))  # J is nilpotent: γ ‖d‖ falls only as γ^(1/4)
    assert not opt.stats["subproblem_solved"]


@pytest.mark.parametrize(
    ("second", "radius", "shrinks", "short"),
    [(0.8, 1e-3, False, True), (50.0, 1e-5, True, True), (1e3, 1e-7, True, True)],
)
def test_the_hybrid_hands_algorithm_3_its_gamma_rho_and_alpha(second, radius, shrinks, short):
    """The radius is understated, so that the Newton phase begins where ρ and α matter."""
    game, z = Saturating(), torch.tensor([1.5, -1.7], dtype=torch.float64)
    first, mu = 1 + game.modulus, game.modulus
    gamma = second * mu**2 / (2 * first**2)
    expected, shrunk, was_short = algorithm_3(game.field, z, gamma, mu, 0.6, 0.4)
    assert (shrunk > 0, was_short) == (shrinks, short)
    groups, closure, position = game.start(z)
    constants = {"modulus": mu, "radius": radius, "field_lipschitz": first}
    opt = tm.HybridNewton(groups, 2, second, **constants, shrink=0.6, short_step=0.4)
    opt.step(closure)
    assert opt.stats["newton_phase"]
    close(position(), expected, 1e-7)


def regularised(game, start, tol, radius):
    """The field of Algorithm 5's ``g_μ``."""
    return lambda z: game.field(z) + tol / (4 * radius) * (z - start)


@pytest.mark.parametrize("p", [2, 3])
def test_algorithm_5_runs_on_g_mu_from_its_first_step_to_its_closing_one(p):
    game, tol, radius = Polynomial(p, modulus=1.0), 0.5, 1.0
    start = game.solution + radius / math.sqrt(6)
    field = regularised(game, start, tol, radius)
    groups, closure, position = game.start(start)
    opt = tm.GradientNormNewton(
        groups, p, 1.0, tol=tol, radius=radius, field_lipschitz=4.0, jacobian_lipschitz=1.0
    )
    z = start
    while game.field(z).norm() > tol:
        opt.step(closure)
        gamma = opt.stats["step_size"]
        z = z - gamma * field(z + model_step(field, z, p, lambda d, gamma=gamma: d / gamma))
        close(position(), z, 1e-7)
    opt.step(closure)
    assert opt.stats["finished"]
    constant = math.sqrt(2) * p * game.lipschitz
    weight = (p + 1) * constant * math.sqrt(2) ** (p - 1) / math.factorial(p + 1)
    close(position(), z + model_step(field, z, p, power_by_player(weight, p)), 1e-7)


def test_algorithm_5_hands_algorithm_3_g_mu_with_rho_and_alpha():
    game, start = Saturating(), torch.tensor([1.5, -1.7], dtype=torch.float64)
    tol, radius, first, second, mu = 2e-8, 1e-7, 1.05, 1e3, 0.05  # Newton's phase from the start
    field, gamma = regularised(game, start, tol, radius), second * mu**2 / (2 * (first + mu) ** 2)
    groups, closure, position = game.start(start)
    constants = {"tol": tol, "radius": radius, "field_lipschitz": first}
    opt = tm.GradientNormNewton(groups, 2, second, **constants, shrink=0.6, short_step=0.4)
    z, shrunk, short = algorithm_3(field, start, gamma, mu, 0.6, 0.4)
    assert shrunk and short
    for expected in (z, algorithm_3(field, z, gamma, mu, 0.6, 0.4)[0]):
        opt.step(closure)
        close(position(), expected, 1e-7)


def test_a_closing_step_that_would_leave_the_tolerance_is_dropped():
    game, start = Saturating(), torch.tensor([1.5, -1.5], dtype=torch.float64)
    tol = 1.01 * float(game.field(start).norm())
    groups, closure, position = game.start(start)
    opt = tm.GradientNormNewton(groups, 2, 1e-6, tol=tol, radius=100.0, field_lipschitz=1.05)
    opt.step(closure)  # with too small a lipschitz, so the step overshoots
    assert opt.stats["finished"]
    assert torch.equal(position(), start)


HYBRID = partial(tm.HybridNewton, order=2, lipschitz=1e3, field_lipschitz=1.05)
GRADIENT_NORM = partial(tm.GradientNormNewton, order=2, lipschitz=1e3, field_lipschitz=1.05)


@pytest.mark.parametrize(
    ("make", "newer"),
    [
        (partial(HYBRID, modulus=0.05, radius=1e-7), {"shrink": 0.6, "short_step": 0.4}),
        (partial(GRADIENT_NORM, tol=2e-8, radius=1e-7), {"shrink": 0.6, "short_step": 0.4}),
        (partial(tm.HigherOrderMirrorProx, order=2, lipschitz=100.0), {"horizon": 1}),
    ],
)
def test_a_state_dict_without_a_setting_goes_on_as_it_was_saved(make, newer):
    ends = []
    for settings, load in (({}, False), (newer, True), (newer, False)):
        groups, closure, position = Saturating().start(torch.tensor([1.5, -1.7]).double())
        opt, saved = make(groups, **settings), make(groups).state_dict()
        for group in saved["param_groups"]:
            for name in newer:
                group.pop(name, None)
        if load:
            opt.load_state_dict(saved)
        opt.step(closure)
        ends.append(position())
    assert torch.equal(ends[0], ends[1])
    assert not torch.equal(ends[0], ends[2])


@pytest.mark.parametrize(
    ("match", "make"),
    [
        ("shrink is 1", partial(HYBRID, **STRONG, shrink=1)),
        ("short_step is 0", partial(GRADIENT_NORM, tol=1, radius=1, short_step=0)),
        ("horizon is 0", partial(tm.HigherOrderMirrorProx, order=2, lipschitz=1, horizon=0)),
        ("order 2 with", partial(tm.HigherOrderMirrorProx, order=3, lipschitz=1, horizon=9)),
        ("order 2 with", partial(tm.HigherOrderMirrorProx, order=2, horizon=9)),
        ("leave horizon out", partial(HYBRID, **STRONG, horizon=9)),
    ],
)
def test_settings_outside_the_algorithm_boxes_are_refused(match, make):
    with pytest.raises(ValueError, match=match):
        make(tm.players(leaf(1.0), leaf(1.0)))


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
    opt = tm.SecondOrderPerseus(groups, lipschitz=game.rho, max_products=3)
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


def test_perseuss_best_iterate_is_the_best_of_all_so_far():
    """Its score is the step's length, which noise makes rise and fall."""
    x, y, points, lengths = leaf(1.0), leaf(1.0), [], []
    opt = tm.Perseus(tm.players(x, y), order=1, lipschitz=1.0)
    for size in (1.0, 0.1, 3.0, 2.0):
        opt.step(lambda size=size: size * (x + y).sum())
        points.append(flat(x, y))
        lengths.append(size)
        close(torch.cat(opt.iterate("best")), points[lengths.index(min(lengths))])
