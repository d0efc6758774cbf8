"""The default method and stopping rule, on badly posed problems whose answers are known."""

import math
import time

import pytest
import torch
from games import close
from torch.nn.functional import binary_cross_entropy, dropout, pad

import torch_minmax as tm
from benchmarks.problem_sets import FAMILIES, boundary_value, obstacle
from benchmarks.robustness import copies, error

double = lambda *x: torch.tensor(x, dtype=torch.float64)  # noqa: E731
dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
CASES = {case.name: case for family in FAMILIES.values() for case in family()}
SAMPLE = ["Powell badly scaled 2 ×1", "Powell singular 4 ×100", "Brown almost linear 10 ×1"]
SAMPLE += ["mixed tanh from 100", "Cournot 1000", "Kojima-Shindo 0", "degenerate 8", "obstacle B 8"]
SAMPLE += ["grid 4, demand 5000", "low rank", "entropy 0.001 10", "Klee-Minty 8", "Huber 40"]


@pytest.mark.parametrize("name", SAMPLE)
def test_standard_problems_in_any_units(name):
    for kind, (copy, units) in copies(CASES[name]).items():
        found = tm.solve(copy.field, copy.start, constraint=copy.constraint)
        assert found.converged, kind
        assert error(CASES[name], units * found.point, copy.start.dtype) <= 1, kind


@dtypes
@pytest.mark.parametrize("options", [{}, {"method": "Perseus"}, {"method": "GDA", "lr": 0.2}])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("root", [0.0, 0.7])
def test_the_stopping_rule_has_no_units(root, unit, options, dtype):
    field = lambda z: unit * ((z / unit).exp() - math.exp(root))  # noqa: E731
    found = tm.solve(field, torch.full((2,), unit, dtype=dtype), **options)
    assert found.converged
    close(found.point / unit, 0 * found.point + root, 1e-8 if dtype == torch.float64 else 1e-3)


def test_a_local_minimum_of_the_residual_is_left():
    for case in (CASES["Billups 0"], CASES["trigonometric 10 ×1"]):
        found = tm.solve(case.field, case.start, constraint=case.constraint)
        assert found.converged and error(case, found.point, torch.float64) <= 1


def test_an_explicit_tol_is_an_absolute_residual():
    found = tm.solve(lambda z: 1e-9 * (z - 1), double(0), tol=1e-8)
    assert (found.status, found.steps) == ("converged", 0)
    assert tm.solve(lambda z: 1e12 * (z * z - 2), double(1), tol=1e-8).status == "stalled"


def test_a_small_residual_is_not_taken_for_a_small_error():
    t = torch.arange(1, 601) / 601
    found = tm.solve(boundary_value, t * (t - 1))
    assert found.converged
    close(found.point, 2 / (2 - t) - t - 1, 1e-3)


@dtypes
@pytest.mark.parametrize(
    "field",
    [
        pytest.param(lambda z: 1e-12 * (z * z + 1), id="tiny"),
        pytest.param(lambda z: (z * z).reciprocal(), id="zero at infinity"),
        pytest.param(lambda z: (-z).exp(), id="underflows"),
        pytest.param(lambda z: (z[0] / 3 + z[1] / 7) * z.new_tensor([3, 7]) + 1, id="inconsistent"),
    ],
)
@pytest.mark.slow
def test_no_solution_is_claimed_where_there_is_none(field, dtype):
    assert not tm.solve(field, torch.tensor([30.0, 50.0], dtype=dtype), max_steps=150).converged


def test_a_start_on_a_boundary_where_the_field_is_infinite():
    found = tm.solve(lambda z: z.log() - double(-9, 2), double(0, 0), constraint=tm.Box(0))
    close(found.point.log(), double(-9, 2))


def test_a_field_that_is_computed_to_a_tolerance():
    found = tm.solve(lambda z: z - 1 + 1e-10 * (z - 1 + 1e-200).sign().detach(), double(0))
    assert found.converged and found.point.item() == pytest.approx(1, abs=1e-9)


def test_a_large_variable_or_entry_does_not_excuse_a_small_one():
    units = torch.tensor([1e6, 1e-6])
    found = tm.solve(lambda z: (z / units).exp() - math.e, units * torch.tensor([2, 10]))
    close(found.point / units, torch.ones(2), 1e-6)
    masked, scales = torch.tensor([0, 1, 1e9, 0, 1, 2]), torch.tensor([1e6] * 3 + [1] * 3)
    found = tm.solve(lambda p: scales * (masked + p.log()), scales, constraint=tm.Simplex(sizes=3))
    assert found.converged
    close(found.point, (-masked).view(2, 3).softmax(1).flatten(), 1e-5)


