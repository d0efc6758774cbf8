"""The bounds of Lin and Jordan, Bullins and Lai, and Ostroukhov et al., along runs."""

import math

import pytest
import torch
from games import Polynomial, leaf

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
    groups, closure, position = game.start(game.solution + 1 / math.sqrt(6))
    opt = tm.GradientNormNewton(
        groups, p, 1.0, tol=1e-3, radius=1.0, field_lipschitz=3.0, jacobian_lipschitz=1.0
    )
    for _ in range(400):
        opt.step(closure)
        if opt.stats["finished"]:
            break
    end = position()
    assert game.field(end).norm() < opt.stats["field_norm"] <= 1e-3
    opt.step(closure)
    assert torch.equal(position(), end)
