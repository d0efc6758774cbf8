"""Gradients of a solution, against finite differences and closed forms."""

import math
import time

import pytest
import torch
from games import close
from torch.autograd import forward_ad, gradcheck

import torch_minmax as tm


def leaf(*shape):
    return torch.randn(shape, dtype=torch.float64, requires_grad=True)


def solution(field, start, **options):
    return tm.solve(field, start, differentiable=True, **options).point


ZEROS = torch.zeros(3, dtype=torch.float64)
SETS = {
    "free": None,
    "box": tm.Box(-0.2, 0.3),
    "ball": tm.Ball(0.3),
    "simplex": tm.Simplex(),
    "simplices": tm.Simplex([0.5, 2], sizes=[1, 2]),
    "custom": lambda z: z.clamp(min=0),
}


@pytest.mark.parametrize("dense_limit", [0, None])
@pytest.mark.parametrize("name", SETS)
def test_gradients_of_a_field(name, dense_limit):
    def solved(turn, target):
        field = lambda z: z + z**3 + (turn - turn.T) @ z - target  # noqa: E731
        return solution(field, ZEROS, constraint=SETS[name], dense_limit=dense_limit)

    assert gradcheck(solved, (leaf(3, 3), leaf(3)), fast_mode=True)


@pytest.mark.parametrize("entropy", [0.0, 0.02, 1.0])
def test_gradients_of_a_matrix_games_equilibrium(entropy):
    def solved(payoff):
        def value(x, y):
            return x @ payoff @ y + (entropy * (x @ x.log() - y @ y.log()) if entropy else 0)

        return solution(value, (ZEROS + 1, ZEROS.new_ones(5)), constraint=[tm.Simplex()] * 2)

    assert gradcheck(solved, (leaf(3, 5),), fast_mode=True)


def test_gradients_of_the_point_and_multipliers_reach_the_linear_constraints():
    def solved(target, a, b, g, h):
        options = {"equalities": (a, b), "inequalities": (g, h - 2), "differentiable": True}
        found = tm.solve(lambda z: z - target, ZEROS, **options)
        assert found.inequality_multipliers > 0
        return found.point, found.equality_multipliers, found.inequality_multipliers

    assert gradcheck(solved, (leaf(3), leaf(1, 3), leaf(1), leaf(1, 3), leaf(1)), fast_mode=True)


def test_a_layer_in_a_float32_network_with_any_method():
    layer, inputs = torch.nn.Linear(2, 3), torch.randn(2)
    target = layer(inputs)
    found = solution(lambda z: 2 * z - target, torch.zeros(3), method="ExtraGradient", lr=0.2)
    found.sum().backward()
    close(layer.weight.grad, inputs.expand(3, 2) / 2, 1e-6)


def test_the_gradient_is_right_in_any_units():
    units, target = ZEROS.new_tensor([1e-6, 1, 1e6]), leaf(3)
    field = lambda z: 1e-9 * units * (2 * units * z - target)  # noqa: E731
    (units * solution(field, ZEROS, constraint=tm.Box(-9 / units))).sum().backward()
    close(target.grad, ZEROS + 0.5)


def test_two_solves_in_a_row_and_a_level_in_a_list():
    level = leaf()
    first = solution(lambda z: z, ZEROS, equalities=([[1, 1, 1]], [level]))
    solution(lambda x, y: (x - first) @ y, (ZEROS, ZEROS))[0].sum().backward()
    close(level.grad, ZEROS[0] + 1)


def test_no_graph_is_kept_unless_asked_for():
    target = leaf(3)
    assert not tm.solve(lambda z: z - target, ZEROS).point.requires_grad
    assert not solution(lambda z: z - 1, ZEROS.clone().requires_grad_()).requires_grad
    with torch.no_grad():
        assert not solution(lambda z: z - target, ZEROS).requires_grad


