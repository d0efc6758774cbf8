"""The cost of one step, in units of one plain forward and backward pass of a zero-sum GAN."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from CGDs import BCGD
from cooper.optim import ExtraAdam
from torch import Tensor
from torch.nn.functional import softplus
from torch.nn.utils import get_total_norm
from torch.optim import Adam, RMSprop

import torch_minmax as tm
from torch_minmax.recipes import cifar10
from torch_minmax.recipes.config.loading import load
from torch_minmax.recipes.mixture import mlp

from .timing import Action, interleaved, medians, peak_megabytes, ratios, timed

LR, GAMMA = 1e-4, 1.0
CGD_LR, CGD_TOL = 0.01, 1e-5
SMALL, WIDE = load("mixture"), load("mixture", ["width=256", "depth=1"])
DCGAN: Any = load("cifar10", ["latent=128", "activation=relu", "batch_norm=false"])


class Gan:
    """Every contender gets the same initial weights and the same batches."""

    def __init__(self, model: str) -> None:
        torch.manual_seed(0)
        if model == "small":
            self.G, self.D = mlp(16, 2, SMALL), mlp(2, 1, SMALL)
            batches = [(torch.randn(256, 2), torch.randn(256, 16)) for _ in range(16)]
        elif model == "wide":
            self.G, self.D = mlp(16, 2, WIDE), mlp(2, 1, WIDE)
            batches = [(torch.randn(512, 2), torch.randn(512, 16)) for _ in range(16)]
        else:
            self.G, self.D = cifar10.generator(DCGAN), cifar10.discriminator(DCGAN)
            batches = [(2 * torch.rand(64, 3, 32, 32) - 1, torch.randn(64, 128)) for _ in range(4)]
        self.first_batch, self.batches = batches[0], itertools.cycle(batches)
        self.minimised, self.maximised = list(self.G.parameters()), list(self.D.parameters())
        self.params = self.minimised + self.maximised

    def value(self, real: Tensor, noise: Tensor) -> Tensor:
        return -softplus(self.D(self.G(noise))).mean() - softplus(-self.D(real)).mean()

    def losses(self, real: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        fake = self.D(self.G(noise))
        return softplus(-fake).mean(), softplus(fake).mean() + softplus(-self.D(real)).mean()

    def critic_loss(self, real: Tensor, noise: Tensor) -> Tensor:
        return softplus(self.D(self.G(noise).detach())).mean() + softplus(-self.D(real)).mean()

    def generator_loss(self, real: Tensor, noise: Tensor) -> Tensor:
        return softplus(-self.D(self.G(noise))).mean()


def unit(gan: Gan) -> Action:
    return lambda: torch.autograd.grad(gan.value(*next(gan.batches)), gan.params)


def ours(gan: Gan, method: Any, compiled: bool = False, **options: Any) -> Action:
    opt = method(tm.players(gan.G, gan.D), **options)
    closure = (
        tm.compile_losses(gan.value, gan.G, gan.D).closure
        if compiled
        else partial(partial, gan.value)
    )
    return lambda: opt.step(closure(*next(gan.batches)))


def cooper(gan: Gan) -> Action:
    both = ExtraAdam(gan.minimised, lr=LR), ExtraAdam(gan.maximised, lr=LR, maximize=True)

    def step() -> None:
        batch = next(gan.batches)
        for half in (ExtraAdam.extrapolation, ExtraAdam.step):
            for opt in both:
                opt.zero_grad()
            gan.value(*batch).backward()
            for opt in both:
                half(opt)

    return step


def hand_written(gan: Gan) -> Action:
    """Consensus optimisation as a careful user would write it: one forward, two backward passes."""
    opt = RMSprop(gan.params, lr=LR)
    signs = [1] * len(gan.minimised) + [-1] * len(gan.maximised)

    def step() -> None:
        opt.zero_grad()
        gradients = torch.autograd.grad(
            gan.value(*next(gan.batches)), gan.params, create_graph=True
        )
        hamiltonian = torch.stack([gradient.square().sum() for gradient in gradients]).sum() / 2
        slopes = torch.autograd.grad(hamiltonian, gan.params)
        for p, sign, gradient, slope in zip(gan.params, signs, gradients, slopes, strict=True):
            p.grad = torch.add(sign * gradient.detach(), slope, alpha=GAMMA)
        opt.step()

    return step


def two_adams(gan: Gan) -> Action:
    """The usual loop, which wastes no gradient."""
    for_g, for_d = Adam(gan.minimised, LR), Adam(gan.maximised, LR)

    def step() -> None:
        batch = next(gan.batches)
        for opt, loss, params in (
            (for_d, gan.critic_loss, gan.maximised),
            (for_g, gan.generator_loss, gan.minimised),
        ):
            opt.zero_grad()
            loss(*batch).backward(inputs=params)
            opt.step()

    return step


def in_turns(gan: Gan) -> Action:
    opt = tm.GDA(tm.players(gan.G, gan.D), LR, Adam)

    def step() -> None:
        batch = next(gan.batches)
        opt.step(lambda: (None, gan.critic_loss(*batch)))
        opt.step(lambda: (gan.generator_loss(*batch), None))

    return step


def competitive(gan: Gan) -> Action:
    """Held to the residual that cgds allows: relative to each player's gradient in turn."""
    gradients = torch.autograd.grad(gan.value(*gan.first_batch), gan.params)
    own = gradients[: len(gan.minimised)], gradients[len(gan.minimised) :]
    shares = itertools.cycle(float(get_total_norm(x) / get_total_norm(gradients)) for x in own)
    opt = tm.CompetitiveGradient(tm.players(gan.G, gan.D), CGD_LR)

    def step() -> None:
        tolerance = CGD_TOL * next(shares)
        for group in opt.param_groups:
            group["subproblem_tol"] = tolerance
        opt.step(partial(gan.value, *next(gan.batches)))

    return step


