"""Learn a zero-sum game's payoffs from observed play, with its equilibrium as a layer.

The payoff matrix depends on a context through unknown weights. In each context we see the players'
actions, drawn from the logit equilibrium, and we raise their likelihood. The setting is that of
Ling, Fang and Kolter (2018), *What game are we playing?*
"""

import torch
from torch import Tensor

from torch_minmax import Simplex, solve

ACTIONS, FEATURES, CONTEXTS, PLAYS = 3, 2, 24, 2000


def equilibrium(weights: Tensor, contexts: Tensor) -> tuple[Tensor, ...]:
    """Both players' mixed strategies, with a row for each context. All are solved at once."""
    payoffs = torch.einsum("cf,fij->cij", contexts, weights)

    def value(x: Tensor, y: Tensor) -> Tensor:
        entropies = (x * x.log()).sum(1) - (y * y.log()).sum(1)
        return torch.einsum("ci,cij,cj->c", x, payoffs, y) + entropies

    starts, sets = (torch.full((len(contexts), ACTIONS), 1 / ACTIONS),) * 2, [Simplex()] * 2
    return solve(value, starts, constraint=sets, batch=True, differentiable=True).point


def main(steps: int = 60, seed: int = 0) -> tuple[float, float]:
    """The largest error in a predicted probability on new contexts, before and after learning."""
    torch.manual_seed(seed)
    truth = 2 * torch.randn(FEATURES, ACTIONS, ACTIONS)
    seen, unseen = torch.randn(2, CONTEXTS, FEATURES)
    played = torch.stack(equilibrium(truth, seen))
    counts = torch.distributions.Multinomial(PLAYS, played).sample()
    weights = torch.zeros_like(truth, requires_grad=True)

    @torch.no_grad()
    def error() -> float:
        learned, true = (torch.stack(equilibrium(each, unseen)) for each in (weights, truth))
        return float((learned - true).abs().max())

    before, optimizer = error(), torch.optim.Adam([weights], lr=0.3)
    for _ in range(steps):
        optimizer.zero_grad()
        loss = -(counts * torch.stack(equilibrium(weights, seen)).log()).mean() / PLAYS
        loss.backward()
        optimizer.step()
    return before, error()


if __name__ == "__main__":
    print("largest error in a probability: {:.3f} before, {:.3f} after".format(*main()))