@pytest.mark.parametrize("dense_limit", [0, None])
@pytest.mark.parametrize(
    ("field", "constraint"),
    [
        pytest.param(lambda z, t: z * z.abs() ** 0.1 - t, None, id="a barely singular Jacobian"),
        pytest.param(lambda z, t: (z - 1).relu() + t, tm.Box(0, 1), id="flat up to a bound"),
        pytest.param(lambda z, t: z**3 - t, None, id="a singular Jacobian"),
        pytest.param(lambda z, t: z.sum() - 1 - t, None, id="many solutions"),
        pytest.param(lambda z, t: 0 * z + t, tm.Simplex(), id="a tie"),
    ],
)
def test_a_solution_without_a_derivative_is_refused(field, constraint, dense_limit):
    shift = ZEROS.clone().requires_grad_()
    with pytest.raises(RuntimeError, match=r"not differentiable|may not exist"):
        solution(
            lambda z: field(z, shift), ZEROS + 1, constraint=constraint, dense_limit=dense_limit
        )


def test_what_would_give_a_wrong_gradient_is_refused():
    target = leaf(3)
    with pytest.raises(RuntimeError, match=r"no solution was found.*max_steps"):
        solution(lambda z: z.exp() + target**2, ZEROS, max_steps=5)
    with pytest.raises(ValueError, match="outside autograd"):
        solution(lambda z: z.detach() - target, ZEROS)
    for constraint in (
        tm.Box(target),
        tm.Simplex([target[0].abs()]),
        tm.Ball(target.norm()),
        target.maximum,
    ):
        with pytest.raises(ValueError, match="requires a gradient"):
            solution(lambda z: z, ZEROS, constraint=constraint)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(solution(lambda z: z - target, ZEROS).sum(), target, create_graph=True)


@pytest.mark.parametrize("dense_limit", [0, None])
@pytest.mark.parametrize("offset", [0.0, 1e-17, -1e-17])
@pytest.mark.parametrize(
    ("field", "constraint", "sides"),
    [
        pytest.param(lambda z: z, tm.Box(0), (0, 1), id="active without a multiplier"),
        pytest.param(lambda z: z, lambda z: z.clamp(min=0), (0, 1), id="a user's projection"),
        pytest.param(lambda z: z + z.relu(), None, (1, 0.5), id="a kink in the field"),
    ],
)
def test_a_kink_has_the_derivative_of_one_side(field, constraint, sides, offset, dense_limit):
    shift, weights = (ZEROS + offset).requires_grad_(), ZEROS.new_tensor([1, -2, 3])
    options = {"constraint": constraint, "dense_limit": dense_limit}
    (solution(lambda z: field(z) - shift, ZEROS + 1, **options) @ weights).backward()
    for slope in shift.grad / weights:
        assert min(abs(slope - side) for side in sides) < 1e-6


def test_many_float32_simplices_near_their_kinks():
    scores = torch.tensor([[1.0, 0.0, -1.0]]).repeat(200, 1) + 1e-7 * torch.randn(200, 3)
    scores.requires_grad_()
    found = solution(lambda z: z - scores, torch.zeros(200, 3), constraint=tm.Simplex(sizes=3))
    found[:, 0].sum().backward()
    sides = torch.tensor([[0, 0, 0], [0.5, -0.5, 0]])
    assert torch.cdist(scores.grad, sides).amin(1).max() < 1e-3


@pytest.mark.parametrize("dense_limit", [0, None])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_both_marginals_of_a_transport_plan_against_sinkhorn(dtype, dense_limit):
    cost, logits, weights = (torch.rand(4, n, dtype=dtype, requires_grad=True) for n in (4, 1, 4))
    eye, ones = torch.eye(4, dtype=dtype), torch.ones(1, 4, dtype=dtype)
    sums = torch.cat([torch.kron(eye, ones), torch.kron(ones, eye)])
    mass = 4 * logits.softmax(0)
    found = tm.solve(
        lambda plan: cost + plan.log() / 2,
        torch.full_like(cost, 1 / 4),
        constraint=tm.Box(0),
        equalities=(sums, torch.cat([mass[:, 0], ones[0]])),
        differentiable=True,
        dense_limit=dense_limit,
    )
    plan = (-2 * cost).exp()
    for _ in range(200):
        plan = plan / plan.sum(0)
        plan = plan * mass / plan.sum(1, keepdim=True)
    ours, theirs = (
        torch.autograd.grad((weights * x).sum(), (cost, logits), retain_graph=True)
        for x in (found.point, plan)
    )
    close(ours, theirs, 1e-4 if dtype == torch.float32 else 1e-9)
    with pytest.raises(RuntimeError, match="multipliers are not differentiable"):
        found.equality_multipliers[0].backward()


