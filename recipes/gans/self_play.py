"""Self-play: two policy networks see a zero-sum matrix game, and each picks a mixed strategy."""

import torch
from torch import Tensor, nn

from .task import Task

_GAMES, _ACTIONS, _WIDTH = 32, 5, 64
_ENTROPY = 0.02  # a small bonus, which makes each game's equilibrium unique


class SelfPlay(Task):
    """The row player takes the generator's place, and the column player the discriminator's."""

    title, headline = "Self-play", "exploitability"
    log_scale = ("exploitability",)

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def build(self) -> None:
        self.payoffs = torch.randn(_GAMES, _ACTIONS, _ACTIONS).to(self.device)  # what the row pays
        self.pair = nn.ModuleList([_policy(), _policy()]).to(self.device)
        self.generator, self.discriminator = self.pair

    def batch(self) -> tuple[Tensor, ...]:
        return (self.payoffs,)

    def losses(self, *batch: Tensor, penalty: float = 1) -> Tensor:
        (payoffs,) = batch
        row, column = (policy(payoffs).log_softmax(1) for policy in self.pair)
        paid = torch.einsum("gi,gij,gj->g", row.exp(), payoffs, column.exp())
        return (paid + _ENTROPY * (row.exp() * row - column.exp() * column).sum(1)).mean()

    def judged(self) -> nn.Module:
        return self.pair

    def measure(self, module: nn.Module, final: bool = False) -> dict[str, float]:
        """What the two players would gain by their best replies. It is 0 at a Nash equilibrium."""
        row, column = (policy(self.payoffs).softmax(1) for policy in module.children())
        most = torch.einsum("gi,gij->gj", row, self.payoffs).amax(1)
        least = torch.einsum("gij,gj->gi", self.payoffs, column).amin(1)
        return {"exploitability": float((most - least).mean())}


def _policy() -> nn.Module:
    hidden = nn.Linear(_ACTIONS**2, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU()
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(_WIDTH, _ACTIONS))
