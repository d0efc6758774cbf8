"""The bounds of Lin and Jordan, Bullins and Lai, and Ostroukhov et al., along runs."""

import math
from functools import partial
from itertools import count as count_from

import pytest
import torch
from games import Polynomial, close, flat, leaf
from torch.autograd.functional import jacobian

import torch_minmax as tm

orders = pytest.mark.parametrize("p", [1, 2, 3])
HALF_SIDE = 0.2  # some of the unconstrained solution lies outside this box
DIAMETER = 2 * HALF_SIDE * math.sqrt(6)
CORNER = torch.full((6,), HALF_SIDE, dtype=torch.float64)


def weighted_regrets(opt, game, closure, steps):
    """For each T, ``a`` and ``m`` with ``Σ λ ⟨F(x), x − u⟩ / Σ λ = a − ⟨m, u⟩``.

    By monotonicity this is at least the gap of the average, and it is what the proofs bound.
    """
    weight, total, inner, mean = 0, 0, 0, 0
    for count in range(1, steps + 1):
        opt.step(closure)
        step_size = opt.stats.get("step_size", 1.0)
        weight += step_size
        point = (weight * torch.cat(opt.iterate("average")) - total) / step_size
        total = total + step_size * point
        inner += step_size * float(game.field(point) @ point)
        mean = mean + step_size * game.field(point)
        yield count, inner / weight, mean / weight


@orders
def test_perseus_equation_18(p):
    game = Polynomial(p)
    assert game.solution.abs().max() > HALF_SIDE
    groups, closure, position = game.start(CORNER, tm.Box(-HALF_SIDE, HALF_SIDE))
    opt = tm.Perseus(groups, p, game.lipschitz)
    constant = 2**p * (5 * p - 2) / math.factorial(p) * game.lipschitz * DIAMETER ** (p + 1)
    for count, inner, mean in weighted_regrets(opt, game, closure, 100 if p == 1 else 25):
        assert inner + HALF_SIDE * mean.abs().sum() <= constant * count ** (-(p + 1) / 2)
        assert position().abs().max() <= HALF_SIDE


@pytest.mark.parametrize("method", [tm.DualExtrapolation, tm.MirrorProx])
def test_first_order_gap_falls_as_one_over_t(method):
    game = Polynomial(1)
    groups, closure, _ = game.start(CORNER, tm.Box(-HALF_SIDE, HALF_SIDE))
    opt = method(groups, lr=1 / game.lipschitz)
    for count, inner, mean in weighted_regrets(opt, game, closure, 100):
        assert inner + HALF_SIDE * mean.abs().sum() <= game.lipschitz * DIAMETER**2 / (2 * count)


def test_entropy_mirror_prox_gap():
    payoff = 2 * torch.rand(20, 30, dtype=torch.float64) - 1
    x, y = leaf(*[1 / 20] * 20), leaf(*[1 / 30] * 30)
    groups = [{**group, "constraint": tm.Simplex()} for group in tm.players(x, y)]
    opt = tm.MirrorProx(groups, lr=1.0, geometry="entropy")
    for count in range(1, 200):
        opt.step(lambda: x @ payoff @ y)
        row, column = opt.iterate("average")
        assert (row @ payoff).max() - (payoff @ column).min() <= math.log(20 * 30) / count


@pytest.mark.parametrize("p", [2, 3])
def test_perseus_theorem_3_5_superlinear_restarts(p):
    game = Polynomial(p, modulus=2.0)
    groups, closure, position = game.start(game.solution + 0.03)
    opt = tm.RestartedPerseus(groups, p, game.lipschitz, restart="last")
    factor = math.sqrt(2**p * (5 * p - 2) / math.factorial(p) * game.lipschitz / game.modulus)
    for _ in range(5):
        before = (position() - game.solution).norm()
        opt.step(closure)
        assert (position() - game.solution).norm() <= factor * before ** ((p + 1) / 2) + 1e-15
    assert (position() - game.solution).norm() < 1e-14


