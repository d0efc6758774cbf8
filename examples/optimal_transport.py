"""Neural optimal transport: find the cheapest map from a Gaussian onto a target, from samples.

A potential rewards the map for landing where the target lies. The target is the Gaussian moved by
a convex function's gradient, which is then the cheapest map. The error is the percentage of that
map's variance that the network leaves unexplained.
"""

import torch
from torch import Tensor
from versus_adam import Game, compare, mlp

ADAM_LR = 1e-2


def game() -> Game:
    transport, potential, anchors = mlp(8, 64, 8), mlp(8, 64, 1), torch.randn(6, 8)

    def cheapest(x: Tensor) -> Tensor:
        return x / 2 + torch.softmax(x @ anchors.T, 1) @ anchors

    def cost() -> Tensor:
        source, target = torch.randn(256, 8), cheapest(torch.randn(256, 8))
        moved = transport(source)
        effort = (moved - source).square().sum(1).mean() / 2
        return effort + potential(target).mean() - potential(moved).mean()

    def unexplained() -> Tensor:
        x = torch.randn(4096, 8)
        return 100 * (transport(x) - cheapest(x)).square().mean() / cheapest(x).var(0).mean()

    return transport, potential, cost, unexplained


if __name__ == "__main__":
    compare(game, ADAM_LR)
