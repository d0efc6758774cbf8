"""``SecondOrderPerseus`` with a base, against a dense Jacobian."""

import copy
from functools import partial

import pytest
import torch
from games import TinyGan, close, flat, leaf
from torch.nn.utils import vector_to_parameters
from torch.optim import SGD, Adam, AdamW, RMSprop

import torch_minmax as tm
from torch_minmax.optim.core import metric

pytestmark = pytest.mark.device
BASES = {
    "SGD": SGD,
    "momentum": partial(SGD, momentum=0.5, dampening=0.2),
    "Nesterov": partial(SGD, momentum=0.5, nesterov=True),
    "Adam": partial(Adam, betas=(0.5, 0.9)),
    "AMSGrad": partial(AdamW, betas=(0.5, 0.5), amsgrad=True, weight_decay=0.1),
    "RMSprop": partial(RMSprop, momentum=0.5, centered=True),
    "OptimisticSOAP": partial(tm.OptimisticSOAP, betas=(0.5, 0.9), optimism=0.3),
}


def trial_points(opt, gan):
    """The points at which one step calls the closure."""
    seen = []
    opt.step(lambda: seen.append(flat(gan)) or gan())
    return seen


@pytest.mark.parametrize("zero_sum", [True, False])
@pytest.mark.parametrize("products", [1, 2, 21])
def test_over_sgd_the_trial_has_the_least_residual_in_the_krylov_space(zero_sum, products):
    gan, lr = TinyGan(zero_sum), 0.7
    z, field, jacobian = gan.dense()
    system, target = torch.eye(21) + lr * jacobian, -lr * field
    if products == 21:
        step = torch.linalg.solve(system, target)
    else:
        space = torch.stack([target, system @ target][:products], 1)
        step = space @ (system @ space).pinverse() @ target
    opt = tm.SecondOrderPerseus(gan.groups(), lr=lr, base=SGD, max_products=products)
    opt.step(gan)
    close(flat(gan), z - lr * gan.field(z + step).detach())
    assert opt.stats["evaluations"] == 2 and opt.stats["hvps"] <= products


@pytest.mark.parametrize("base", BASES.values(), ids=BASES)
def test_the_trial_solves_the_system_of_the_bases_own_step(base, monkeypatch):
    """``K`` comes from the base alone: a change to its momentum leaves the second moments alone."""
    monkeypatch.setattr(metric, "_FLOOR", 0.0)
    gan, rates = TinyGan(), (0.05, 0.2)
    groups = [{**group, "lr": lr} for group, lr in zip(gan.groups(), rates, strict=True)]
    opt = tm.SecondOrderPerseus(groups, lr=1.0, base=base, max_products=21)
    for _ in range(3):
        opt.step(gan)
    z, field, jacobian = gan.dense()
    twin = copy.deepcopy(gan)
    plain = base(
        [{"params": x["params"], "lr": lr} for x, lr in zip(twin.groups(), rates, strict=True)],
        lr=1,
    )
    states = copy.deepcopy([opt.state[p] for p in gan.parameters()])

    def pieces(vector):
        parts = vector.split([p.numel() for p in twin.parameters()])
        return [x.view_as(p) for x, p in zip(parts, twin.parameters(), strict=True)]

    def move(gradient, change, remembered=states):
        """The base's step, had ``change`` been added to the gradient that its momentum sees."""
        vector_to_parameters(z.clone(), twin.parameters())
        each = zip(
            twin.parameters(),
            copy.deepcopy(remembered),
            pieces(gradient),
            pieces(change),
            strict=True,
        )
        for p, state, own, more in each:
            p.grad, plain.state[p] = own.clone(), state
            for dim, basis in state.get("bases", {}).items():  # SOAP's momentum is rotated
                more = basis.T @ more if dim == 0 else more @ basis
            if "exp_avg" in state:  # β₁ = 1 − β₁
                state["exp_avg"] += more
            elif "square_avg" in state:
                squares = state["square_avg"].lerp(own**2, 0.01)
                spread = (squares - state["grad_avg"].lerp(own, 0.01) ** 2).sqrt() + 1e-8
                state["momentum_buffer"] += more / spread / 0.5
            else:
                p.grad += more
        plain.step()
        return flat(twin) - z

    small = torch.eye(21).double() / 1e4  # since SOAP bounds its step
    sensitivity = 1e4 * torch.stack([move(field, 0 * x) - move(field, x) for x in small])
    trial = torch.linalg.solve(torch.eye(21) + sensitivity.T @ jacobian, move(field, 0 * z))
    remembered = copy.deepcopy([plain.state[p] for p in twin.parameters()])
    close(trial_points(opt, gan)[1], z + trial, 1e-6)
    close(flat(gan), z + move(gan.field(z + trial).detach(), 0 * z, remembered), 1e-6)


def test_it_converges_at_a_rate_where_extragradient_diverges():
    ends = {}
    for method in (tm.SecondOrderPerseus, tm.ExtraGradient):
        x, y = leaf(1.0), leaf(1.0)
        opt = method(tm.players(x, y), lr=3.0, base=SGD)
        for _ in range(20):
            opt.step(lambda x=x, y=y: x @ y)
        ends[method] = float(flat(x, y).norm())
    assert ends[tm.SecondOrderPerseus] == pytest.approx(2**0.5 / 10**10)
    assert ends[tm.ExtraGradient] > 1


@pytest.mark.parametrize("base", BASES.values(), ids=BASES)
def test_a_solution_stays_put(base):
    x, y = leaf(0.0, 0.0), leaf(0.0, 0.0)
    opt = tm.SecondOrderPerseus(tm.players(x, y), lr=0.1, base=base)
    for _ in range(3):
        opt.step(lambda: x @ y)
    assert not flat(x, y).any()


def test_what_it_cannot_do_is_refused():
    gan = TinyGan()
    opt = tm.SecondOrderPerseus(gan.groups(), lr=0.1, base=Adam)
    assert isinstance(opt, tm.SecondOrderPerseus)
    with pytest.raises(TypeError, match="preconditioner of Adagrad"):
        opt.add_param_group({"params": [leaf(1.0)], "player": 0, "base": torch.optim.Adagrad})
    opt.step(gan)
    with pytest.raises(TypeError, match="preconditioner of NAdam"):
        tm.SecondOrderPerseus(gan.groups(), lr=0.1, base=torch.optim.NAdam)
    with pytest.raises(TypeError, match="pass lr"):
        tm.SecondOrderPerseus(gan.groups(), base=Adam)
    with pytest.raises(ValueError, match="lipschitz"):
        tm.SecondOrderPerseus(gan.groups(), 5.0, lr=0.1, base=Adam)
    with pytest.raises(ValueError, match="with base Adam"):
        tm.SecondOrderPerseus(gan.groups()).load_state_dict(opt.state_dict())
