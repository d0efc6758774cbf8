"""A base does inside our optimisers what it does in ``torch.optim``."""

import copy
import io
from functools import partial

import pytest
import torch
from games import TinyGan, close, flat, leaf
from torch.optim.lr_scheduler import LambdaLR, OneCycleLR

import torch_minmax as tm


@pytest.mark.parametrize("base", [partial(torch.optim.SGD, momentum=0.9), torch.optim.Adam])
def test_a_scheduler_cycles_the_bases_momentum(base):
    x, y, z = leaf(1.0), leaf(2.0), leaf(1.0, 2.0)
    ours, plain = tm.GDA(tm.players(x, y), lr=0.1, base=base), base([z], lr=0.1)
    schedulers = [OneCycleLR(opt, max_lr=0.3, total_steps=8) for opt in (ours, plain)]
    for _ in range(7):
        ours.step(lambda: x @ y)
        z.grad = torch.stack([z[1], -z[0]]).detach()
        plain.step()
        for scheduler in schedulers:
            scheduler.step()
    close(flat(x, y), z.detach())


BASES = [
    partial(torch.optim.SGD, momentum=0.9, nesterov=True),
    partial(torch.optim.Adam, amsgrad=True),
    partial(torch.optim.Adam, weight_decay=0.3, eps=0.01),
    torch.optim.AdamW,
    partial(torch.optim.AdamW, fused=True),
    partial(torch.optim.RMSprop, centered=True, momentum=0.5),
    torch.optim.NAdam,
    torch.optim.Adafactor,
]


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("absent", [(), (0,), (2,)])
def test_a_base_and_its_state_equal_torchs_own_as_parameters_come_and_go(base, absent):
    def loss(a, b, y, step):
        return (a @ a).sum() * y.sum() + (0 if step in absent else b.sin() * y[0])

    ours = [
        torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in [(2, 2), (), 3]
    ]
    theirs = copy.deepcopy(ours)
    opt = tm.GDA(tm.players(ours[:2], ours[2]), 0.1, base)
    plain = base([{"params": theirs[:2]}, {"params": theirs[2], "maximize": True}], lr=0.1)
    for step in range(6):
        opt.step(partial(loss, *ours, step))
        plain.zero_grad()
        loss(*theirs, step).backward()
        plain.step()
        close(opt.state_dict()["state"], plain.state_dict()["state"], 1e-12)
        if step == 4:
            for entry in [*opt.state.values(), *plain.state.values()]:
                entry.get("step", torch.ones(())).fill_(1)
        if step == 3:  # an edit of the state must take effect
            for each, p in ((opt, ours[2]), (plain, theirs[2])):
                each.state[p] = {key: value / 2 for key, value in each.state[p].items()}
    close(ours, theirs, 1e-12)


@pytest.mark.parametrize("fused", [True, None])
def test_a_base_runs_the_kernel_that_it_would_alone(fused):
    gan = TinyGan()
    opt = tm.ExtraGradient(gan.groups(), 0.1, partial(torch.optim.Adam, fused=fused))
    with torch.autograd.profiler.profile() as profile:
        opt.step(gan)
    assert any("fused_adam" in event.name for event in profile.function_events) == bool(fused)


@pytest.mark.parametrize(
    "base",
    [
        *BASES,
        partial(torch.optim.SGD, momentum=0.9, nesterov=True, weight_decay=0.3),
        partial(torch.optim.SGD, momentum=0.9, nesterov=True, weight_decay=0.3, fused=True),
        partial(torch.optim.RMSprop, weight_decay=0.3),
    ],
)
def test_a_base_leaves_the_field_as_it_was(base):
    x, y = leaf(3.0), leaf(4.0)
    opt = tm.GDA(tm.players(x, y), 0.1, base)
    for _ in range(3):
        expected = flat(x, y).norm().item()
        opt.step(lambda: x @ y)
        assert opt.stats["field_norm"] == pytest.approx(expected, rel=1e-12)


def test_a_bases_hook_sees_each_parameter():
    def normalise(base, *_):
        for group in base.param_groups:
            for p in group["params"]:
                p.grad /= p.grad.norm()

    def hooked(params, lr):
        base = torch.optim.SGD(params, lr)
        base.register_step_pre_hook(normalise)
        return base

    x, y = leaf(3.0), leaf(4.0)
    tm.GDA(tm.players(x, y), 0.1, hooked).step(lambda: x @ y)
    close(flat(x, y), torch.tensor([2.9, 4.1]), 1e-6)


