"""Small games from different fields, each with an error that needs no judge.

A game is built from the global random state, and ``scale`` multiplies its hidden layers' width.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import softplus

from torch_minmax import Simplex

BATCH, TEST = 256, 4096


@dataclass(frozen=True)
class Game:
    first: nn.Module
    second: nn.Module
    # What a closure returns, on a new batch. Told whose turn it is, it may skip the other's work.
    losses: Callable[[int | None], Any]
    error: Callable[[], Tensor]
    advance: Callable[[], None] = lambda: None  # before each iteration, as a data loader does

    def own_loss(self, player: int) -> Tensor:
        value = self.losses(player)
        return value[player] if isinstance(value, tuple) else -value if player else value


def transport(scale: int) -> Game:
    """Neural optimal transport. The error is the % of the true map's variance left unexplained."""
    centres = torch.randn(6, 8)
    mover, potential = mlp(8, [64 * scale] * 2, 8), mlp(8, [64 * scale] * 2, 1)
    test = torch.randn(TEST, 8)

    def optimal(x: Tensor) -> Tensor:  # as the gradient of any convex function is
        return x / 2 + (x @ centres.T).softmax(1) @ centres

    def value(turn: int | None) -> Tensor:
        source = torch.randn(BATCH, 8)
        moved = mover(source)
        cost = (moved - source).square().sum(1).mean() / 2 - potential(moved).mean()
        return cost if turn == 0 else cost + potential(optimal(torch.randn(BATCH, 8))).mean()

    return Game(mover, potential, value, lambda: 100 * unexplained(mover(test), optimal(test)))


def pinn(scale: int) -> Game:
    """A competitive PINN (Zeng et al., 2023) for Poisson's equation. The error is relative L2."""
    solution, bets = (mlp(1, [32 * scale] * 2, outputs, nn.Tanh) for outputs in (1, 2))
    points, ends = torch.linspace(-1, 1, 128)[:, None], torch.tensor([[-1.0], [1.0]])
    truth = torch.sin(math.pi * points)

    def value(turn: int | None) -> Tensor:
        x = points.clone().requires_grad_()
        residual = slope(slope(solution(x), x), x) / math.pi**2 + truth
        return (bets(points)[:, :1] * residual).mean() + (bets(ends)[:, 1:] * solution(ends)).mean()

    return Game(solution, bets, value, lambda: (solution(points) - truth).norm() / truth.norm())


def selfplay(scale: int) -> Game:
    """Two policy networks play 32 random 5×5 matrix games. The error is their exploitability."""
    payoffs = torch.randn(32, 5, 5)
    row, column = (mlp(25, [64 * scale] * 2, 5) for _ in range(2))

    def value(turn: int | None) -> Tensor:
        x, y = (policy(payoffs.flatten(1)).log_softmax(1) for policy in (row, column))
        paid = torch.einsum("gi,gij,gj->g", x.exp(), payoffs, y.exp())
        return (paid + 0.02 * (x.exp() * x - y.exp() * y).sum(1)).mean()  # less their entropies

    def error() -> Tensor:
        x, y = (policy(payoffs.flatten(1)).softmax(1) for policy in (row, column))
        return ((x[:, None] @ payoffs).amax((1, 2)) - (payoffs @ y[..., None]).amin((1, 2))).mean()

    return Game(row, column, value, error)


def instrument(scale: int) -> Game:
    """Instrumental-variable regression by adversarial moments. The error is the mean square."""
    estimate, witness = mlp(1, [64 * scale] * 2, 1), mlp(2, [64 * scale] * 2, 1)

    def effect(x: Tensor) -> Tensor:
        return x.sin() + 0.3 * x.abs()

    def observe(count: int) -> tuple[Tensor, Tensor, Tensor]:
        instruments, confounder = 6 * torch.rand(count, 2) - 3, torch.randn(count, 1)
        cause = instruments[:, :1] + confounder + 0.1 * torch.randn(count, 1)
        return instruments, cause, effect(cause) + confounder + 0.1 * torch.randn(count, 1)

    def value(turn: int | None) -> Tensor:
        instruments, cause, outcome = observe(BATCH)
        weight = witness(instruments)
        return (weight * (outcome - estimate(cause)) - 0.05 * weight.square()).mean()

    test = observe(TEST)[1]
    return Game(estimate, witness, value, lambda: (estimate(test) - effect(test)).square().mean())


