"""Self-play: two policy networks see a zero-sum matrix game, and each picks a mixed strategy.

The error is the exploitability, which is what the two would gain by their best replies. It is 0 at
a Nash equilibrium, and the small bonus for entropy keeps it above about 0.01.
"""

import torch
from torch import Tensor
from torch.distributions import Categorical
from versus_adam import Game, compare, mlp

ADAM_LR = 5e-4


def game() -> Game:
    payoffs = torch.randn(32, 5, 5)  # what the row player pays, in each of 32 games
    players = mlp(25, 64, 5), mlp(25, 64, 5)

    def strategies() -> list[Categorical]:
        return [Categorical(logits=x(payoffs.flatten(1)), validate_args=False) for x in players]

    def payment() -> Tensor:
        row, column = strategies()
        paid = torch.einsum("gi,gij,gj->g", row.probs, payoffs, column.probs)
        return (paid + 0.02 * (column.entropy() - row.entropy())).mean()

    def exploitability() -> Tensor:
        row, column = strategies()
        most = torch.einsum("gi,gij->gj", row.probs, payoffs).amax(1)
        least = torch.einsum("gij,gj->gi", payoffs, column.probs).amin(1)
        return (most - least).mean()

    return *players, payment, exploitability


if __name__ == "__main__":
    compare(game, ADAM_LR)
