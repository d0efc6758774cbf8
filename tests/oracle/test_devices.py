"""What CUDA and MPS do differently, with stand-ins on the CPU."""

import inspect
import math
import re
from pathlib import Path

import pytest
import torch
from games import EVERY, TinyGan, close, flat, leaf
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_minmax as tm
from torch_minmax.oracle.layout import Layout

aten = torch.ops.aten


@pytest.fixture
def kernels():
    """Registers CPU kernels, so that autograd builds the nodes that another device would."""
    library = torch.library.Library("aten", "IMPL")
    yield lambda name, function: library.impl(name, function, "CPU")
    library._destroy()


def test_every_node_that_we_match_by_name_exists():
    import torch._dynamo  # the next import is circular without it
    from torch._functorch._aot_autograd import runtime_wrappers
    from torch.nn.modules import _functions
    from torch.nn.parallel import distributed
    from torch.utils import checkpoint

    source = "".join(x.read_text("utf-8") for x in Path(tm.__file__).parent.rglob("*.py"))
    names = set(re.findall(r'"(_?[A-Z]\w+Backward\d?|AccumulateGrad|CppFunction|Error)"', source))
    theirs = "".join(
        map(inspect.getsource, (runtime_wrappers, _functions, distributed, checkpoint))
    )
    in_python = {f"{name}Backward" for name in re.findall(r"class (\w+)\(.*Function\)", theirs)}
    # The type of the nodes that C++ extensions define is not listed anywhere in Python.
    (binary,) = (Path(torch.__file__).parent / "lib").glob("*torch_python.[sd]*")
    unlisted = {"CppFunction"} if b"CppFunction\0" in binary.read_bytes() else set()
    unknown = names - in_python - unlisted - {*dir(torch._C._functions)}
    assert len(names) > 20 and not unknown


def test_flash_attention_is_causal_from_the_lower_right(kernels):
    def weights(q, k):
        hidden = torch.tensor([[False, False, False, True], [False] * 4])
        return (q @ k.mT / 2).masked_fill(hidden, -math.inf).softmax(-1)

    def attend(q, k, v):
        return weights(q, k) @ v

    def backward(incoming, q, k, v, *_, **__):
        shares, pulled = weights(q, k), incoming @ v.mT
        scores = shares * (pulled - (shares * pulled).sum(-1, keepdim=True)) / 2
        return scores @ k, scores.mT @ q, shares.mT @ incoming

    def forward(q, k, v, *_, **__):
        spare = [torch.empty(0) for _ in range(6)]
        return attend(q, k, v), *spare[:3], 0, 0, *spare[3:]

    kernels("_scaled_dot_product_flash_attention", forward)
    kernels("_scaled_dot_product_flash_attention_backward", backward)
    ends = []
    for kernel in (attend, lambda *x: aten._scaled_dot_product_flash_attention(*x, 0.0, True)[0]):
        torch.manual_seed(0)
        x, y = (torch.randn(1, 1, n, 4, dtype=torch.float64, requires_grad=True) for n in (2, 4))
        opt = tm.ConsensusOpt(tm.players(x, y), 0.1, 1.0)
        opt.backward(kernel(x, y, y.sin()).sin().sum())
        opt.step()
        ends.append(flat(x, y))
    close(*ends)


def test_apples_max_pooling_gets_a_second_derivative(kernels):
    def train():
        torch.manual_seed(0)
        G, D = nn.Conv2d(1, 1, 1), nn.Sequential(nn.Conv2d(1, 2, 1), nn.MaxPool2d(2), nn.Tanh())
        noise = torch.randn(2, 1, 4, 4)
        tm.ConsensusOpt(tm.players(G, D), 0.1, 1.0).step(lambda: D(G(noise)).mean())
        return flat(G, D), D[1](noise.requires_grad_()).grad_fn.name()

    expected, _ = train()
    kernels("max_pool2d", lambda x, *options: aten.max_pool2d_with_indices(x, *options)[0])
    kernels(
        "max_pool2d_backward",
        lambda incoming, x, *_: aten.max_unpool2d(
            incoming, aten.max_pool2d_with_indices(x, [2, 2])[1], [4, 4]
        ),
    )
    found, node = train()
    assert node == "MaxPool2DBackward0"
    close(found, expected, 1e-6)


def test_on_mps_only_views_of_one_storage_can_overlap():
    class OnMetal(nn.Parameter):
        device = torch.device("mps", 0)

        def data_ptr(self):
            return 4096 + id(self) % 64

    weights = torch.zeros(2, 64)
    tm.GDA(tm.players(OnMetal(weights.clone()), OnMetal(weights.clone())), 0.1)
    tm.GDA(tm.players(*map(OnMetal, weights)), 0.1)
    with pytest.raises(ValueError, match="share memory"):
        tm.GDA(tm.players(OnMetal(weights), OnMetal(weights[1])), 0.1)


