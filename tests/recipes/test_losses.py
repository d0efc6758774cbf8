"""The scripts' losses and measures, on inputs with known values."""

import math
from functools import partial

import pytest
import torch
from games import close
from saved_runs import TINY_MIXTURE

import torch_minmax as tm
from torch_minmax.recipes import cifar10, mixture, self_play
from torch_minmax.recipes.config.loading import load
from torch_minmax.recipes.config.schema import LOSSES
from torch_minmax.recipes.training.monitor import fixed_field_norm

# Each script has its own copy of the losses, so that it can be copied alone.
scripts = pytest.mark.parametrize("script", [mixture, cifar10], ids=["mixture", "cifar10"])


def game(script, overrides):
    """The networks, and a function that draws a batch."""
    name, shape = ("mixture", [2]) if script is mixture else ("cifar10", [3, 32, 32])
    config = load(name, ["width=2", "latent=2", *overrides])
    G, D = script.generator(config), script.discriminator(config)
    return G, D, config, lambda: (torch.randn(4, *shape), torch.randn(4, 2), torch.rand(4))


def points(script, *rows):
    return torch.tensor(rows).view(len(rows), *([2] if script is mixture else [2, 1, 1]))


@scripts
@pytest.mark.parametrize("loss", [x for x in LOSSES if x != "linear"])
@pytest.mark.parametrize("weight", [0, 0.5])
def test_alternating_updates_see_the_same_game(script, loss, weight):
    G, D, config, draw = game(script, [f"loss={loss}", f"r1={weight}", f"r2={weight}"])
    losses = partial(script.gan_losses, G, D, config, *draw())
    both = losses()
    both = both if isinstance(both, tuple) else (both, -both)
    for player, module in enumerate((G, D)):
        params = list(module.parameters())
        expected = torch.autograd.grad(both[player], params, retain_graph=True)
        close(torch.autograd.grad(losses(turn=player)[player], params), expected, 1e-6)


@scripts
def test_the_losses_on_a_known_discriminator(script):
    batch = points(script, [1.0, 0]), points(script, [-0.25, 0]), torch.ones(1)
    expected = {"hinge": (0.75, 0.25), "wgan-gp": (0.75, -0.75 - 3 + 10 * 2**2)}
    expected["nonsaturating"] = (
        math.log1p(math.exp(0.75)),
        sum(math.log1p(math.exp(-x)) for x in (0.75, 3)),
    )
    expected["relativistic"] = math.log1p(math.exp(3.75)), math.log1p(math.exp(-3.75))
    losses = partial(script.gan_losses, torch.nn.Identity(), lambda x: 3 * x[:, 0])
    for loss, values in expected.items():
        found = losses(load("mixture", [f"loss={loss}"]), *batch)
        assert [x.item() for x in found] == pytest.approx(values)
    assert losses(load("mixture", ["loss=linear"]), *batch).item() == 3 + 0.75


@scripts
def test_penalties_on_a_known_discriminator(script):
    config = load("mixture", ["loss=hinge", "r1=0.5", "r2=3"])
    batch = points(script, [1.0, 0], [3, 0]), points(script, [2.0, 0], [2, 0]), torch.ones(2)
    penalty = 0.5 / 2 * (2**2 + 6**2) / 2 + 3 / 2 * 4**2
    for factor in (0, 4):
        losses = script.gan_losses(
            torch.nn.Identity(), lambda x: x[:, 0] ** 2, config, *batch, factor
        )
        assert [x.item() for x in losses] == [-4, 5 + factor * penalty]


@scripts
def test_the_linear_critic_is_linear_in_all_that_it_trains(script):
    _, D, _, draw = game(script, ["loss=linear"])
    if script is cifar10:
        D = cifar10.PatchCritic(draw()[0])
    (weights,), (samples, *_) = [p for p in D.parameters() if p.requires_grad], draw()
    (features,) = torch.autograd.grad(D(samples).mean(), weights)
    torch.nn.init.normal_(weights)
    assert features.any() and D(samples).mean().item() == pytest.approx(
        (features @ weights).item(), 1e-3
    )


@pytest.mark.parametrize(("channels", "size"), [(3, 32), (1, 64)])
def test_the_linear_critic_tells_images_from_their_shuffled_pixels(channels, size):
    def stripes():
        waves = torch.rand(256, channels, 1, 1) * 6 + torch.arange(size) / 3
        return waves.sin().expand(-1, -1, size, -1)

    def field(images):
        return torch.autograd.grad(D(images).mean() - D(stripes()).mean(), D.weights)[0].norm()

    torch.manual_seed(0)
    D = cifar10.PatchCritic(stripes(), count=16)
    shuffled = stripes().flatten(2)[..., torch.randperm(size**2)].unflatten(2, (size, size))
    assert field(shuffled) > 5 * field(stripes())


def test_the_linear_critic_stays_finite_on_blank_images():
    blank = torch.full((8, 3, 32, 32), -1.0)
    D = cifar10.PatchCritic(blank, count=4)
    (features,) = torch.autograd.grad(D(-torch.rand_like(blank)).mean(), D.weights)
    assert features.any() and features.square().sum().isfinite()


def test_the_fixed_samples_field_is_that_of_the_joined_batches():
    G, D, config, draw = game(mixture, [*TINY_MIXTURE[1:], "loss=hinge", "r1=1"])
    losses = partial(mixture.gan_losses, G, D, config)
    torch.manual_seed(0)
    joined = map(torch.cat, zip(*(draw() for _ in range(3)), strict=True))
    opt = tm.GDA(tm.players(G, D), 0.0)
    opt.step(partial(losses, *joined))
    found = fixed_field_norm(G, D, lambda: losses(*draw()), 3)
    assert found == pytest.approx(opt.stats["field_norm"], 1e-5)


def test_self_plays_error_is_what_best_replies_gain():
    uniform, payoffs = torch.full((1, 5), 0.2), torch.arange(25.0).view(1, 5, 5)
    # Against uniform play, the best column pays 14 and the best row 2.
    assert self_play.exploitability(uniform, uniform, payoffs) == pytest.approx(12)


@pytest.mark.parametrize(("name", "modes"), [("mixture", 8), ("mixture-grid", 25)])
def test_mixture_scores(name, modes):
    centres, deviation = mixture.mode_centres(config := load(name)), config.deviation
    score = partial(mixture.score, centres=centres, deviation=deviation)
    real = mixture.draw_real(20_000, centres, deviation)
    assert score(real) == pytest.approx({"modes": modes, "within_3_deviations": 0.989}, abs=0.003)
    assert score(centres[:3]) == {"modes": 3, "within_3_deviations": 1}
    assert score(real + 10 * deviation)["modes"] == 0
