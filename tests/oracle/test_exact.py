"""Second-order steps on torch's layers against float64 differences of the gradient."""

import contextlib
from functools import partial

import pytest
import torch
from games import close, flat
from torch import nn
from torch.nn import functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.nn.utils.parametrizations import orthogonal, weight_norm
from torch.utils.checkpoint import checkpoint

import torch_minmax as tm
from torch_minmax.oracle.game import Game as Oracle

pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm.*deprecated")


class Call(nn.Module):
    def __init__(self, function, *modules):
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(modules)

    def forward(self, x):
        return self.function(x, *self.parts)


def attend(x, **options):
    heads = x.view(3, 2, 2, 4)
    shared = heads[:, :1] if options.get("enable_gqa") else heads
    return F.scaled_dot_product_attention(heads, shared, shared.sin(), **options)


def image(layer):
    return Call(lambda x, layer: layer(x.view(3, 4, 2, 2)), layer)


def transformer():
    return nn.TransformerEncoderLayer(4, 2, 4, 0.0, "gelu", batch_first=True)


ACTIVATIONS = (
    "CELU ELU GELU GLU Hardshrink Hardswish Hardtanh LeakyReLU LogSigmoid Mish PReLU ReLU ReLU6 "
    "SELU SiLU Sigmoid Softplus Softshrink Softsign Tanh Tanhshrink"
)
BLIND = torch.tensor([[False, False], [True, True]])
# Each takes a tensor of shape (3, 4, 4). The first ones are wrong or missing in torch itself.
REPAIRED = {
    "weight_norm": lambda: weight_norm(nn.Conv1d(4, 3, 2)),
    "weight_norm-last": lambda: weight_norm(nn.Linear(4, 3), dim=1),
    "weight_norm-old": lambda: nn.utils.weight_norm(nn.ConvTranspose1d(4, 2, 2)),
    "LayerNorm": lambda: nn.LayerNorm(4, eps=0.1),
    "LayerNorm-2d": lambda: nn.LayerNorm((4, 4), bias=False),
    "LayerNorm-bare": lambda: nn.LayerNorm(4, elementwise_affine=False),
    "BatchNorm1d": lambda: nn.BatchNorm1d(4, eps=0.1),
    "BatchNorm2d-bare": lambda: image(nn.BatchNorm2d(4, affine=False)),
    "InstanceNorm1d": lambda: nn.InstanceNorm1d(4, affine=True, track_running_stats=True),
    "InstanceNorm2d": lambda: image(nn.InstanceNorm2d(4)),
    "attention": lambda: Call(attend),
    "attention-causal": lambda: Call(partial(attend, is_causal=True, scale=0.3)),
    "attention-masked": lambda: Call(partial(attend, attn_mask=BLIND)),
    "attention-grouped": lambda: Call(partial(attend, enable_gqa=True)),
    "Transformer": transformer,
}
OTHERS = {
    **{name: getattr(nn, name) for name in ACTIVATIONS.split()},
    **{name: partial(getattr(nn, name), -1) for name in ("Softmax", "LogSoftmax", "Softmin")},
    **{
        name: lambda name=name: Call(lambda x, rnn: rnn(x)[0], getattr(nn, name)(4, 3))
        for name in ("RNN", "GRU", "LSTM")
    },
    **{
        name: partial(getattr(nn, name), 2)
        for name in ("MaxPool1d", "AvgPool1d", "AdaptiveAvgPool1d", "AdaptiveMaxPool1d")
    },
    **{
        f"Upsample-{mode}": lambda mode=mode: image(nn.Upsample(scale_factor=2, mode=mode))
        for mode in ("nearest", "bilinear", "bicubic")
    },
    **{
        f"Conv-{mode}": partial(nn.Conv1d, 4, 4, 3, 2, 2, 2, 2, padding_mode=mode)
        for mode in ("zeros", "reflect", "replicate", "circular")
    },
    **{
        name: lambda name=name: Call(lambda x: getattr(F, name)(x.sigmoid(), x.flip(0).sigmoid()))
        for name in ("mse_loss", "l1_loss", "smooth_l1_loss", "huber_loss", "cosine_similarity")
    },
    "bce": lambda: Call(lambda x: F.binary_cross_entropy(x.sigmoid(), x.flip(0).sigmoid())),
    "bce-logits": lambda: Call(lambda x: F.binary_cross_entropy_with_logits(x, x.flip(0).sin())),
    "cross_entropy": lambda: Call(lambda x: F.cross_entropy(x, torch.arange(4).expand(3, 4))),
    "BatchNorm-eval": lambda: nn.BatchNorm1d(4).eval(),
    "GroupNorm": lambda: nn.GroupNorm(2, 4),
    "RMSNorm": lambda: nn.RMSNorm(4),
    "LocalResponseNorm": lambda: nn.LocalResponseNorm(2, alpha=1.0),
    "normalize": lambda: Call(F.normalize),
    "std": lambda: Call(lambda x: x.std(0)),
    "Bilinear": lambda: Call(lambda x, layer: layer(x, x.sin()), nn.Bilinear(4, 4, 2)),
    "ConvTranspose2d": lambda: image(nn.ConvTranspose2d(4, 2, 2, 2)),
    "PixelShuffle": lambda: image(nn.PixelShuffle(2)),
    "Unfold": lambda: image(nn.Unfold(2, padding=1)),
    "orthogonal": lambda: orthogonal(nn.Linear(4, 4), orthogonal_map="cayley"),
    "weight_norm-whole": lambda: weight_norm(nn.Linear(4, 3), dim=None),
}
LAYERS = {**REPAIRED, **OTHERS}


