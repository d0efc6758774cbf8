"""The Dirac-GAN: one parameter for each player, and the equilibrium at the origin."""

import math
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_minmax.logger import open_writer
from torch_minmax.problems import dirac

from ..config.schema import DiracConfig
from ..output import save_figure
from ..plots import CARD, as_image, panels, phase_portrait
from .task import History, Task


class Dirac(Task):
    title, headline = "Dirac-GAN", "distance"
    log_scale = ("distance",)

    def __init__(self, config: DiracConfig, device: torch.device) -> None:
        self.start = config.start
        # Apple's GPUs have no float64.
        self.device = torch.device("cpu") if device.type == "mps" else device

    def build(self) -> None:
        start = torch.tensor(self.start, dtype=torch.float64, device=self.device)
        self.pair = nn.ModuleList(nn.ParameterList([value.clone()]) for value in start)
        self.generator, self.discriminator = self.pair

    def batch(self) -> tuple[Tensor, ...]:
        return ()

    def losses(self, *batch: Tensor, penalty: float = 1) -> Tensor:
        return dirac(*self.pair.parameters())

    def judged(self) -> nn.Module:
        return self.pair

    def measure(self, module: nn.Module, final: bool = False) -> dict[str, float]:
        x, y = (p.item() for p in module.parameters())
        return {"distance": math.hypot(x, y), "x": x, "y": y}

    def compare(self, histories: dict[str, History], folder: Path) -> None:
        paths = {
            name: [(x, y) for (_, x), (_, y) in zip(each["x/last"], each["y/last"], strict=True)]
            for name, each in histories.items()
        }
        reach = 3 * max(math.hypot(*self.start), 0.1)
        figure, axes = panels(1, len(paths), (3.0, 3.2))
        for index, (name, path) in enumerate(paths.items()):
            alone, (own,) = panels(1, 1, CARD)
            for each in (axes[index], own):
                phase_portrait(each, dirac, {name: path}, reach, first_colour=index)
                each.set_title(name)
            with open_writer(folder / name) as writer:
                writer.add_image("phase_portraits", as_image(alone))
                if not index:
                    writer.add_image(self.tag("last", "paths"), _overview(paths))
        save_figure(figure, folder / "phase.png")


def _overview(paths: dict[str, list[tuple[float, float]]]) -> Tensor:
    """All the paths in one picture."""
    figure, (axes,) = panels(1, 1, CARD)
    farthest = max(abs(x) for path in paths.values() for point in path for x in point)
    phase_portrait(axes, dirac, paths, min(1.05 * farthest + 0.01, 1e100))
    axes.set(xlabel=None, ylabel=None, xticks=[], yticks=[])
    figure.legend(loc="outside right center", fontsize=8.5, handlelength=1, frameon=False)
    return as_image(figure)