def cgds(gan: Gan) -> Action:
    # Its tolerance is on the squared residual.
    opt = BCGD(gan.maximised, gan.minimised, CGD_LR, CGD_LR, tol=CGD_TOL**2, collect_info=False)

    def step() -> None:
        opt.zero_grad()
        opt.step(gan.value(*next(gan.batches)))

    return step


consensus = partial(ours, method=tm.ConsensusOpt, lr=LR, gamma=GAMMA, base=RMSprop)
CONTENDERS: dict[str, Callable[[Gan], Action]] = {
    "unit": unit,
    "ExtraGradient with Adam": partial(ours, method=tm.ExtraGradient, lr=LR, base=Adam),
    "Cooper's ExtraAdam": cooper,
    "ConsensusOpt": consensus,
    "hand-written consensus": hand_written,
    "ConsensusOpt, every=8": partial(consensus, every=8),
    "CompetitiveGradient": competitive,
    "cgds BCGD": cgds,
    "GDA": partial(ours, method=tm.GDA, lr=LR, base=RMSprop),
    "GDA in turns": in_turns,
    "two Adams": two_adams,
    "OptimisticGradient": partial(ours, method=tm.OptimisticGradient, lr=LR, base=Adam),
    "HGD": partial(ours, method=tm.HGD, lr=LR, base=RMSprop),
    "SymplecticGradient": partial(ours, method=tm.SymplecticGradient, lr=LR, base=RMSprop),
    "SecondOrderPerseus": partial(
        ours, method=tm.SecondOrderPerseus, precondition=0.9, max_step_size=LR, max_products=4
    ),
}
PEERS = {
    "ExtraGradient with Adam": "Cooper's ExtraAdam",
    "ConsensusOpt": "hand-written consensus",
    "ConsensusOpt, compiled": "hand-written consensus",
    "CompetitiveGradient": "cgds BCGD",
    "GDA in turns": "two Adams",
}


def perseus() -> dict[str, Any]:
    """Quartiles of a step with one product, in gradients of the same game on the DCGAN."""

    def field(gan: Gan) -> None:
        for_g, for_d = gan.losses(*next(gan.batches))
        torch.autograd.grad(for_g, gan.minimised, retain_graph=True)
        torch.autograd.grad(for_d, gan.maximised)

    def step(gan: Gan, losses: Callable[..., Any]) -> Action:
        opt = tm.SecondOrderPerseus(tm.players(gan.G, gan.D), lr=LR, base=Adam, max_products=1)
        return lambda: opt.step(partial(losses, gan, *next(gan.batches)))

    games: dict[str, tuple[Action, Action]] = {
        "zero-sum": (unit(Gan("dcgan")), step(Gan("dcgan"), Gan.value)),
        "non-saturating": (partial(field, Gan("dcgan")), step(Gan("dcgan"), Gan.losses)),
    }
    return {
        name: ratios(interleaved({"unit": one, "step": other}, 15, calls=2), "step", "unit")
        for name, (one, other) in games.items()
    }


def against_peers(model: str, names: list[str], rounds: int, calls: int) -> dict[str, Any]:
    """Quartiles of each one's time as a share of its peer's."""
    steps = {x: CONTENDERS[x](Gan(model)) for name in names for x in (name, PEERS[name])}
    turns = interleaved(steps, rounds, calls=calls)
    return {name: ratios(turns, name, PEERS[name]) for name in names}


def measure(model: str, rounds: int, calls: int) -> dict[str, Any]:
    steps, results = {name: build(Gan(model)) for name, build in CONTENDERS.items()}, {}
    if model == "small":
        steps["ConsensusOpt, compiled"] = consensus(Gan(model), compiled=True)
        results["compile seconds"] = timed(steps["ConsensusOpt, compiled"])
    turns = interleaved(steps, rounds, calls=calls)
    rows: dict[str, dict[str, Any]] = {
        name: {"seconds": seconds, "units": ratios(turns, name, "unit")[1]}
        for name, seconds in medians(turns).items()
    }
    for name, peer in PEERS.items():
        if name in rows:
            rows[name]["quartiles of its share of the peer's time"] = ratios(turns, name, peer)
    for name, build in CONTENDERS.items():
        step = build(Gan(model))  # two steps, so that the optimiser's state is counted
        rows[name]["peak MB"] = peak_megabytes(lambda step=step: (step(), step()))  # type: ignore[misc]
    return {**results, **rows}