@orders
@pytest.mark.slow
def test_perseus_theorem_3_7_on_a_minty_field_that_is_not_monotone(p):
    """``F(z) = (2 + sin(4 z₁ + 4 z₂)) / 3 · A z`` with ``A`` monotone, so 0 is a Minty point."""
    matrix = torch.tensor([[0.2, 1.0], [-1.0, 0.2]], dtype=torch.float64)

    def field(z):
        return (2 + (4 * z.sum()).sin()) / 3 * (matrix @ z)

    side, start = 0.5, torch.tensor([0.5, -0.4], dtype=torch.float64)
    slope = jacobian(field, start)
    assert torch.linalg.eigvalsh(slope + slope.T)[0] < 0
    # By Leibniz's rule. The factor's k-th derivative has norm at most (4√2)^k / 3 for k > 0.
    factor, diameter = [1, *((4 * math.sqrt(2)) ** k / 3 for k in (1, 2, 3))], 2 * side * 2**0.5
    lipschitz = math.hypot(0.2, 1) * (factor[p] * diameter / 2 + p * factor[p - 1])
    x, y = leaf(start[0]), leaf(start[1])
    groups = [{**group, "constraint": tm.Box(-side, side)} for group in tm.players(x, y)]
    opt = tm.Perseus(groups, p, lipschitz)

    def losses():
        """Each player's loss is the integral of its entry of the field."""
        sine, cosine = (4 * (x + y)).sin() / 16, (4 * (x + y)).cos() / 4
        first = 0.2 * x**2 + 2 * x * y - (0.2 * x + y) * cosine + 0.2 * sine
        second = 0.2 * y**2 - 2 * x * y - (0.2 * y - x) * cosine + 0.2 * sine
        return first.sum() / 3, second.sum() / 3

    constant, dual, squares = (5 * p + 2) * lipschitz * diameter / math.factorial(p), start, []
    for count in range(1, 201 if p == 1 else 41):
        here = float(field(flat(x, y)).norm())
        opt.step(losses)
        assert opt.stats["field_norm"] == pytest.approx(here)
        best = torch.cat(opt.iterate("best"))
        residue = field(best) @ best + side * field(best).abs().sum()
        assert residue <= constant * (4 * start @ start / count) ** (p / 2)
        # The two steps of the proof, which are far tighter than their product.
        point = flat(x, y)
        squares.append(float((point - dual.clamp(-side, side)).square().sum()))
        dual = dual - opt.stats["step_size"] * field(point)
        assert sum(squares) <= 4 * start @ start
        assert residue <= constant * min(squares) ** (p / 2) + 1e-12
    assert best.norm() < start.norm() / 2


def distances_at_restarts(opt, game, closure, position, restarts):
    for _ in range(restarts):
        opt.step(closure)
        while not opt.stats["restarted"]:
            opt.step(closure)
        assert torch.equal(position(), torch.cat(opt.iterate("average")))
        yield float((position() - game.solution).norm())


@orders
def test_perseus_restart_from_the_average_halves_the_squared_distance(p):
    game = Polynomial(p, modulus=2.0)
    groups, closure, position = game.start(game.solution + 1 / math.sqrt(6))
    opt = tm.RestartedPerseus(groups, p, game.lipschitz, restart="average", modulus=2, diameter=1)
    for count, distance in enumerate(distances_at_restarts(opt, game, closure, position, 4), 1):
        assert distance**2 <= 2**-count


def assert_restarts_after(periods, game, make, make_inner):
    """``make`` must give the run of a new inner method for each period, from the last's average."""
    point = game.solution + 1 / math.sqrt(6)
    groups, closure, position = game.start(point)
    opt = make(groups)
    for period in periods:
        groups, inner_closure, _ = game.start(point)
        inner = make_inner(groups)
        for count in range(1, period + 1):
            inner.step(inner_closure)
            opt.step(closure)
            assert opt.stats["restarted"] == (count == period)
        point = torch.cat(inner.iterate("average"))
        close(position(), point)


@orders
def test_perseus_restarts_after_the_inner_count_of_algorithm_2(p):
    game, diameter = Polynomial(p, modulus=2.0), 1.5
    ratio = game.lipschitz * diameter ** (p - 1) / game.modulus
    period = math.ceil((2 ** (p + 1) * (5 * p - 2) / math.factorial(p) * ratio) ** (2 / (p + 1)))
    assert period > 1
    constants = {"order": p, "lipschitz": game.lipschitz}
    restarted = partial(tm.RestartedPerseus, restart="average", modulus=2.0, diameter=diameter)
    assert_restarts_after(
        [period] * 2, game, partial(restarted, **constants), partial(tm.Perseus, **constants)
    )


class Constant:
    """The field that makes Lemma 4.1 tight."""

    lipschitz, solution = 1.0, None
    start = Polynomial.start

    def value(self, x, y):
        return x.sum() - y.sum()

    def field(self, z):
        return torch.ones_like(z)


@orders
@pytest.mark.parametrize("constant", [False, True])
def test_bullins_lai_lemma_4_1_at_every_comparison_point(p, constant):
    game, start = Constant() if constant else Polynomial(p), 5 * CORNER
    groups, closure, _ = game.start(start)
    opt = tm.HigherOrderMirrorProx(groups, p, game.lipschitz)
    radii = torch.logspace(-3, 3, 2000, dtype=torch.float64)
    for count, inner, mean in weighted_regrets(opt, game, closure, 12):
        worst = inner - mean @ start + mean.norm() * radii  # over each sphere about the start
        bound = 16 * game.lipschitz / math.factorial(p) * (radii**2 / 2 / count) ** ((p + 1) / 2)
        assert (worst <= bound).all()


