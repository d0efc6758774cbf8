"""The gap of the averaged iterate at orders 1, 2 and 3, beside the theoretical slopes."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

from torch_minmax import HigherOrderMirrorProx, Perseus, SubproblemWarning
from torch_minmax.problems import CubicBilinear, HardInstance

from ..config.schema import RatesConfig
from ..output import claim, save_figure, save_summary
from ..plots import panels

_METHODS = {Perseus: "-", HigherOrderMirrorProx: "--"}
_ROUNDING = 1e-12  # a run stops at this gap


def run(config: RatesConfig, folder: Path) -> dict[str, Any]:
    cubic = CubicBilinear(config.size, config.seed)
    reach = float(cubic.saddle.solution[0].norm())
    # ‖x‖³ has no Lipschitz third derivative at 0. Order 3 takes its size near the solution.
    constants = {1: 2 + 2 * cubic.rho * reach, 2: cubic.rho, 3: cubic.rho / reach}
    games: dict[str, dict[int, tuple[Any, float]]] = {
        "cubic-bilinear": {order: (cubic, constant) for order, constant in constants.items()},
        "hard-instance": {order: (HardInstance(config.horizon, order), 1.0) for order in (1, 2, 3)},
    }
    runs = {}
    with claim(folder, config):
        figure, axes = panels(2, 2, (6.0, 4.2))
        for (name, orders), (by_step, by_time) in zip(
            games.items(), axes.reshape(2, 2), strict=True
        ):
            for order, (game, lipschitz) in orders.items():
                for method, dashes in _METHODS.items():
                    label = f"{name}/{method.__name__}-{order}"
                    gaps, seconds, unsolved = _trace(
                        game, method, order, lipschitz, config.steps, folder, label
                    )
                    steps = np.arange(1, len(gaps) + 1)
                    style = {"color": f"C{order - 1}", "linestyle": dashes}
                    by_step.loglog(steps, gaps, **style)
                    by_time.loglog(
                        seconds, gaps, label=f"{method.__name__}, order {order}", **style
                    )
                    half = len(gaps) // 2
                    slope = (
                        np.polyfit(np.log(steps[half:]), np.log(gaps[half:]), 1)[0]
                        if half > 1
                        else None
                    )
                    runs[label] = {
                        "steps": len(gaps),
                        "gap": gaps[-1],
                        "seconds": seconds[-1],
                        "slope_of_second_half": slope,
                        "theoretical_slope": -(order + 1) / 2,
                        "unsolved_subproblems": unsolved,
                    }
                ends, power = np.array([1, config.steps]), (order + 1) / 2
                by_step.loglog(
                    ends,
                    gaps[0] / ends**power,
                    ":",
                    color=style["color"],
                    label=f"slope −{power:g}",
                )
            for panel, unit in ((by_step, "iterations"), (by_time, "seconds")):
                panel.set(title=name, xlabel=unit, ylabel="gap of the average")
                panel.legend(fontsize="small")
        save_figure(figure, folder / "rates.png")
        summary = {"recipe": config.recipe, "runs": runs}
        save_summary(summary, folder)
    return summary


def _trace(
    game: Any, method: Any, order: int, lipschitz: float, steps: int, folder: Path, label: str
) -> tuple[list[float], list[float], int]:
    """The gaps, the seconds taken to reach each, and how many subproblems went unsolved."""
    groups, x, y = game.saddle.groups()
    optimizer = method(groups, order, lipschitz, dense_limit=1000)
    gaps, seconds, unsolved = [], [0.0], 0
    with SummaryWriter(str(folder / label), purge_step=0) as writer, warnings.catch_warnings():
        warnings.simplefilter("ignore", SubproblemWarning)  # they are counted instead
        for step in trange(1, steps + 1, desc=label, mininterval=0.5):
            began = time.perf_counter()
            optimizer.step(lambda: game.value(x, y))
            seconds.append(seconds[-1] + time.perf_counter() - began)
            unsolved += not optimizer.stats["subproblem_solved"]
            gaps.append(max(game.gap(*optimizer.iterate("average")), _ROUNDING))
            writer.add_scalar("gap/average", gaps[-1], step)
            if gaps[-1] <= _ROUNDING:
                break
    return gaps, seconds[1:], unsolved