class Game(nn.Module):
    def __init__(self, layer, penalty, run=lambda layer, x: layer(x)):
        super().__init__()
        torch.manual_seed(0)
        self.G, self.D = nn.Linear(4, 4), nn.ModuleList([nn.Linear(4, 4), layer()])
        for p in self.double().parameters():
            p.data += 0.3 * torch.randn_like(p)
        self.noise, self.penalty, self.run = torch.randn(3, 4, 4).double(), penalty, run

    def forward(self):
        fake = self.G(self.noise)
        output = self.run(self.D[1], self.D[0](fake)).flatten().to(self.noise.dtype)
        score = (output + torch.arange(len(output))).sin().mean()
        wrt = {"none": [], "input": [fake], "weights": [*self.D.parameters()]}[self.penalty]
        gradients = torch.autograd.grad(score, wrt, create_graph=True) if wrt else []
        return -score, score.exp() + 10 * sum(x.square().sum() for x in gradients)

    def field(self):
        """By torch alone. It needs second derivatives at most, which it has with this kernel."""
        with sdpa_kernel(SDPBackend.MATH):
            gradients = [
                torch.autograd.grad(loss, [*network.parameters()], retain_graph=True)
                for loss, network in zip(self(), (self.G, self.D), strict=True)
            ]
        return parameters_to_vector(x.contiguous() for own in gradients for x in own)


def assert_descends_the_hamiltonian(game, step, field=Game.field):
    """The step is ``−Jᵀξ``, which is minus the gradient of ``‖ξ‖² / 2``."""
    start = flat(game)
    step(tm.HGD(tm.players(game.G, game.D), lr=1.0), game)
    found = start - flat(game)
    for direction in torch.randn(2, len(start), dtype=torch.float64):
        values = []
        for sign in (1, -1):
            vector_to_parameters(start + sign * 1e-6 * direction, game.parameters())
            values.append(field(game).square().sum() / 2)
        close(found @ direction, (values[0] - values[1]) / 2e-6, 1e-6 * found.norm().item())


def with_closure(opt, game):
    opt.step(game)


def with_backward(opt, game, context=contextlib.nullcontext):
    with context():
        opt.backward(*game())
    opt.step()


@pytest.mark.parametrize("penalty", ["none", "input"])
@pytest.mark.parametrize("name", LAYERS)
def test_layers(name, penalty):
    assert_descends_the_hamiltonian(Game(LAYERS[name], penalty), with_closure)


@pytest.mark.parametrize("penalty", ["none", "input"])
@pytest.mark.parametrize("name", REPAIRED)
def test_a_forward_pass_that_ran_before_backward(name, penalty):
    step = with_backward
    if penalty != "none" and name.startswith(("attention", "Transformer")):
        step = partial(with_backward, context=partial(sdpa_kernel, SDPBackend.MATH))
    assert_descends_the_hamiltonian(Game(LAYERS[name], penalty), step)


@pytest.mark.parametrize("name", ["attention", "Transformer"])
def test_a_penalty_through_fused_attention_before_backward_names_the_way_out(name):
    game = Game(LAYERS[name], "input")
    with pytest.raises(RuntimeError, match="sdpa_kernel"):
        with_backward(tm.HGD(tm.players(game.G, game.D), lr=1.0), game)


@pytest.mark.parametrize("penalty", ["none", "input"])
@pytest.mark.parametrize("name", ["weight_norm", "LayerNorm", "BatchNorm1d", "Transformer"])
def test_under_checkpointing(name, penalty):
    game = Game(LAYERS[name], penalty, partial(checkpoint, use_reentrant=False))
    assert_descends_the_hamiltonian(game, with_closure)


