"""A step leaves the user's data alone, advances state once, and trains every layer or says so."""

import random
import threading
from itertools import cycle

import lightning
import numpy as np
import pytest
import torch
from games import TinyGan, close, flat, leaf
from torch import nn

import torch_minmax as tm

REPEATING = [tm.ExtraGradient.auto, tm.SecondOrderPerseus.auto]
DRAWS = {
    "python": random.random,
    "numpy": np.random.rand,
    "torch": lambda: torch.rand((), dtype=torch.float64).item(),
}


def in_a_thread(action):
    thread = threading.Thread(target=action)
    thread.start()
    thread.join()


@pytest.fixture
def another_thread():
    done = threading.Event()
    threading.Thread(target=done.wait).start()
    yield
    done.set()


@pytest.mark.usefixtures("another_thread")
@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
@pytest.mark.parametrize("when", ["first call", "all along"])
def test_a_prefetching_thread_is_not_rewound_and_the_closure_still_is(draw, when):
    x, y, batches, noises = leaf(1.0), leaf(1.0), [], []

    def prefetch(*_):
        in_a_thread(lambda: batches.append(draw()))

    def closure():
        noises.append(torch.randn(1, dtype=torch.float64))
        if when == "all along" or len(noises) % 2:
            prefetch()
        return (x + noises[-1]) @ y

    if when == "all along":
        x.register_hook(prefetch)
    opt = tm.ExtraGradient(tm.players(x, y), 0.1)
    for _ in range(6):
        noises.clear()
        opt.step(closure)
    assert len(set(batches)) == len(batches) >= 6 and noises[0] == noises[1]


@pytest.mark.usefixtures("another_thread")
def test_an_idle_thread_changes_nothing():
    x, y, draws = leaf(1.0), leaf(1.0), []
    opt = tm.ExtraGradient(tm.players(x, y), 0.1)
    for _ in range(3):
        opt.step(lambda: draws.append([draw() for draw in DRAWS.values()]) or x @ y)
    assert draws[::2] == draws[1::2] and [len({*x}) for x in zip(*draws, strict=True)] == [3] * 3


@pytest.mark.parametrize("make", REPEATING)
@pytest.mark.parametrize("source", ["rows", "one-hot", "generator", "number"])
def test_a_closure_that_takes_its_own_batch_is_refused(make, source):
    gan, own = TinyGan(zero_sum=True), torch.Generator()
    rows, hot = cycle(torch.randn(9, 8, 2).double()), cycle(torch.eye(2).double())
    weights = cycle([1.0, 2.0, 3.0])
    extra = {
        "rows": lambda: gan.D(next(rows)).mean(),
        "one-hot": lambda: gan.D(next(hot)).mean(),
        "generator": lambda: gan.D(torch.randn(2, generator=own).double()).mean(),
        "number": lambda: next(weights) * gan(),
    }[source]
    opt, start = make(gan.G, gan.D), flat(gan)
    with pytest.raises(RuntimeError, match="take the batch before the step"):
        opt.step(lambda: gan() + extra())
    assert torch.equal(flat(gan), start) and not opt.state
    tm.ExtraGradient(gan.groups(), 0.1, sample="fresh").step(lambda: gan() + extra())


@pytest.mark.parametrize(("read", "calls"), [(torch.Tensor.detach, 2), (torch.Tensor.item, 4)])
def test_values_that_follow_the_parameters_are_not_taken_for_other_data(read, calls):
    x, y, counts = leaf(1.0), leaf(1.0), []
    opt = tm.ExtraGradient(tm.players(x, y), 0.5)
    for _ in range(2):
        opt.step(lambda: read(x) * x * y)
        counts.append(opt.stats["evaluations"])
    assert counts == [calls, 2]


def test_running_statistics_are_not_taken_for_other_data():
    gan = TinyGan(middle=lambda: nn.BatchNorm1d(2))
    opt = tm.ExtraGradient(gan.groups(), 1.0)
    opt.step(lambda: gan()[0] + gan()[1])
    assert opt.stats["evaluations"] == 2


