"""Domain-adversarial training (Ganin et al., 2016) on scikit-learn's two moons.

The target domain is the source turned by 30 degrees, and has no labels. An encoder and a classifier
form one player, and a critic that tells the domains apart is the other.
"""

import math
from typing import Any

import torch
from sklearn.datasets import make_moons
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_minmax import ConsensusOpt, players

RATES = {"source only": 1e-2, "gradient reversal": 1e-2, "ConsensusOpt": 3e-2}


class Reverse(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, features: Tensor) -> Tensor:
        return features.view_as(features)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:  # type: ignore[override]
        return -gradient


def moons(seed: int, degrees: float) -> tuple[Tensor, Tensor]:
    points, labels = map(torch.tensor, make_moons(200, noise=0.1, random_state=seed))
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return (points - points.mean(0)).float() @ torch.tensor([[cos, sin], [-sin, cos]]), labels


def train(method: str, seed: int, steps: int = 500) -> float:
    """The last iterate's accuracy on fresh points of the target domain."""
    torch.manual_seed(seed)
    (source, labels), (target, _) = moons(seed, 0), moons(seed + 1000, 30)
    encoder, classifier = nn.Sequential(nn.Linear(2, 16), nn.Tanh()), nn.Linear(16, 2)
    critic = nn.Sequential(nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 2))
    model, domain = nn.Sequential(encoder, classifier), torch.arange(2).repeat_interleave(200)

    def terms(between: Any = lambda features: features) -> tuple[Tensor, Tensor]:
        features = encoder(torch.cat([source, target]))
        task = cross_entropy(classifier(features[:200]), labels)
        return task, cross_entropy(critic(between(features)), domain)

    def losses() -> tuple[Tensor, Tensor]:
        """Reversal written as a game: the model gains what the critic loses."""
        task, telling = terms()
        return task - telling, telling

    if method == "ConsensusOpt":
        game = ConsensusOpt(players(model, critic), RATES[method], 1.0, torch.optim.Adam)
        for _ in range(steps):
            game.step(losses)
    else:
        adam = torch.optim.Adam([*model.parameters(), *critic.parameters()], RATES[method])
        for _ in range(3 * steps):  # as many gradients as the game takes
            task, telling = terms(Reverse.apply)
            adam.zero_grad()
            (task if method == "source only" else task + telling).backward()
            adam.step()
    points, truth = moons(seed + 2000, 30)
    return model(points).argmax(1).eq(truth).float().mean().item()
