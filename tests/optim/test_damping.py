"""``damping``, ``reach`` and ``brake``, against a dense Jacobian and steps written by hand."""

import copy
from functools import partial

import pytest
import torch
from games import ADAM, TinyGan, close, flat, leaf
from torch.optim import SGD, Adam, RMSprop

import torch_minmax as tm
from torch_minmax.optim.core import metric

pytestmark = pytest.mark.device
BRAKED = {
    "ConsensusOpt": partial(tm.ConsensusOpt, damping=1.0, brake=0.7),
    "ConsensusOpt with gamma": partial(tm.ConsensusOpt, gamma=0.01, brake=0.7),
    "ExtraGradient": partial(tm.ExtraGradient, brake=0.7),
    "SecondOrderPerseus": partial(tm.SecondOrderPerseus, brake=0.7),
}
braked = pytest.mark.parametrize("method", BRAKED.values(), ids=BRAKED)


@pytest.mark.parametrize("base", [None, SGD])
@pytest.mark.parametrize("zero_sum", [True, False])
@pytest.mark.parametrize("sample", ["same", "fresh"])
def test_over_sgd_without_noise_damping_is_the_papers_method(base, zero_sum, sample):
    gan = TinyGan(zero_sum)
    opt = tm.ConsensusOpt(gan.groups(), 0.1, base=base, damping=2.0, sample=sample)
    for _ in range(8):
        z, field, jacobian = gan.dense()
        opt.step(gan)
        close(flat(gan), z - 0.1 * (field + 0.2 * jacobian.T @ field))


def direction_of(opt, gan):
    opt.zero_grad()
    opt.backward(*gan())
    return torch.cat([p.grad.flatten() for p in gan.parameters()])


def dense_metric(opt, p):
    """``M`` for one parameter, from the base's state by the base's definition."""
    state, (group,) = (
        opt.state[p],
        [x for x in opt.param_groups if any(p is q for q in x["params"])],
    )
    if "momentum_buffer" in state and "square_avg" not in state:
        return group["lr"] / (1 - group["momentum"]) * torch.eye(p.numel()).double()
    if "square_avg" in state:
        return (group["lr"] / (state["square_avg"].flatten().sqrt() + 1e-8)).diag()
    correction = (1 - group["betas"][1] ** float(state["step"])) ** 0.5
    diagonal = (group["lr"] * correction / (state["exp_avg_sq"].flatten().sqrt() + 1e-8)).diag()
    if not state.get("bases"):
        return diagonal
    sides = [state["bases"].get(dim, torch.eye(n).double()) for dim, n in enumerate(p.shape)]
    basis = torch.kron(*(x.contiguous() for x in sides))
    return basis @ diagonal @ basis.T


@pytest.mark.parametrize(
    "base", [partial(SGD, momentum=0.5), ADAM, RMSprop, partial(tm.OptimisticSOAP, optimism=0.5)]
)
@pytest.mark.parametrize("damping", [0.5, 1e4])
def test_the_correction_in_the_bases_metric_and_its_cap(base, damping, monkeypatch):
    monkeypatch.setattr(metric, "_FLOOR", 0.0)
    gan = TinyGan()
    first, second = gan.groups()
    opt = tm.ConsensusOpt([first, {**second, "lr": 3e-3}], 1e-3, base=base, damping=0.5)
    for _ in range(6):
        opt.step(gan)
    for group in opt.param_groups:
        group["damping"] = damping
    _, field, jacobian = gan.dense()
    M = torch.block_diag(*(dense_metric(opt, p) for p in gan.parameters()))
    correction = damping * jacobian.T @ M @ field
    length = (correction @ M @ correction / (field @ M @ field)).sqrt()
    assert (length > 1) == (damping > 1)
    close(direction_of(opt, gan), field + correction / length.clamp(min=1), 1e-5)


def test_the_size_of_the_losses_does_not_matter():
    def trained(factor):
        gan = TinyGan()
        opt = tm.ConsensusOpt(gan.groups(), 0.05, base=partial(Adam, eps=1e-30), damping=1.0)
        for _ in range(10):
            opt.step(lambda: tuple(factor * loss for loss in gan()))
        return flat(gan)

    close(trained(1000), trained(1))


@pytest.mark.parametrize("parts", [0, 2])
def test_under_noise_a_quarter_of_the_correction_follows_the_last_steps_field(parts):
    x, y, last = leaf(*[0.0] * 500), leaf(*[0.0] * 500), None
    opt = tm.ConsensusOpt(tm.players(x, y), 0.01, damping=1.0)
    for noise in torch.randn(5, 2, 500, dtype=torch.float64):

        def value(noise=noise):
            return x @ y + noise[0] @ x + noise[1] @ y

        z = flat(x, y)
        field = torch.cat([y + noise[0], -x - noise[1]]).detach()
        for _ in range(parts):
            opt.backward(value(), weight=1 / parts)
        opt.step(None if parts else value)
        opt.zero_grad()
        first, second = (field if last is None else last).chunk(2)
        weight = 0.01 if last is None else 0.01 / 4  # one field alone shows no noise
        close(flat(x, y), z - 0.01 * (field + weight * torch.cat([-second, first])))
        last = field
    assert abs(opt.stats["agreement"]) < 0.1