def mixture(centres: Tensor, scale: int, r1: float = 0.1) -> Game:
    """A GAN. Each mode is owed an equal share within 3 deviations; the error is what is missing."""
    G, D = (mlp(2, [64 * scale] * 3, outputs, nn.ReLU) for outputs in (2, 1))

    def real() -> Tensor:
        return centres[torch.randint(len(centres), (BATCH,))] + 0.05 * torch.randn(BATCH, 2)

    def error() -> Tensor:
        shares = (torch.cdist(G(torch.randn(TEST, 2)), centres) < 0.15).float().mean(0)
        return (1 / len(centres) - shares).relu().sum()

    return Game(G, D, partial(gan_losses, lambda: G(torch.randn(BATCH, 2)), D, real, r1), error)


def digits(scale: int) -> Game:
    """A GAN on the UCI 8×8 digits (Alpaydin and Kaynak). The error is 100 energy distances."""
    data, activation = digit_images(), partial(nn.LeakyReLU, 0.2)
    G = nn.Sequential(mlp(16, [128 * scale] * 2, 64, activation), nn.Tanh())
    D = mlp(64, [128 * scale] * 2, 1, activation)

    def real() -> Tensor:
        return data[torch.randint(len(data), (128,))]

    def error() -> Tensor:
        return 100 * energy_distance(G(torch.randn(TEST, 16)), data)

    return Game(G, D, partial(gan_losses, lambda: G(torch.randn(128, 16)), D, real, 0.1), error)


def bellman(scale: int) -> Game:
    """Policy evaluation from sampled transitions, by the saddle form of the Bellman error.

    The chain has 64 states. The error is the % of the true values' variance left unexplained.
    """
    states, rewards, discount = torch.randn(64, 6), torch.randn(64, 1), 0.9
    transitions = (-2 * torch.cdist(states, states)).fill_diagonal_(-math.inf).softmax(1)
    truth = torch.linalg.solve(torch.eye(64) - discount * transitions, rewards)
    values, dual = (mlp(6, [64 * scale] * 2, 1) for _ in range(2))

    def value(turn: int | None) -> Tensor:
        here = torch.randint(64, (BATCH,))
        there = transitions[here].multinomial(1)[:, 0]
        estimates, weight = values(states), dual(states)[here]
        surprise = rewards[here] + discount * estimates[there] - estimates[here]
        return (weight * surprise - weight.square() / 2).mean()

    return Game(values, dual, value, lambda: 100 * unexplained(values(states), truth))


def allocation(scale: int) -> Game:
    """A network learns to project onto the simplex, and another to price its budget constraint.

    The error is the % of the true projections' variance left unexplained.
    """
    shares = nn.Sequential(mlp(6, [64 * scale] * 2, 6), nn.Softplus(5))
    price, test = mlp(6, [64 * scale] * 2, 1), torch.randn(1024, 6) / 2
    truth = Simplex(sizes=6)(test.flatten()).view_as(test)

    def value(turn: int | None) -> Tensor:
        wishes = torch.randn(BATCH, 6) / 2
        given = shares(wishes)
        excess = given.sum(1, keepdim=True) - 1
        return (given - wishes).square().sum(1).mean() / 2 + (price(wishes) * excess).mean()

    return Game(shares, price, value, lambda: 100 * unexplained(shares(test), truth))