def test_a_matrix_free_gradient_is_as_exact_as_a_dense_one():
    matrix, target = torch.eye(80) + torch.randn(80, 80, dtype=torch.float64) / 12, leaf(80)
    solution(lambda z: matrix @ z - target, 0 * matrix[0], dense_limit=0).sum().backward()
    close(target.grad, matrix.inverse().sum(0), 1e-9)


def test_an_easy_layer_forms_no_jacobian_for_its_gradient():
    layer, inputs = torch.nn.Linear(32, 32), torch.randn(64, 32)
    field = lambda z: z - torch.tanh(layer(z) + inputs)  # noqa: E731
    found = tm.solve(field, 0 * inputs, differentiable=True)
    assert found.point.requires_grad and found.hvps < 500


@pytest.mark.parametrize("batch", [False, True])
@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_inference_mode_and_autocast_with_tensors_made_under_them(mode, batch):
    layer, inputs = torch.nn.Linear(3, 4), torch.randn(5, 3)

    def solved(made):
        def field(z):
            return z * (2 + made.tanh()) + z @ (made.T @ made) / 9 - made

        options = {"inequalities": (made[:1].repeat(1, 1 if batch else 5), [0.1]), "batch": batch}
        return solution(field, torch.zeros_like(made), constraint=tm.Box(-1), **options)

    with mode():
        found = solved(made := layer(inputs))
        if found.requires_grad:
            (gradient,) = torch.autograd.grad(found.sum(), made)
    expected = solved(made := made.detach().float().clone().requires_grad_())
    assert found.dtype == torch.float32 and found.requires_grad == (
        mode is not torch.inference_mode
    )
    close(found, expected, 1e-5)
    if found.requires_grad:
        close(gradient, torch.autograd.grad(expected.sum(), made)[0], 2e-2)


@pytest.mark.parametrize("options", [{}, {"method": "ExtraGradient", "lr": 0.3}])
@torch.inference_mode()
def test_a_module_and_a_box_that_were_made_in_inference_mode(options):
    layer, box = torch.nn.Linear(3, 3), tm.Box(-torch.ones(3))
    found = solution(lambda z: z - layer(z).tanh() / 2, torch.zeros(3), constraint=box, **options)
    close(found, layer(found).tanh() / 2, 1e-4)


@pytest.mark.parametrize("dense_limit", [0, None])
@pytest.mark.parametrize("incoming", [math.inf, math.nan, 1e300, 0.0])
def test_an_extreme_incoming_gradient_is_passed_on(incoming, dense_limit):
    target = leaf(3)
    solution(lambda z: 2 * z - target, ZEROS, dense_limit=dense_limit).backward(ZEROS + incoming)
    if math.isfinite(incoming):
        assert target.grad.tolist() == pytest.approx([incoming / 2] * 3)
    else:
        assert not target.grad.isfinite().any()


@pytest.mark.parametrize("grad", [True, False])
def test_forward_mode_is_refused(grad):
    with forward_ad.dual_level(), torch.set_grad_enabled(grad):
        dual = forward_ad.make_dual(ZEROS + 1, ZEROS + 1)
        for field, start, options in [
            (lambda z: z - dual, ZEROS, {}),
            (lambda x, y: (x - dual) @ y, (ZEROS, ZEROS), {}),
            (lambda z: z, ZEROS, {"equalities": (dual, 1)}),
            (lambda z: z, ZEROS, {"constraint": tm.Box(dual)}),
            (lambda z: z, ZEROS, {"constraint": dual.maximum}),
        ]:
            with pytest.raises(RuntimeError, match="no forward-mode"):
                solution(field, start, **options)
    with pytest.raises(RuntimeError, match=r"torch\.func"):
        torch.func.jvp(lambda t: solution(lambda z: z - t, ZEROS), (ZEROS,), (ZEROS + 1,))


def test_the_time_limit_does_not_reach_the_backward_pass(monkeypatch):
    target = leaf(3)
    found = solution(lambda z: 2 * z - target, ZEROS, time_limit=60, dense_limit=0)
    monkeypatch.setattr(time, "monotonic", lambda: math.inf)
    found.sum().backward()
    close(target.grad, ZEROS + 0.5)