@pytest.mark.parametrize("run", [lambda f, x: f(x), partial(checkpoint, use_reentrant=False)])
@pytest.mark.parametrize("name", [x for x in REPAIRED if x.startswith(("attention", "Trans"))])
def test_attention_under_a_penalty_at_first_order(name, run):
    game = Game(LAYERS[name], "input", run)
    expected = flat(game) - game.field()
    tm.GDA(tm.players(game.G, game.D), lr=1.0).step(game)
    close(flat(game), expected)


class WrittenOutWeightNorm(nn.Module):
    def __init__(self):
        super().__init__()
        layer = weight_norm(nn.Linear(4, 3, bias=False))
        self.g, self.v = layer.parameters()

    def forward(self, x):
        return x @ (self.g * self.v / self.v.norm(dim=1, keepdim=True)).T


@pytest.mark.parametrize("method", [tm.GDA, tm.HGD, tm.SymplecticGradient])
def test_a_penalty_on_the_gradient_of_normalised_weights(method):
    layers = WrittenOutWeightNorm, lambda: weight_norm(nn.Linear(4, 3, bias=False))
    games = [Game(layer, "weights") for layer in layers]
    for game in games:
        method(tm.players(game.G, game.D), lr=0.1).step(game)
    close(*map(flat, games))


@pytest.mark.parametrize("name", ["weight_norm", "LayerNorm", "BatchNorm1d", "Transformer"])
def test_the_curvature_of_order_3(name):
    game = Game(LAYERS[name], "none")
    oracle = Oracle(tm.players(game.G, game.D), (), check_finite=True)
    along, across = torch.randn(2, len(flat(game)), dtype=torch.float64)
    with oracle.transaction(game, second_order=True, repeated=True):
        start = oracle.position()
        found = oracle.model(start, derivatives=True).curvature(along)(across)
        ahead, behind = (
            oracle.model(start + step * along, derivatives=True).product(across)
            for step in (1e-6, -1e-6)
        )
    close(found, (ahead - behind) / 2e-6, 1e-6 * found.norm().item())


@pytest.mark.parametrize(
    ("name", "precision"),
    [(x, torch.float32) for x in ("LSTM", "GRU", *REPAIRED)]
    + [(x, torch.bfloat16) for x in REPAIRED],
)
def test_narrower_kernels_follow_float64(name, precision):
    """Some layers have other kernels in float32, and autocast mixes dtypes within one."""
    wide, narrow = Game(LAYERS[name], "input"), Game(LAYERS[name], "input").float()
    narrow.noise, start = narrow.noise.float(), flat(wide)
    tm.HGD(tm.players(wide.G, wide.D), lr=1.0).step(wide)
    with torch.autocast("cpu", enabled=precision == torch.bfloat16):
        tm.HGD(tm.players(narrow.G, narrow.D), lr=1.0).step(narrow)
    error = (flat(narrow) - flat(wide)).norm() / (flat(wide) - start).norm()
    assert error < (1e-4 if precision == torch.float32 else 0.15)


@pytest.mark.parametrize(
    ("name", "layer"),
    [
        ("hardsigmoid", nn.Hardsigmoid),
        ("embedding_bag", lambda: Call(lambda x: F.embedding_bag(torch.eye(3).long(), x[0]))),
    ],
)
def test_an_operation_with_no_second_derivative_is_named(name, layer):
    game = Game(layer, "none")
    with pytest.raises(RuntimeError, match=f"{name}.*ExtraGradient"):
        tm.HGD(tm.players(game.G, game.D), lr=1.0).step(game)


def test_cudnn_is_off_for_an_rnn_that_is_differentiated_twice():
    seen = []

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func in (torch.lstm, F.linear):
                seen.append((func.__name__, torch.backends.cudnn.enabled))
            return func(*args, **kwargs or {})

    game = Game(LAYERS["LSTM"], "none")
    for method, enabled in ((tm.HGD, False), (tm.GDA, True)):
        seen.clear()
        with Watch():
            method(tm.players(game.G, game.D), lr=0.1).step(game)
        assert set(seen) == {("linear", True), ("lstm", enabled)}


def test_a_checkpointed_block_runs_as_often_whatever_its_depth():
    def runs(depth):
        def layers():
            return nn.Sequential(*(weight_norm(nn.Linear(4, 4)) for _ in range(depth)))

        game, calls = Game(layers, "none", partial(checkpoint, use_reentrant=False)), []
        game.D[1].register_forward_pre_hook(lambda *_: calls.append(None))
        tm.HGD(tm.players(game.G, game.D), lr=0.1).step(lambda: game()[0])
        return len(calls)

    assert runs(1) == runs(8) <= 4


def test_mish_does_not_overflow():
    x, y = torch.tensor(1.0, requires_grad=True), torch.tensor(120.0, requires_grad=True)
    tm.HGD(tm.players(x, y), lr=0.5).step(lambda: F.mish(x * y))
    assert (x.item(), y.item()) == (0.5, 60)
