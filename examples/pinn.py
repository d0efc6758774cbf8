"""A competitive physics-informed network (Zeng et al., 2023).

One network solves u'' = −π² sin(πx) with u(±1) = 0. Another bets on where it is wrong, and in which
direction. The error is the solution's relative L2 distance from sin(πx).
"""

import torch
from torch import Tensor, nn
from versus_adam import Game, compare, mlp

ADAM_LR = 3e-3


def game() -> Game:
    u, bettor = mlp(1, 32, 1, nn.Tanh), mlp(1, 32, 2, nn.Tanh)
    x = torch.linspace(-1, 1, 128)[:, None].requires_grad_()
    exact = torch.sin(torch.pi * x.detach())

    def winnings() -> Tensor:
        values, bets = u(x), bettor(x)
        (first,) = torch.autograd.grad(values.sum(), x, create_graph=True)
        (second,) = torch.autograd.grad(first.sum(), x, create_graph=True)
        on_equation = bets[:, :1] * (second / torch.pi**2 + exact)
        on_ends = (bets[:, 1:] * values)[[0, -1]]
        return on_equation.mean() + on_ends.mean()

    return u, bettor, winnings, lambda: torch.dist(u(x), exact) / exact.norm()


if __name__ == "__main__":
    compare(game, ADAM_LR)
