"""Operations, waits for the device and transient memory, all counted with no clock."""

from functools import partial

import pytest
import torch
from games import EVERY
from torch import nn
from torch.optim import Adam, RMSprop

import torch_minmax as tm
from benchmarks import cost
from benchmarks.counting import Counter


def hand_written(kind, G, D, closure, **kernel):
    groups = [{"params": G.parameters()}, {"params": D.parameters(), "maximize": True}]
    opt = kind(groups, 1e-4, **kernel)
    return lambda: (closure().backward(), opt.step(), opt.zero_grad())


def ours(method, base, G, D, closure, **kernel):
    opt = method(tm.players(G, D), 1e-4, base=partial(base, **kernel))
    return lambda: opt.step(closure)


CONTENDERS = {
    "hand-written Adam": partial(hand_written, Adam),
    "OptimisticSOAP": partial(
        hand_written, lambda groups, lr, foreach: tm.OptimisticSOAP(groups, lr, max_side=1024)
    ),
    "GDA with Adam": partial(ours, tm.GDA, Adam),
    "GDA with Adam, undo=False": partial(ours, partial(tm.GDA, undo=False), Adam),
    "ConsensusOpt with RMSprop": partial(ours, partial(tm.ConsensusOpt, gamma=1.0), RMSprop),
    "ExtraGradient with Adam": partial(ours, tm.ExtraGradient, Adam),
}


def count(build, width=1024, depth=24):
    """The second step of a pair of MLPs at batch 1, so that activations do not count."""
    with torch.device("meta"):
        G, D = (nn.Sequential(*(nn.Linear(width, width) for _ in range(depth))) for _ in range(2))
        noise = torch.ones(1, width)
    step = build(G, D, lambda: D(G(noise)).tanh().mean())
    for _ in range(2):
        with Counter() as counter:
            step()
    size = sum(p.nbytes for network in (G, D) for p in network.parameters())
    return {"host syncs": counter.syncs, "transient memory, in N": counter.peak / size}


@pytest.mark.parametrize(
    ("name", "budget"),
    [
        ("two OptimisticSOAPs", 215),
        ("ExtraGradient.auto", 275),
        ("ConsensusOpt.auto", 800),
        ("SecondOrderPerseus.auto", 1050),
    ],
)
def test_operations_on_a_dcgan(name, budget, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    build = partial(cost.random_dcgan, batch=2, width=4)
    step = cost.started(build, cost.CONTENDERS[name], steps=48)  # by when the noise shows
    assert budget / 2 < cost.operations(step) <= budget


@pytest.mark.parametrize(
    ("name", "syncs", "memory"),
    [
        ("hand-written Adam", 0, 1),
        ("OptimisticSOAP", 0, 3),
        ("GDA with Adam", 1, 4),
        ("GDA with Adam, undo=False", 2, 2),
        ("ConsensusOpt with RMSprop", 1, 4),
        ("ExtraGradient with Adam", 2, 6),
    ],
)
def test_a_steps_cost(name, syncs, memory):
    found = count(partial(CONTENDERS[name], foreach=False), width=256, depth=16)
    assert found["host syncs"] == syncs
    assert found["transient memory, in N"] == pytest.approx(memory, abs=0.1)


@pytest.mark.parametrize("rate", [0.1, torch.tensor(0.1), torch.tensor(0.1, device="meta")])
@pytest.mark.parametrize("bound", [0.01, torch.ones(3)])
@pytest.mark.parametrize(
    "name", ["GDA", "ExtraGradient", "MirrorProx", "ConsensusOpt", "ConsensusOpt-steered"]
)
def test_without_the_check_nothing_waits(name, bound, rate):
    x, y = (torch.ones(3, device="meta", requires_grad=True) for _ in range(2))
    groups = tm.players(x, y)
    if not name.startswith("ConsensusOpt"):
        groups[1]["constraint"] = tm.Box(-bound, bound)
    plain = {"base": None} if name.endswith("steered") else {}
    opt = EVERY[name](groups, lr=rate, check_finite=False, **plain)
    opt.step(lambda: x @ y)
    with Counter() as counter:
        opt.step(lambda: x @ y)
        if name.startswith(("GDA", "ConsensusOpt")):
            opt.backward(x @ y)
            opt.step()
    assert counter.syncs == 0


def test_a_boxs_copy_on_the_device_follows_its_bounds():
    box, point = tm.Box(0, 1), torch.ones(3, device="meta")
    for edit in (lambda: None, lambda: box.high.add_(1), lambda: setattr(box, "low", -box.high)):
        edit()
        with Counter() as counter:
            box(point)
            box(point)
        assert counter.syncs == 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("options", [{}, {"warmup": True}, {"decay": None}])
def test_a_moving_average_does_not_wait(options, dtype):
    layer = torch.nn.BatchNorm1d(2, device="meta", dtype=dtype)
    average = tm.moving_average(layer, **options)
    with Counter() as counter:
        for _ in range(3):
            average.update_parameters(layer)
    assert counter.syncs == 0 and average.n_averaged == 3


@pytest.mark.parametrize("method", [tm.ConsensusOpt, tm.ExtraGradient])
def test_the_brake_and_the_damping_add_no_wait(method):
    x, y = (torch.ones(3, 3, device="meta", requires_grad=True) for _ in range(2))
    opt = method.auto(x, y, check_finite=False)
    opt.step(lambda: (x * y).sum())
    with Counter() as counter:
        for _ in range(12):
            opt.step(lambda: (x * y).sum())
    assert counter.syncs == 0