def test_lemma_4_1_is_false_at_the_smallest_gamma_that_the_paper_allows():
    game, start = Constant(), 0 * CORNER
    groups, closure, position = game.start(start)
    opt = tm.MirrorProx(groups, lr=1 / 32)  # order 1, with L = 1
    *_, (count, inner, mean) = weighted_regrets(opt, game, closure, 10)
    regret, bound = inner - mean @ position(), 16 * position().square().sum() / 2 / count
    assert regret / bound == pytest.approx(1.8)


@orders
def test_ostroukhov_halves_the_distance_at_each_restart(p):
    game = Polynomial(p, modulus=2.0)
    groups, closure, position = game.start(game.solution + 1 / math.sqrt(6))
    opt = tm.RestartedMirrorProx(groups, p, game.lipschitz, modulus=2.0, radius=1.0)
    for count, distance in enumerate(distances_at_restarts(opt, game, closure, position, 4), 1):
        assert distance <= 2**-count


@orders
def test_ostroukhov_restarts_as_soon_as_equation_21_promises_half_the_radius(p):
    game, radius = Polynomial(p, modulus=2.0), 4.0

    def period(r):
        bound = 16 * game.lipschitz / math.factorial(p)
        goal = game.modulus * (r / 2) ** 2
        return next(t for t in count_from(1) if bound * (r**2 / (2 * t)) ** ((p + 1) / 2) <= goal)

    periods = [period(radius / 2**i) for i in range(3)]
    assert min(periods) > 1 and (p == 1 or periods[0] > periods[1] > periods[2])
    constants = {"order": p, "lipschitz": game.lipschitz}
    restarted = partial(tm.RestartedMirrorProx, **constants, modulus=2.0, radius=radius)
    assert_restarts_after(periods, game, restarted, partial(tm.HigherOrderMirrorProx, **constants))


@pytest.mark.parametrize("p", [2, 3])
def test_ostroukhov_switches_inside_the_quadratic_phase(p):
    game = Polynomial(p, modulus=1.0)
    groups, closure, position = game.start(game.solution + 1 / math.sqrt(6))
    smoothness = 2 + float(game.coupling.norm())  # within distance 1 of the solution, where L₂ = 1
    opt = tm.HybridNewton(
        groups, p, 1.0, modulus=1.0, radius=1.0, field_lipschitz=smoothness, jacobian_lipschitz=1.0
    )
    restarts, newton_steps = 0, 0
    while newton_steps < 4:
        before = (position() - game.solution).norm()
        opt.step(closure)
        restarts += opt.stats.get("restarted", 0)
        if opt.stats["newton_phase"]:
            newton_steps += 1
            assert before <= 1 / smoothness
            assert (position() - game.solution).norm() <= smoothness * before**2 + 1e-15
    assert restarts == math.ceil(math.log2(smoothness) + 1)


def test_cubic_newton_theorem_2_from_the_edge_of_its_region():
    game = Polynomial(2, modulus=1.0)
    smoothness = 2 + float(game.coupling.norm())
    groups, closure, position = game.start(game.solution + 1 / smoothness / math.sqrt(6))
    opt = tm.CubicNewton(groups, gamma=1 / (2 * smoothness**2), modulus=1.0)
    for _ in range(5):
        before = (position() - game.solution).norm()
        opt.step(closure)
        assert (position() - game.solution).norm() <= smoothness * before**2 + 1e-15


@pytest.mark.parametrize("p", [2, 3])
def test_gradient_norm_minimisation_reaches_its_tolerance_and_stops(p):
    game = Polynomial(p)
    groups, closure, position = game.start(start := game.solution + 1 / math.sqrt(6))
    opt = tm.GradientNormNewton(
        groups, p, 1.0, tol=1e-3, radius=1.0, field_lipschitz=3.0, jacobian_lipschitz=1.0
    )
    for _ in range(400):
        before = position()
        opt.step(closure)
        if opt.stats["finished"]:
            break
    end = position()
    assert max(game.field(end).norm(), opt.stats["field_norm"]) <= 1e-3
    was, now = ((game.field(z) + 1e-3 / 4 * (z - start)).norm() for z in (before, end))
    assert now < was / 10  # the closing step is on g_μ
    opt.step(closure)
    assert torch.equal(position(), end)
