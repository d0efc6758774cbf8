"""Each first-order update against closed forms and dense Jacobians."""

import json
from functools import partial
from pathlib import Path

import pytest
import torch
from games import ADAM, EVERY, TinyGan, close, flat, leaf
from torch.autograd.functional import jacobian

import torch_minmax as tm
from torch_minmax.problems import coupled, dirac, exact_softplus, piecewise

# Iterates computed in NumPy from hand-written derivatives.
TRAJECTORIES = json.loads(Path(__file__).with_name("trajectories.json").read_text())
both_sums = pytest.mark.parametrize("zero_sum", [True, False])


@pytest.mark.parametrize("run", TRAJECTORIES, ids=lambda r: f"{r['game']}-{r['c']}-{r['method']}")
def test_reference_trajectories(run):
    own = {"softplus": exact_softplus, "piecewise": piecewise}.get(run["game"])
    value = coupled(own, run["c"]) if own else dirac
    x, y = map(leaf, run["start"])
    extra = {} if run["gamma"] is None else {"gamma": run["gamma"]}
    opt = getattr(tm, run["method"])(tm.players(x, y), lr=run["lr"], **extra)
    for step in range(1, 301):
        opt.step(lambda: value(x, y))
        expected = run["iterates"].get(str(step))
        if expected and max(map(abs, expected)) > 1e6:
            # One run diverges chaotically: moving its start by one rounding error changes the
            # reference's own 100th iterate sixfold. Only the divergence can be compared.
            assert (run["game"], run["c"], run["gamma"]) == ("piecewise", 10, 0.1)
            assert flat(x, y).norm() > 1e5
        elif expected:
            assert flat(x, y).tolist() == pytest.approx(expected, rel=1e-9, abs=1e-12)


def competitive(field, matrix, rates, owners):
    off = matrix * (owners[:, None] != owners)
    return torch.linalg.solve(torch.eye(len(field)) + off * rates, field)


DIRECTIONS = {
    tm.GDA: lambda field, matrix, *_: field,
    tm.HGD: lambda field, matrix, *_: matrix.T @ field,
    partial(tm.ConsensusOpt, gamma=0.7): lambda field, matrix, *_: field + 0.7 * matrix.T @ field,
    partial(tm.SymplecticGradient, gamma=0.7): (
        lambda field, matrix, *_: field + 0.7 * (matrix.T - matrix) / 2 @ field
    ),
    partial(tm.CompetitiveGradient, subproblem_tol=1e-13): competitive,
}


@both_sums
@pytest.mark.parametrize("method", DIRECTIONS)
def test_networks_against_the_dense_jacobian(method, zero_sum):
    gan = TinyGan(zero_sum)
    z, field, matrix = gan.dense()
    owners = (torch.arange(len(z)) >= len(flat(gan.G))).long()
    rates = torch.tensor([0.1, 0.3], dtype=torch.float64)[owners]
    groups = gan.groups()
    groups[1]["lr"] = 0.3
    opt = method(groups, lr=0.1)
    opt.step(gan)
    close(flat(gan), z - rates * DIRECTIONS[method](field, matrix, rates, owners))
    assert opt.stats["field_norm"] == pytest.approx(float(field.norm()))


@pytest.mark.parametrize("method", DIRECTIONS)
def test_three_players(method):
    a, b, c = leaf(0.3), leaf(-0.8), leaf(0.5)

    def field(z):
        a, b, c = z
        return torch.stack([b * c + 2 * a, a.sin() + c * b, a * b**2])

    z = flat(a, b, c)
    losses = lambda: (a * b * c + a**2, b * a.sin() + c * b**2 / 2, c * a * b**2)  # noqa: E731
    method(tm.players(a, b, c), lr=0.2).step(losses)
    close(
        flat(a, b, c),
        z - 0.2 * DIRECTIONS[method](field(z), jacobian(field, z), 0.2, torch.arange(3)),
    )


@both_sums
def test_extragradient(zero_sum):
    gan = TinyGan(zero_sum)
    z = flat(gan)
    expected = z - 0.3 * gan.field(z - 0.3 * gan.field(z))
    tm.ExtraGradient(gan.groups(), lr=0.3).step(gan)
    close(flat(gan), expected)


def adam_move(adam, point, gradient):
    point.grad, before = gradient.detach(), point.detach().clone()
    adam.step()
    return point.detach() - before


def test_extra_adam_steps_adam_twice_and_returns_between():
    gan = TinyGan()
    z, dummy = flat(gan), flat(gan).requires_grad_()
    adam, opt = ADAM([dummy], lr=0.1), tm.ExtraGradient(gan.groups(), lr=0.1, base=ADAM)
    for _ in range(3):
        ahead = z + adam_move(adam, dummy, gan.field(z))
        z = z + adam_move(adam, dummy, gan.field(ahead))
        opt.step(gan)
    close(flat(gan), z)