@pytest.mark.parametrize(("noise_below", "share"), [(None, 0.8), (0.3, 0.4), (0.45, 0.0)])
def test_this_steps_share_grows_from_the_agreement_that_counts_as_noise(noise_below, share):
    x, y = leaf(0.0), leaf(0.0)
    opt = tm.ConsensusOpt(tm.players(x, y), 0.01, damping=1.0, noise_below=noise_below)
    last, field = torch.tensor([[1.0, 0.0], [0.4, 0.84**0.5]], dtype=torch.float64)  # cosine 0.4
    for each in (last, field):
        z = flat(x, y)
        opt.step(lambda: (x - z[0]) @ (y - z[1]) + each[0] * x.sum() - each[1] * y.sum())  # noqa: B023
    first, second = last.lerp(field, share)
    weight = 0.01 * (0.25 + 0.75 * share)
    close(flat(x, y), z - 0.01 * (field + weight * torch.stack([-second, first])))


@pytest.mark.parametrize("base", [None, SGD])
def test_a_longer_trial_step(base):
    gan = TinyGan()
    z, field, _ = gan.dense()
    tm.ExtraGradient(gan.groups(), 0.1, base, reach=4).step(gan)
    close(flat(gan), z - 0.1 * gan.field(z - 0.4 * field))


@pytest.mark.parametrize(("brake", "lr"), [(None, 0.1), (1.0, 5.0)])
def test_a_longer_newton_step(brake, lr):
    gan = TinyGan()
    z, field, jacobian = gan.dense()
    settings = {"base": SGD, "reach": 4, "brake": brake, "max_products": 21}
    tm.SecondOrderPerseus(gan.groups(), lr=lr, **settings).step(gan)
    trial = torch.linalg.solve(torch.eye(21) + 0.4 * jacobian, -0.4 * field)
    close(flat(gan), z - 0.1 * gan.field(z + trial))


def test_a_longer_trial_step_makes_up_for_momentum():
    def end(reach):
        x, y = leaf(1.0), leaf(1.0)
        base = partial(SGD, momentum=0.7, dampening=0.7)
        opt = tm.ExtraGradient(tm.players(x, y), 0.1, base, reach=reach)
        for _ in range(400):
            opt.step(lambda: x @ y)
        return flat(x, y).norm()

    assert end(4) < 0.1 and end(None) > 1


@braked
def test_the_brake_follows_its_rule_to_the_rate_that_the_limit_allows(method):
    """On ``10 x y``, a step at the rate ``r`` changes the field by ``10 r`` of its length."""
    x, y, expected = leaf(1.0), leaf(1.0), 0.02
    opt = method(tm.players(x, y), lr=1.0, base=SGD)
    for _ in range(60):
        opt.step(lambda: 10 * x @ y)
        assert opt.stats["brake"] == pytest.approx(expected)
        expected *= min(1.05, (0.7 / (10 * expected)) ** 0.3)
    assert expected == pytest.approx(0.07, 1e-3)
    assert [group["lr"] for group in opt.param_groups] == [1.0, 1.0]


@braked
@pytest.mark.parametrize("base", [partial(ADAM, weight_decay=0.1), tm.OptimisticSOAP])
def test_a_braked_step_is_the_step_at_a_lower_rate(method, base):
    gan, twin = TinyGan(), TinyGan()
    opt = method(gan.groups(), lr=0.5, base=base)
    plain = method(twin.groups(), lr=0.5, base=base, brake=None)
    for _ in range(5):
        opt.step(gan)
        for group in plain.param_groups:
            group["lr"] = 0.5 * opt.stats["brake"]
        plain.step(twin)
        close(flat(gan), flat(twin), 1e-8)


@braked
def test_the_brake_opens_fully_at_a_solution_and_survives_a_spike(method):
    x, y = leaf(0.0), leaf(0.0)
    opt = method(tm.players(x, y), lr=0.1, base=SGD)
    for _ in range(85):
        opt.step(lambda: x @ y)
    assert opt.stats["brake"] == 1 and not flat(x, y).any()
    for coupling in (0, 1e6):
        x.data.zero_(), y.data.zero_()
        opt.step(lambda coupling=coupling: coupling * x @ y + 1e-9 * x.sum())
    opt.step(lambda: x @ y)
    assert opt.stats["brake"] == 0.25


@braked
def test_a_base_whose_steps_cannot_be_foreseen_is_refused(method):
    with pytest.raises(TypeError, match="preconditioner of NAdam"):
        method(TinyGan().groups(), lr=0.1, base=torch.optim.NAdam)


@pytest.mark.parametrize(
    ("method", "settings", "cause"),
    [
        (tm.ExtraGradient, {"brake": 0}, "brake is 0"),
        (tm.ExtraGradient, {"reach": -1}, "reach is -1"),
        (tm.ExtraGradient, {"brake": 1.0, "sample": "fresh"}, "brake=None"),
        (tm.ConsensusOpt, {"damping": -1}, "damping is -1"),
        (tm.ConsensusOpt, {"damping": 1, "gamma": 1}, "either gamma or ratio or damping"),
        (tm.SecondOrderPerseus, {"reach": 2}, "need a base"),
    ],
)
def test_bad_settings(method, settings, cause):
    with pytest.raises(ValueError, match=cause):
        method(TinyGan().groups(), lr=0.1, **settings)


def test_a_brake_that_is_written_into_the_groups():
    gan = TinyGan()
    opt = tm.ExtraGradient(gan.groups(), 0.1)
    opt.param_groups[1]["brake"] = 1.0
    with pytest.raises(ValueError, match="differ in 'brake'"):
        opt.step(gan)
    opt.param_groups[0]["brake"] = 1.0
    gan, opt = copy.deepcopy((gan, opt))
    opt.step(gan)
    assert opt.stats["brake"] == 0.02
