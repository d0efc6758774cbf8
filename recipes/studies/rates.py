"""The gap of the averaged iterate at orders 1, 2 and 3, beside the theoretical slopes."""

import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import trange

from torch_minmax import HigherOrderMirrorProx, Perseus, SubproblemWarning
from torch_minmax.logger import open_writer
from torch_minmax.problems import CubicBilinear, HardInstance

from ..config.schema import RatesConfig
from ..output import claim, save_figure, save_summary
from ..plots import panels

_DASHES = {Perseus: "-", HigherOrderMirrorProx: "--"}
_ROUNDING = 1e-10  # a run stops at this gap
_FIRST_ORDER_FACTOR = 10  # its steps are cheap and short


@dataclass
class _Trace:
    gaps: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)  # for each step
    unsolved: int = 0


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
        for (name, orders), row in zip(games.items(), axes.reshape(2, 2), strict=True):
            for order, (game, lipschitz) in orders.items():
                steps, traces = config.steps * (_FIRST_ORDER_FACTOR if order == 1 else 1), {}
                for method in _DASHES:
                    label = f"{name}/{method.__name__}-{order}"
                    traces[method] = trace = _trace(
                        game, method, order, lipschitz, steps, folder / label
                    )
                    runs[label] = {
                        "steps": len(trace.gaps),
                        "gap": trace.gaps[-1],
                        "seconds": sum(trace.seconds),
                        "unsolved_subproblems": trace.unsolved,
                    }
                _plot(row, order, traces, config.steps * _FIRST_ORDER_FACTOR)
            for panel, unit in zip(row, ("iterations", "seconds"), strict=True):
                panel.set(
                    title=name, xlabel=unit, ylabel="gap of the average", ylim=(_ROUNDING, 1e4)
                )
                panel.legend(fontsize="small")
        save_figure(figure, folder / "rates.png")
        summary = {"recipe": config.recipe, "runs": runs}
        save_summary(summary, folder)
    return summary


def _trace(game: Any, method: Any, order: int, lipschitz: float, steps: int, log: Path) -> _Trace:
    groups, x, y = game.saddle.groups()
    optimizer, trace = method(groups, order, lipschitz, dense_limit=1000), _Trace()
    with open_writer(log, purge_step=0) as writer, warnings.catch_warnings():
        warnings.simplefilter("ignore", SubproblemWarning)  # they are counted instead
        for step in trange(1, steps + 1, desc=log.name, mininterval=0.5):
            began = time.perf_counter()
            optimizer.step(lambda: game.value(x, y))
            trace.seconds.append(time.perf_counter() - began)
            trace.unsolved += not optimizer.stats["subproblem_solved"]
            trace.gaps.append(game.gap(*optimizer.iterate("average")))
            writer.add_scalar("gap/average", trace.gaps[-1], step)
            if trace.gaps[-1] <= _ROUNDING:
                break
    return trace


def _plot(row: Any, order: int, traces: dict[Any, _Trace], width: int) -> None:
    """The theory is an upper bound, so its slope is drawn as low as it can lie above the curves."""
    (by_step, by_time), colour, power, height = row, f"C{order - 1}", (order + 1) / 2, 0.0
    for method, trace in traces.items():
        gaps, steps = np.maximum(trace.gaps, _ROUNDING), np.arange(1, len(trace.gaps) + 1)
        label, style = f"{method.__name__}, order {order}", _DASHES[method]
        by_step.loglog(steps, gaps, style, color=colour)
        by_time.loglog(np.cumsum(trace.seconds), gaps, style, color=colour, label=label)
        height = max(height, (gaps * steps**power).max())
    ends = np.array([1, width])
    by_step.loglog(ends, height / ends**power, ":", color=colour, label=f"slope −{power:g}")
