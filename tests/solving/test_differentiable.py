"""Gradients of a solution, against finite differences and closed forms."""

import pytest
import torch
from games import close
from torch.autograd import gradcheck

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
        pytest.param(lambda z, t: z - t, tm.Box(0), id="active without a multiplier"),
        pytest.param(lambda z, t: z + z.relu() - t, None, id="a kink in the field"),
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