def wasserstein(scale: int) -> Game:
    """WGAN-GP on a noisy spiral. The error is 100 sliced Wasserstein distances."""
    G, D = (mlp(inputs, [64 * scale] * 2, n, nn.ReLU) for inputs, n in ((4, 2), (2, 1)))

    def real(count: int) -> Tensor:
        angle = 1.5 * math.pi * (1 + 2 * torch.rand(count, 1))
        return angle / 7 * torch.cat([angle.cos(), angle.sin()], 1) + 0.04 * torch.randn(count, 2)

    def losses(turn: int | None) -> tuple[Tensor, Tensor | None]:
        with torch.set_grad_enabled(turn != 1):
            fake = G(torch.randn(BATCH, 4))
        score = D(fake).mean()
        if turn == 0:
            return -score, None
        data = real(BATCH)
        between = data.lerp(fake, torch.rand(BATCH, 1)).requires_grad_()
        steepness = (slope(D(between), between).square().sum(1) + 1e-12).sqrt()
        return -score, score - D(data).mean() + 0.1 * (steepness - 1).square().mean()

    def error() -> Tensor:
        clouds = torch.stack([G(torch.randn(8 * TEST, 4)), real(8 * TEST)])
        fake, data = (circle(16) @ clouds.mT).sort().values
        return 100 * (fake - data).abs().mean()

    return Game(G, D, losses, error)


def gan_losses(
    generate: Callable[[], Tensor],
    D: nn.Module,
    real: Callable[[], Tensor],
    r1: float,
    turn: int | None,
) -> tuple[Tensor, Tensor | None]:
    """The non-saturating loss, with an R1 penalty of this weight."""
    with torch.set_grad_enabled(turn != 1):
        fake = generate()
    score = D(fake)
    if turn == 0:
        return softplus(-score).mean(), None
    data = real().requires_grad_(bool(r1))
    real_score = D(data)
    penalty = r1 / 2 * slope(real_score, data).square().sum(1).mean() if r1 else 0
    return softplus(-score).mean(), softplus(score).mean() + softplus(-real_score).mean() + penalty


def mlp(
    inputs: int, hidden: list[int], outputs: int, activation: Callable[[], nn.Module] = nn.SiLU
) -> nn.Module:
    layers: list[nn.Module] = []
    for sizes in pairwise([inputs, *hidden, outputs]):
        layers += [nn.Linear(*sizes), activation()]
    return nn.Sequential(*layers[:-1])


def slope(y: Tensor, x: Tensor) -> Tensor:
    return torch.autograd.grad(y.sum(), x, create_graph=True)[0]


def digit_images() -> Tensor:
    return torch.tensor(load_digits().data).float() / 8 - 1


def energy_distance(fake: Tensor, data: Tensor) -> Tensor:
    """The data are the whole population, so their pairs include each point with itself."""
    within = torch.pdist(fake).mean() + torch.pdist(data).mean() * (1 - 1 / len(data))
    return 2 * torch.cdist(fake, data).mean() - within


def unexplained(estimate: Tensor, truth: Tensor) -> Tensor:
    return (estimate - truth).square().sum(1).mean() / truth.var(0).sum()


def circle(count: int) -> Tensor:
    angles = torch.arange(count) * (2 * math.pi / count)
    return torch.stack([angles.cos(), angles.sin()], 1)


# OptimisticSOAP's defaults were chosen on the first seven, and never on the rest.
DEVELOPMENT: dict[str, Callable[[int], Game]] = {
    "transport": transport,
    "pinn": pinn,
    "selfplay": selfplay,
    "instrument": instrument,
    "ring": partial(mixture, 2 * circle(8)),
    "grid": partial(mixture, torch.cartesian_prod(*[torch.linspace(-2, 2, 5)] * 2)),
    "digits": digits,
}
HELD_OUT = {"bellman": bellman, "allocation": allocation, "wasserstein": wasserstein}
GAMES = DEVELOPMENT | HELD_OUT
# Without the penalty, which does part of an optimiser's work.
BARE = {f"bare {name}": partial(GAMES[name], r1=0.0) for name in ("ring", "grid")}  # type: ignore[call-arg]