@pytest.mark.parametrize("base", [None, ADAM])
def test_optimistic_starts_without_a_jump(base):
    gan = TinyGan(zero_sum=True)
    z, dummy, previous = flat(gan), flat(gan).requires_grad_(), None
    reference = (base or torch.optim.SGD)([dummy], lr=0.1)
    opt = tm.OptimisticGradient(gan.groups(), lr=0.1, base=base)
    for _ in range(4):
        move = adam_move(reference, dummy, gan.field(z))
        z, previous = z + (move if previous is None else 2 * move - previous), move
        opt.step(gan)
        close(flat(gan), z)


def test_lookahead_cuts_the_chord_and_converges_where_gda_diverges():
    x, y = leaf(1.0), leaf(0.0)
    opt = tm.Lookahead(tm.GDA(tm.players(x, y), lr=0.3), period=5, alpha=0.4)
    for _ in range(100):
        opt.step(lambda: x @ y)
    expected = (0.6 + 0.4 * (1 + 0.3j) ** 5) ** 20
    assert flat(x, y).tolist() == pytest.approx([expected.real, expected.imag])
    assert abs(expected) < 0.05


def test_alignment_reverses_the_adjustment_at_an_unstable_point():
    moves = {}
    for align in (False, True):
        x, y = leaf(3.0), leaf(3.0)
        opt = tm.SymplecticGradient(tm.players(x, y), lr=0.01, align=align)
        opt.step(lambda x=x, y=y: -0.1 * x @ x + x @ y + 0.1 * y @ y)
        moves[align] = float(flat(x, y).norm()) - 18**0.5
    assert moves[False] < 0 < moves[True]


def test_maximize_marks_the_second_player_also_with_a_base():
    x, y, w = leaf(1.0), leaf(2.0), leaf(3.0)
    groups = [
        {"params": [x]},
        {"params": [y], "maximize": True},
        {"params": [w], "player": 1, "lr": 1},
    ]
    loss = tm.GDA(groups, lr=0.1, base=torch.optim.SGD).step(lambda: x @ (y + w))
    assert flat(x, y, w).tolist() == pytest.approx([0.5, 2.1, 4.0])
    assert loss.item() == 5 and not loss.requires_grad


@pytest.mark.parametrize("method", [tm.HGD, partial(tm.ConsensusOpt, gamma=1.0)])
def test_zero_sum_step_is_one_forward_and_two_backward_passes(method, monkeypatch):
    gan, calls, grad = TinyGan(zero_sum=True), [], torch.autograd.grad
    gan.register_forward_hook(lambda *_: calls.append("forward"))
    monkeypatch.setattr(
        torch.autograd, "grad", lambda *a, **k: calls.append("back") or grad(*a, **k)
    )
    opt = method(gan.groups(), lr=0.1)
    opt.step(gan)
    assert calls == ["forward", "back", "back"]
    assert (opt.stats["evaluations"], opt.stats["hvps"]) == (1, 1)


@pytest.mark.parametrize(("decay", "expected"), [(0.75, 0.75 * 1.25 + 0.25 * 6), (None, 3.0)])
def test_moving_average(decay, expected):
    module = torch.nn.Linear(1, 1, bias=False)
    average = tm.moving_average(module, decay, warmup=False)
    for value in (1.0, 2.0, 6.0):
        torch.nn.init.constant_(module.weight, value)
        average.update_parameters(module)
    assert average(torch.ones(1)).item() == pytest.approx(expected)


def test_an_average_copies_buffers_and_integer_parameters():
    layer = torch.nn.BatchNorm1d(1)
    layer.codes = torch.nn.Parameter(torch.tensor([1]), requires_grad=False)
    average = tm.moving_average(layer)
    for value in (3, 7):
        layer.codes.fill_(value), layer.running_mean.fill_(value)
        average.update_parameters(layer)
    assert average.module.codes == 7 and average.module.running_mean == 7


def test_a_groups_parameters_may_be_a_parameter_list():
    x, y = (torch.nn.ParameterList([leaf(1.0), leaf(2.0)]) for _ in range(2))
    opt = tm.GDA([{"params": x}, {"params": y, "maximize": True}], 0.5)
    opt.step(lambda: x[0] @ y[0] + x[1] @ y[1])
    assert flat(x, y).tolist() == [0.5, 1, 1.5, 3]


def test_a_warmed_up_average_forgets_its_start():
    layer = torch.nn.Linear(1, 1, bias=False).double().requires_grad_(False)
    average, expected = tm.moving_average(layer, 0.6, warmup=True), 0.0
    for count in range(20):
        layer.weight.fill_(count + 1)
        average.update_parameters(layer)
        decay = min(0.6, count / (count + 9))
        expected = decay * expected + (1 - decay) * (count + 1)
        assert average.module.weight.item() == pytest.approx(expected)


@pytest.mark.parametrize("name", ["HGD", "ConsensusOpt", "ExtraGradient"])
def test_sample_is_read_from_the_groups(name):
    x, y, draws = leaf(1.0), leaf(1.0), set()
    opt = EVERY[name](tm.players(x, y))
    opt.load_state_dict(EVERY[name](tm.players(x, y), sample="fresh").state_dict())
    opt.step(lambda: draws.add(torch.rand(()).item()) or x @ y)
    assert len(draws) == 2