def zero_in_place(entry):
    for value in entry.values():
        value.data.zero_()


def move_out_and_back(entry):
    for value in entry.values():
        value.data = value.data.clone()


@pytest.mark.parametrize("edit", [zero_in_place, move_out_and_back])
@pytest.mark.parametrize("index", [0, 1])
def test_an_edit_of_one_players_state_takes_effect(edit, index):
    ours, theirs = [leaf(1.0), leaf(2.0)], [leaf(1.0), leaf(2.0)]
    opt, plain = tm.GDA(tm.players(*ours), 0.1, torch.optim.Adam), torch.optim.Adam(theirs, 0.1)
    for step in range(6):
        if step == 3:
            edit(opt.state[ours[index]])
            edit(plain.state[theirs[index]])
        opt.step(lambda: ours[0] @ ours[1])
        theirs[0].grad, theirs[1].grad = theirs[1].detach().clone(), -theirs[0].detach()
        plain.step()
    close(ours, theirs, 1e-12)
    close(opt.state_dict()["state"], plain.state_dict()["state"], 1e-12)


def test_a_tensor_rate_works_beside_an_unused_parameter():
    x, y = leaf(1.0), leaf(2.0)
    tm.GDA(tm.players([x, leaf(0.0)], y), torch.tensor(0.5), torch.optim.Adam).step(lambda: x @ y)
    close(flat(x, y), torch.tensor([0.5, 2.5]), 1e-6)


@pytest.mark.parametrize("base", [torch.optim.NAdam, torch.optim.ASGD])
def test_a_bases_running_scalars_resume_to_the_same_bits(base):
    gan, other = TinyGan(), TinyGan()
    opt, loaded = tm.GDA(gan.groups(), 0.1, base), tm.GDA(other.groups(), 0.1, base)
    for step in range(8):
        if step == 3:
            other.load_state_dict(gan.state_dict())
            loaded.load_state_dict(opt.state_dict())
        opt.step(gan)
        loaded.step(other)
    assert torch.equal(flat(gan), flat(other))


def test_an_undone_step_restores_what_a_base_keeps_in_its_groups():
    class Counting(torch.optim.SGD):
        def step(self):
            for group in self.param_groups:
                group["count"] = group.get("count", 0) + 1
            super().step()

    x, y = leaf(1.0), leaf(2.0)
    opt = tm.ExtraGradient(tm.players(x, y), 0.1, Counting)
    factors = iter([1, 1, 1, torch.nan])
    opt.step(lambda: next(factors) * x @ y)
    with pytest.raises(tm.NonFiniteError):
        opt.step(lambda: next(factors) * x @ y)
    assert [group["count"] for group in opt.param_groups] == [2, 2]


def test_state_that_an_interrupted_base_began_is_forgotten():
    x, y = leaf(1.0), leaf(1.0)
    opt = tm.GDA(tm.players(x, y), 0.1, torch.optim.SGD)
    opt.step(lambda: (x - y).sum())
    for group in opt.param_groups:
        group["momentum"] = 0.9

    def interrupt(*_):
        raise KeyboardInterrupt

    with opt._bases[0].register_step_post_hook(interrupt), pytest.raises(KeyboardInterrupt):
        opt.step(lambda: (x - y).sum())
    opt.step(lambda: (x - y).sum())
    assert x.item() == pytest.approx(0.8)


@pytest.mark.parametrize("warming", [(0, 1), (0,)])
def test_optimism_does_not_double_the_step_after_a_rate_of_zero(warming):
    x, y = leaf(1.0), leaf(1.0)
    opt = tm.OptimisticGradient(tm.players(x, y), 0.1, torch.optim.SGD)
    scheduler = LambdaLR(opt, [partial(min, 1) if i in warming else lambda _: 1 for i in (0, 1)])
    for _ in range(3):
        opt.step(lambda: (x - y).sum())
        scheduler.step()
    close(flat(x, y), torch.tensor([0.8, 0.8 if 1 in warming else 0.7]), 1e-7)