@pytest.mark.parametrize("turns", [[(1,), (0,)], [(1,), (0, 1)], [(0, 1), (1,)]])
@pytest.mark.filterwarnings("ignore:.*data pointer of FakeTensor")
def test_players_on_two_devices_take_turns_before_a_step(turns):
    with FakeTensorMode():  # which refuses to mix devices
        x, y = (torch.ones(3, device=f"meta:{i}", requires_grad=True) for i in range(2))
        opt = tm.GDA(tm.players(x, y), 0.1, check_finite=False)
        for turn in turns:
            opt.backward(*(x.to(y.device) @ y if i in turn else None for i in range(2)))
        opt.step()
    assert (x.grad.device, y.grad.device) == (x.device, y.device) and x._version and y._version


@pytest.mark.parametrize(
    "constraint",
    [tm.Box(-0.01), tm.Box(0, torch.tensor([[0.1], [0.7]])), tm.Simplex([0.1, 0.7], sizes=2)],
)
def test_a_saved_constraint_is_exact_and_holds_no_tensor_to_move(constraint):
    groups = tm.players(torch.ones(2, 2), torch.ones(1))
    saved = tm.GDA([{**groups[0], "constraint": constraint}, groups[1]], 0.1).state_dict()
    assert not any(map(torch.is_tensor, tree_leaves(saved)))
    opt, point = tm.GDA(groups, 0.1), torch.tensor([[-1.0, 1], [1, -1]], dtype=torch.float64)
    opt.load_state_dict(saved)
    assert torch.equal(opt.param_groups[0]["constraint"](point), constraint(point))


def test_float64_never_goes_to_the_device():
    class NoDoubles(TorchDispatchMode):
        def __torch_dispatch__(self, func, _, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if func is aten._to_copy.default and result.is_meta:
                assert torch.float64 not in (args[0].dtype, result.dtype)
            return result

    point = torch.ones(4, device="meta")
    with NoDoubles():
        assert (
            tm.Box(0, torch.ones(4))(point).is_meta and tm.Simplex([1, 2], sizes=2)(point).is_meta
        )


def test_cudnn_is_off_where_an_rnns_dropout_is_replayed():
    seen, rnn, y = [], nn.LSTM(1, 1, 2, dropout=0.5), leaf(1.0)

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            seen.extend([torch.backends.cudnn.enabled] if func is torch.lstm else [])
            return func(*args, **kwargs or {})

    for method, training in ((tm.ExtraGradient, True), (tm.ExtraGradient, False), (tm.GDA, True)):
        with Watch():
            opt = method(tm.players(rnn.train(training), y), 0.1)
            opt.step(lambda: rnn(torch.ones(1, 1))[0].sum() * y)
    assert seen == [False, False, True, True, True]


def test_data_parallels_other_devices_are_replayed(monkeypatch):
    gan, states, seen = TinyGan(), {0: 0, 1: 10}, []

    def forward(x):
        seen.append([*states.values()])
        states.update({index: state + 1 for index, state in states.items()})
        return gan.D.module(x)

    gan.D = nn.DataParallel(gan.D)
    gan.D.device_ids, gan.D.src_device_obj = [0, 1], torch.device("cuda", 0)
    monkeypatch.setattr(gan.D, "forward", forward)
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda device: states[device.index])
    monkeypatch.setattr(
        torch.cuda, "set_rng_state", lambda x, device: states.update({device.index: x})
    )
    tm.ExtraGradient(gan.groups(), 0.1).step(gan)
    assert seen == [[0, 10], [1, 11]] * 2


def test_the_flat_vector_lies_where_most_entries_do():
    small, large = leaf(1.0), torch.ones(2000, device="meta", requires_grad=True)
    layout = Layout(tm.players(small, large))
    joined = layout.flatten(layout.params)
    assert (joined.device, joined.dtype) == (large.device, torch.float32)


@pytest.mark.parametrize("name", ["GDA", "GDA-Adam", "ExtraGradient", "ConsensusOpt"])
def test_a_float64_scalar_beside_a_float32_network_keeps_its_precision(name):
    ends = []
    for dtype in (torch.float32, torch.float64):
        x, y = leaf(1e4 + 1 / 3), torch.full((2000,), 1e-3, dtype=dtype, requires_grad=True)
        opt = EVERY[name](tm.players(x, y))
        opt.step(lambda x=x, y=y: 1e-4 * x * y.mean())
        ends.append(x.item() - (1e4 + 1 / 3))
    assert ends[0] == pytest.approx(ends[1], 1e-3) and ends[0]


@pytest.mark.device
@pytest.mark.parametrize("make", EVERY.values(), ids=EVERY)
@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.filterwarnings("ignore::torch_minmax.SubproblemWarning")
def test_float32_steps_on_the_device_follow_the_cpus(make, apart, device):
    def train(first, second):
        with torch.device("cpu"):
            gan = TinyGan().float()
        G, D, noise = gan.G.to(first), gan.D.to(second), gan.noise.float().to(first)
        opt = make(gan.groups())
        # SOAP's first step has directions with no gradient but rounding, which must stay below eps.
        for group in (x for x in opt.param_groups if "eps" in x):
            group["eps"] = 1e-4
        for _ in range(2):
            opt.step(lambda: D(G(noise).to(second)).tanh().mean())
        return torch.cat([flat(G).cpu(), flat(D).cpu()])

    close(train("cpu" if apart else device, device), train("cpu", "cpu"), 1e-3)