@dtypes
@pytest.mark.parametrize("other", [0.0, 1.0])
def test_a_solution_at_zero_is_not_taken_for_underflow(other, dtype):
    matrix = torch.randn(6, 6, dtype=dtype)
    field = lambda z: torch.cat([matrix @ z[:6], z[6:] - other])  # noqa: E731
    found = tm.solve(field, torch.eye(7, dtype=dtype)[0])
    assert found.converged and found.steps < 30 and found.point[:6].abs().max() < 1e-12


def test_a_tiny_field_is_not_lost_in_a_projection():
    case = CASES["grid 5, demand 1000"]
    found = tm.solve(lambda z: 1e-20 * case.field(z), case.start, constraint=case.constraint)
    assert found.converged and error(case, found.point, torch.float64) <= 1


def test_randomness_is_not_taken_for_rounding():
    assert not tm.solve(lambda z: z * z + 1 + torch.rand(3), torch.ones(3), max_steps=20).converged


@dtypes
@pytest.mark.parametrize("options", [{}, {"tol": 1e-5}, {"method": "GDA", "lr": 1.0}])
def test_a_lucky_dropout_mask_is_not_a_solution(options, dtype):
    field = lambda z: z - dropout(torch.ones_like(z), 0.03)  # noqa: E731
    with pytest.warns(tm.GameWarning, match="the field is random"):
        assert tm.solve(field, torch.zeros(4, dtype=dtype), **options).status == "stalled"


@pytest.mark.parametrize(("size", "tol"), [(1e-7, None), (1e-4, 1e-2)])
def test_noise_within_rounding_or_the_tolerance_is_accepted(size, tol):
    field = lambda z: z * z - 2 + size * torch.randn(8)  # noqa: E731
    assert tm.solve(field, torch.ones(8), tol=tol).converged


def test_a_huber_loss_from_far_away_in_mixed_units():
    data, units = torch.randn(30, 3, dtype=torch.float64), double(1, 1e3, 1e-3)
    field = lambda x: ((data * units) @ x - data.sum(1)).clamp(-1, 1) @ (data * units)  # noqa: E731
    found = tm.solve(field, double(100, 100, 100))
    assert found.converged and found.steps < 40
    close(found.point * units, double(1, 1, 1))


def test_a_field_that_checks_its_input():
    def field(z):
        loss = binary_cross_entropy(z.sigmoid(), torch.ones(2), reduction="sum")
        return torch.autograd.grad(loss, z, create_graph=True)[0] + z - torch.tensor([40, -0.5])

    found = tm.solve(field, torch.tensor([30.0, 1.0]))
    assert found.converged
    close(found.point, torch.tensor([40.0, 0]), 1e-6)


def test_a_start_at_a_rounded_solution_is_accepted():
    found = tm.solve(lambda z: z * z - 2, double(2**0.5))
    assert found.converged and found.steps <= 2
    assert tm.solve(lambda z: z * z - 2, found.point + 1e-9, method="GDA", lr=0.05).converged


def test_a_matrix_game_lands_on_its_support_with_one_jacobian():
    payoff, start = torch.randn(60, 60, dtype=torch.float64), double(1).expand(60)
    found = tm.solve(lambda x, y: x @ payoff @ y, (start, start), constraint=[tm.Simplex()] * 2)
    x, y = found.point
    assert (x @ payoff).max() - (payoff @ y).min() < 1e-13
    assert x.count_nonzero() == y.count_nonzero() < 60 and 120 <= found.hvps < 240


@pytest.mark.parametrize("dense_limit", [0, None, 1000])
def test_dense_and_matrix_free_agree(dense_limit):
    case = obstacle(20)
    found = tm.solve(case.field, case.start, constraint=case.constraint, dense_limit=dense_limit)
    assert found.converged and error(case, found.point, torch.float64) < 1e-6


def test_a_factorisation_serves_several_steps_when_gmres_alone_is_slow():
    field = lambda z: 2 * z - pad(z[1:], (0, 1)) - pad(z[:-1], (1, 0)) + 1e-6 * (z**3 - 9)  # noqa: E731
    found = tm.solve(field, torch.zeros(1500, dtype=torch.float64))
    assert found.converged and found.steps >= 4 and found.hvps < 1500 * 3