def split_by_shape(gan):
    """Muon for each player's matrices, and the optimiser's base for the rest."""
    muon = partial(torch.optim.Muon, momentum=0.5)
    return [
        {"params": [p for p in network.parameters() if p.dim() == dim], "player": player, **extra}
        for player, network in enumerate((gan.G, gan.D))
        for dim, extra in ((2, {"base": muon, "lr": 0.02}), (1, {}))
    ]


needs_muon = pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="torch 2.9 added Muon")


@needs_muon
def test_muon_beside_adam_equals_torchs_own_and_resumes():
    gan, reference = TinyGan(), TinyGan()
    opt = tm.GDA(split_by_shape(gan), 0.1, torch.optim.Adam)
    plain = [
        group.get("base", torch.optim.Adam)(group["params"], lr=group.get("lr", 0.1))
        for group in split_by_shape(reference)
    ]
    for _ in range(4):
        file = io.BytesIO()
        torch.save(opt.state_dict(), file)
        file.seek(0)
        opt = tm.GDA(split_by_shape(gan), 0.1, torch.optim.Adam)
        opt.load_state_dict(torch.load(file, weights_only=True))
        opt.step(gan)
        for loss, network in zip(reference(), (reference.G, reference.D), strict=True):
            network.zero_grad()
            loss.backward(inputs=[*network.parameters()], retain_graph=True)
        for each in plain:
            each.step()
    close(flat(gan), flat(reference))
    with pytest.raises(ValueError, match="Muon, Adam, Muon, Adam"):
        tm.GDA(gan.groups(), 0.1, torch.optim.Adam).load_state_dict(opt.state_dict())


@pytest.mark.parametrize("wrap", [lambda opt: opt, tm.Lookahead])
def test_a_groups_base_overrides_the_optimisers_also_when_added_later(wrap):
    x, y, late, later = (leaf(1.0) for _ in range(4))
    groups = [{"params": x}, {"params": y, "maximize": True, "base": None}]
    opt = wrap(tm.GDA(groups, 0.1, partial(torch.optim.Adam, eps=5.0)))
    opt.add_param_group({"params": late, "player": 0, "base": torch.optim.RMSprop})
    opt.add_param_group({"params": later, "player": 0})
    opt.step(lambda: 5 * x * y * late * later)
    close(flat(x, y, late, later), torch.tensor([0.95, 1.5, 0.0, 0.95]), 1e-6)


def test_a_base_that_would_be_ignored_is_refused():
    def splitting(params, lr):
        return torch.optim.SGD([{"params": params[:1]}, {"params": params[1:]}], lr)

    groups = TinyGan().groups()
    with pytest.raises(ValueError, match="MirrorProx takes no base"):
        tm.MirrorProx([{**group, "base": torch.optim.SGD} for group in groups], 0.1)
    with pytest.raises(ValueError, match="groups of its own"):
        tm.GDA(groups, 0.1, splitting)


@pytest.mark.parametrize("size", [6, 200_000])
def test_a_resized_parameter_is_named_and_can_start_afresh(size):
    x, y = (torch.ones(8, requires_grad=True) for _ in range(2))
    opt = tm.GDA(tm.players(x, y), 0.1, torch.optim.Adam)
    opt.step(lambda: x.mean() * y.mean())
    x.data, before = torch.ones(size), flat(y)
    with pytest.raises(RuntimeError, match="resizing"):
        opt.step(lambda: x.mean() * y.mean())
    assert torch.equal(flat(y), before)
    del opt.state[x]
    opt.step(lambda: x.mean() * y.mean())
    close(flat(x), torch.full((size,), 0.9), 1e-3)


def test_state_that_a_base_nests_is_undone():
    class Nesting(torch.optim.SGD):
        def step(self):
            for p in (p for group in self.param_groups for p in group["params"]):
                self.state[p].setdefault("sums", [{"of": torch.zeros(())}])[0]["of"].add_(1)

    x, y, factors = leaf(1.0), leaf(2.0), iter([1, 1, 1, torch.nan])
    opt = tm.ExtraGradient(tm.players(x, y), 0.1, Nesting)
    opt.step(lambda: next(factors) * x @ y)
    with pytest.raises(tm.NonFiniteError):
        opt.step(lambda: next(factors) * x @ y)
    assert opt.state[x]["sums"][0]["of"] == 2
