"""How OptimisticSOAP reads a weight's dimensions."""

import copy
import math
import pickle

import pytest
import torch
from games import close, same

import torch_minmax as tm


def trained(gradients, layout=None, **settings):
    p = torch.zeros_like(gradients[0])
    opt = tm.OptimisticSOAP([{"params": [p], "layout": layout}], **settings)
    for p.grad in gradients:
        opt.step()
    return p, opt


def rotated(opt, x):
    (plan,) = opt._plans.values()
    coordinates = plan.rotate(plan.gather([x]))
    close(plan.scatter(plan.rotate_back(coordinates))[0], x)
    return coordinates


def draw(*shape):
    return torch.randn(12, *shape, dtype=torch.float64)


@pytest.mark.parametrize(
    ("shape", "layout", "share"),
    [
        ((1, 256), None, 1 / 2),
        ((1, 64, 4, 4), None, 1 / 4),  # convolutions with one output
        ((1, 256, 25), None, 1 / 10),
        ((1, 64, 4, 4, 4), None, 1 / 8),
        ((1, 64, 4, 1, 1), None, 1 / 2),
        ((1, 3, 32, 32), None, 1 / 128),
        ((1, 1, 9), None, 1 / 12),
        ((64, 1, 3, 3), None, 1 / 12),  # with one input
        ((8, 1, 64), None, 1 / 32),
        ((64, 48, 64), None, 1 / 8),  # with long kernels
        ((1, 1, 256), None, 1),
        ((1, 197, 256), None, 1 / 2),
        ((4, 32, 256), None, 1 / 2),
        ((1, 3, 256, 1, 1), None, 1 / 2),
        ((64, 1, 3, 3), "sskk", 1 / 3),
        ((256, 3, 4, 4), "iokk", 1 / 8),
        ((4, 256, 8), "sio", 1 / 2),
        ((1, 1, 256), "oik", 1 / 64),
    ],
    ids=str,
)
def test_the_share_of_the_rate(shape, layout, share):
    p, _ = trained(torch.ones(1, *shape).double(), layout, lr=1.0, optimism=0)
    close(-p, torch.full(shape, share), 1e-6)


@pytest.mark.parametrize(
    ("shape", "layout", "plain"),
    [
        ((1, 6, 8, 3, 3), None, (6, 8, 3, 3)),
        ((1, 1, 8, 1, 1), None, (1, 8, 1, 1)),
        ((1, 1, 32), None, (32,)),
        ((1, 1, 1, 32), None, (32,)),
        ((1, 5, 32), None, (5, 32)),
        ((1, 1, 5, 32), None, (5, 32)),
        ((1, 3, 3, 32), None, (9, 32)),
        ((1, 1, 8), "sso", (8,)),
        ((3, 1, 8), "sso", (24,)),
    ],
    ids=str,
)
def test_a_weight_steps_as_its_plain_form_does(shape, layout, plain):
    gradients = draw(*plain)
    found, _ = trained(gradients.view(-1, *shape), layout)
    close(found.view(plain), trained(gradients)[0])


@pytest.mark.parametrize(
    ("layout", "order"), [("iokk", (1, 0, 2, 3)), ("kkio", (2, 3, 1, 0)), ("kiko", (2, 1, 3, 0))]
)
def test_a_stated_layout_undoes_a_permutation(layout, order):
    gradients = draw(3, 5, 2, 2)
    p, opt = trained([x.permute(order).contiguous() for x in gradients], layout)
    expected, plain = trained(gradients)
    close(p, expected.permute(order))
    probe = draw(3, 5, 2, 2)[0]
    close(rotated(opt, probe.permute(order)).norm(), probe.norm())
    close(
        rotated(opt, probe.permute(order)).abs().sort().values,
        rotated(plain, probe).abs().sort().values,
    )


def test_experts_share_bases_and_are_not_mixed():
    gradients = draw(3, 32, 32)
    gradients[1:, 0] = 0  # the first expert is chosen only once
    first = gradients[0]
    left, right = (
        torch.linalg.eigh(torch.einsum(pattern, first, first)).eigenvectors
        for pattern in ("eai,ebi->ab", "eoa,eob->ab")
    )
    adam = torch.optim.Adam([rotated := torch.zeros_like(first)], 1.0, (0.0, 0.99), 1e-16)
    for rotated.grad in left.T @ gradients[1:9] @ right:
        adam.step()
    found, _ = trained(gradients[:9], lr=1.0, optimism=0, eps=1e-16)
    close(found, left @ rotated @ right.T - first.sign(), 1e-8)


@pytest.mark.parametrize("shape", [(1, 6, 8, 3, 3), (1, 1, 32), (1, 5, 32), (2, 32, 32)], ids=str)
def test_a_state_from_before_layouts_and_masks_goes_on_as_a_kernels(shape):
    gradients, kernel = draw(*shape), "oi" + "k" * (len(shape) - 2)
    p, old = trained(gradients[:5], kernel)
    del old.state[p]["reached"], old.param_groups[0]["layout"]
    old.state[p]["step"] = int(old.state[p]["step"])
    assert old.state[p]["exp_avg_sq"].shape == (shape[0], math.prod(shape[2:]), shape[1])
    loaded = tm.OptimisticSOAP([p.clone()])
    loaded.load_state_dict(old.state_dict())
    for opt in (loaded, pickle.loads(pickle.dumps(old))):
        (q,) = opt.param_groups[0]["params"]
        for q.grad in gradients[5:]:
            opt.step()
        assert same(q, trained(gradients, kernel)[0])
    assert not same(q, trained(gradients)[0])


def test_a_group_of_a_min_max_optimiser_states_its_layout():
    slopes, ends = draw(3, 5, 2), []
    for layout, order in (("oik", (0, 1, 2)), ("kio", (2, 1, 0))):
        x, y = (torch.ones(s).double() for s in ((3, 5, 2), (1,)))
        x, y = x.permute(order).contiguous().requires_grad_(), y.requires_grad_()
        groups = [{"params": [x], "layout": layout}, {"params": [y], "maximize": True}]
        opt = tm.SecondOrderPerseus(groups, lr=0.1, base=tm.OptimisticSOAP)
        for slope in slopes[:3]:
            opt.step(lambda x=x, y=y, a=slope.permute(order): y * (a * x).sum())  # noqa: B008
        ends.append(x.permute(order))
    close(*ends, 1e-8)


@pytest.mark.parametrize("layout", ["oi", "oihw", "", 4, ["o", "i", "k", "k"]], ids=repr)
def test_a_bad_layout_is_refused_by_name(layout):
    with pytest.raises(ValueError, match="layout is"):
        tm.OptimisticSOAP([{"params": [torch.ones(2, 2, 2, 2)], "layout": layout}])


def test_vectors_ignore_the_layout_and_a_state_must_fit_it():
    weight, bias = torch.ones(2, 3, 2), torch.ones(3)
    opt = tm.OptimisticSOAP([{"params": [weight, bias], "layout": "iok"}])
    weight.grad, bias.grad = weight.clone(), bias.clone()
    opt.step()
    close(bias, torch.full((3,), 1 - 2 * 4e-3), 1e-6)
    opt.param_groups[0]["layout"], before = "oik", copy.deepcopy(opt.state_dict()["state"])
    with pytest.raises(ValueError, match="other shapes or layouts"):
        opt.step()
    assert same(opt.state_dict()["state"], before)