@dtypes
def test_a_large_problem_whose_solution_dies_away(dtype):
    source = pad(torch.ones(1, dtype=dtype), (0, 9999))
    found = tm.solve(
        lambda z: 2.5 * z - pad(z[1:], (0, 1)) - pad(z[:-1], (1, 0)) - source, 0 * source
    )
    assert found.converged and found.hvps < 1000
    close(found.point, 0.5 ** torch.arange(1, 10001, dtype=dtype), 1e-6)


def test_fields_that_write_in_place_or_differentiate_inside():
    def in_place(z):
        value = torch.zeros_like(z)
        value[:1].add_(z[:1].exp())
        value[1] = z[1].exp()
        return value.sub_(2)

    def by_autograd(z):
        return torch.autograd.grad((z.exp() - 2 * z).sum(), z, create_graph=True)[0]

    for field in (in_place, by_autograd, torch.func.grad(lambda z: (z.exp() - 2 * z).sum())):
        found = tm.solve(field, double(0, 3))
        assert found.converged
        close(found.point, double(2, 2).log())


def test_the_users_random_state_is_left_alone():
    before = torch.get_rng_state()
    assert tm.solve(lambda z: z**3 - 2, torch.ones(100), constraint=tm.Box(0)).converged
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("options", [{}, {"method": "GDA", "lr": 1e-3}])
class TestLongSolves:
    def test_a_callback_sees_each_step_and_may_stop(self, options):
        seen = []

        def callback(now):
            seen.append(now)
            return now.steps == 3

        found = tm.solve(lambda z: z**3, double(5), callback=callback, **options)
        assert (found.status, found.steps) == ("stopped", 3) and found.point == seen[-1].point
        assert [(x.status, x.residual) for x in seen] == [("running", x.point**3) for x in seen]

    def test_a_time_limit_returns_the_best_point(self, options):
        def callback(now):
            time.sleep(3 if now.steps == 2 else 0)

        tm.solve(lambda z: z, double(5), max_steps=1, **options)  # torch imports on first use
        found = tm.solve(lambda z: z**3, double(5), time_limit=2, callback=callback, **options)
        assert (found.status, found.steps) == ("time_limit", 2) and found.point < 5

    def test_a_progress_bar(self, options, capsys):
        tm.solve(lambda z: z**3, double(5), max_steps=4, progress=True, **options)
        assert "4 steps" in capsys.readouterr().err


def test_a_field_outside_autograd_is_named():
    for field in (lambda z: torch.tensor(z.numpy()), lambda z: z.detach().numpy()):
        with pytest.raises((RuntimeError, ValueError), match="outside autograd"):
            tm.solve(field, double(1))
    with pytest.warns(tm.GameWarning), pytest.raises(ValueError, match="outside autograd"):
        tm.solve(lambda z: z.detach().cos() + 2, double(1), patience=1)
    with pytest.warns(tm.GameWarning, match="no autograd graph"):
        close(tm.solve(lambda z: z.detach() - 1, double(0, 3)).point, double(1, 1), 1e-8)


def test_perseuss_options_choose_perseus():
    field = lambda z: z**3 + z - 1  # noqa: E731
    runs = [
        tm.solve(field, double(0), lipschitz=6.0, max_steps=3, **method)
        for method in ({}, {"method": "SecondOrderPerseus"})
    ]
    assert (runs[0].point, runs[0].hvps) == (runs[1].point, runs[1].hvps)


@pytest.mark.parametrize("kind", ["as published", "field × 1e-8"])
def test_a_stuck_method_is_not_called_converged_while_another_can_do_better(kind):
    case = CASES["grid 5, demand 5000"]
    copy, _ = copies(case)[kind]
    found = tm.solve(copy.field, copy.start, constraint=copy.constraint)
    assert found.converged and error(case, found.point, torch.float64) < 0.1


def test_the_clock_has_no_say(monkeypatch):
    weights = torch.randn(200, 200, dtype=torch.float64) / 10
    field = lambda z: z - torch.tanh((weights + weights.T) @ z + 0.1)  # noqa: E731
    first = tm.solve(field, 0 * weights[0], max_steps=30)
    for name in ("perf_counter", "process_time", "monotonic"):
        monkeypatch.setattr(time, name, iter(range(10**9)).__next__)
    again = tm.solve(field, 0 * weights[0], max_steps=30)
    assert torch.equal(first.point, again.point) and first.hvps == again.hvps