@pytest.mark.parametrize("make", [tm.ConsensusOpt.auto, tm.HGD.auto, *REPEATING])
def test_stop_iteration_reaches_the_loop_and_the_step_is_undone(make):
    opt = make((gan := TinyGan()).G, gan.D)
    opt.step(gan)
    before = flat(gan)
    with pytest.raises(StopIteration):
        opt.step(lambda: next(iter(())))
    assert torch.equal(flat(gan), before)


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner, self.shown, self.hidden, self.log = nn.Identity(), 0, torch.zeros(()), []

    def forward(self, x):
        self.shown, self.hidden = self.shown + len(x), self.hidden + 1
        self.log.append(self.shown)
        return self.inner(x) * self.hidden


@pytest.mark.parametrize("make", REPEATING)
@pytest.mark.parametrize("given", [lambda module: module, nn.Module.parameters])
def test_a_module_with_no_tensor_of_its_own_advances_once(make, given):
    gan = TinyGan(middle=Counting)
    opt, layer = make(given(gan.G), given(gan.D)), gan.G[1]
    for _ in range(3):
        opt.step(gan)
    assert (layer.shown, layer.hidden, layer.log) == (24, 3, [8, 16, 24])


@pytest.mark.parametrize("make", [tm.ConsensusOpt.auto, tm.ExtraGradient.auto])
def test_a_loss_that_is_cut_off_from_its_player_is_refused(make):
    gan = TinyGan()
    with pytest.raises(RuntimeError, match="player 0's loss does not depend on its parameters"):
        make(gan.G, gan.D).step(lambda: (gan.D(gan.G(gan.noise).detach()).mean(), gan()[1]))


def test_a_network_of_no_player_is_named_unless_it_is_frozen():
    gan, mapping = TinyGan(), nn.Linear(2, 2).double()
    opt = tm.GDA(gan.groups(), 0.1)
    with pytest.warns(tm.GameWarning, match="'weight' of a Linear belongs to no player"):
        opt.step(lambda: gan.D(gan.G(mapping(gan.noise))).mean())
    mapping.requires_grad_(False)
    opt.step(lambda: gan.D(gan.G(mapping(gan.noise))).mean())


def test_a_layer_that_replaces_a_players_own_is_refused_until_it_is_added():
    gan = TinyGan()
    opt = tm.ExtraGradient.auto(gan.G, gan.D)
    opt.step(gan)
    gan.D[2] = nn.Linear(2, 1).double()
    before = flat(gan.D[2])
    with pytest.raises(RuntimeError, match=r"'2\.weight'.*add_param_group"):
        opt.step(gan)
    opt.add_param_group({"params": gan.D[2].parameters()})
    opt.step(gan)
    assert (flat(gan.D[2]) != before).all()


@pytest.mark.parametrize("with_closure", [False, True])
def test_fabrics_bf16_mixed_steps_as_autocast_does(with_closure):
    def train(wrap, context):
        torch.manual_seed(0)
        G, D, z = wrap(nn.Linear(2, 2)), wrap(nn.Linear(2, 1)), torch.ones(4, 2)
        opt, value = tm.ConsensusOpt(tm.players(G, D), 0.1, 1.0), context(lambda: D(G(z)).mean())
        opt.step(value) if with_closure else (opt.backward(value()), opt.step())
        return flat(G, D)

    fabric = lightning.Fabric(accelerator="cpu", precision="bf16-mixed")
    expected = train(lambda x: x, torch.autocast("cpu", torch.bfloat16))
    close(train(fabric.setup_module, lambda x: x), expected, 1e-3)
    with pytest.raises(RuntimeError, match=r"fabric\.backward"):  # its own guard is back
        fabric.setup_module(nn.Linear(1, 1))(torch.ones(1)).backward()
