"""Training under a constraint, with a Lagrange multiplier as the second player.

A linear classifier minimises its loss on benign tumours, while its loss on malignant ones may not
exceed a bound. The data are Breast Cancer Wisconsin (W. Wolberg, W. N. Street and O. Mangasarian),
as shipped with scikit-learn.
"""

from typing import Any

import torch
from sklearn.datasets import load_breast_cancer
from torch import nn
from torch.nn.functional import softplus

from torch_minmax import GDA, Box, ExtraGradient, players

BOUND = 0.1
# The model's rate and the multiplier's. ExtraGradient takes two gradients a step.
METHODS: dict[str, Any] = {
    "GDA": (GDA, 1.0, 10.0, 1),
    "ExtraGradient": (ExtraGradient, 1.0, 10.0, 2),
}


def train(method: str, seed: int, gradients: int = 400) -> list[float]:
    """By how much the bound is exceeded, after each gradient. Below 0, loss is being wasted."""
    torch.manual_seed(seed)
    features, benign = map(torch.tensor, load_breast_cancer(return_X_y=True))
    features = ((features - features.mean(0)) / features.std(0))[:, :5].float()
    model, multiplier = nn.Linear(5, 1), torch.zeros((), requires_grad=True)
    kind, rate, dual_rate, cost = METHODS[method]
    groups = players(model, multiplier)
    groups[1].update(constraint=Box(low=0), lr=dual_rate)
    opt = kind(groups, rate)

    def lagrangian() -> Any:
        suspicion = model(features)
        violation = softplus(-suspicion[benign == 0]).mean() - BOUND
        objective = softplus(suspicion[benign == 1]).mean()
        return objective + multiplier * violation, {"violation": violation}

    steps = [opt.step(lagrangian)[1]["violation"].item() for _ in range(gradients // cost)]
    return [violation for violation in steps for _ in range(cost)]
