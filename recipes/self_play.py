"""Self-play: two policy networks see a zero-sum matrix game, and each picks a mixed strategy.

python self_play.py optimizer=ExtraGradient
"""

import sys

import torch
from torch import Tensor, nn

from torch_minmax.recipes import Run, run_script

GAMES, ACTIONS, WIDTH = 32, 5, 64
# A small bonus makes each game's equilibrium unique. Its exploitability is about 0.01, and not 0.
ENTROPY = 0.02


def policy() -> nn.Module:
    hidden = nn.Linear(ACTIONS**2, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU()
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(WIDTH, ACTIONS))


def exploitability(row: Tensor, column: Tensor, payoffs: Tensor) -> float:
    """What the two players would gain by their best replies. It is 0 at a Nash equilibrium."""
    most = (row[:, :, None] * payoffs).sum(1).amax(1)
    least = (payoffs * column[:, None, :]).sum(2).amin(1)
    return float((most - least).mean())


def equilibrium(payoffs: Tensor) -> tuple[Tensor, Tensor]:
    """The strategies that training should reach, by multiplicative weights with a trial step."""

    def step(logits: Tensor, at: Tensor) -> Tensor:
        row, column = at.softmax(2)
        costs = [(payoffs * column[:, None, :]).sum(2), -(row[:, :, None] * payoffs).sum(1)]
        return logits - 0.2 * (torch.stack(costs) + ENTROPY * logits)

    logits = payoffs.new_zeros(2, GAMES, ACTIONS)
    for _ in range(2000):
        logits = step(logits, step(logits, logits))
    return logits[0].softmax(1), logits[1].softmax(1)


def train(run: Run) -> None:
    payoffs = torch.randn(GAMES, ACTIONS, ACTIONS).to(run.device)  # what the row player pays
    rows, columns = pair = nn.ModuleList([policy(), policy()]).to(run.device)
    opt = run.optimizer(rows, columns)

    def losses(payoffs: Tensor) -> Tensor:
        """The row player minimises this, and the column player maximises it."""
        row, column = rows(payoffs).log_softmax(1), columns(payoffs).log_softmax(1)
        paid = (row.exp()[:, :, None] * payoffs * column.exp()[:, None, :]).sum((1, 2))
        return (paid + ENTROPY * (row.exp() * row - column.exp() * column).sum(1)).mean()

    def measure(pair: nn.Module) -> dict[str, float]:
        row, column = (each(payoffs).softmax(1) for each in pair.children())
        return {"exploitability": exploitability(row, column, payoffs)}

    run.start(
        rows,
        columns,
        opt,
        losses,
        batch=lambda: (payoffs,),
        measure=measure,
        rising=[],
        real_scores={"exploitability": exploitability(*equilibrium(payoffs), payoffs)},
        measured=pair,
        title="Self-play",
    )
    for _ in run:
        (own,) = run.draw()  # this rank's share of the games
        run.log(opt.step(run.compiled(lambda: losses(own))))


if __name__ == "__main__":
    sys.exit(run_script(train, "self-play"))
