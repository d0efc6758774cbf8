"""The experiments of section 4.14 in Lai (2020), *Convergence in Min-Max Optimization*."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

from torch_minmax import GDA, HGD, ConsensusOpt, NonFiniteError, TensorBoardLogger, players, solve
from torch_minmax.logger import open_writer
from torch_minmax.problems import coupled, exact_softplus, piecewise

from ..config.schema import ThesisConfig
from ..output import claim, save_figure, save_summary
from ..plots import colour, log_scale, panels, phase_portrait

_FUNCTIONS = {"softplus": exact_softplus, "piecewise": piecewise}

Trace = dict[str, list[Any]]


def run(config: ThesisConfig, folder: Path) -> dict[str, Any]:
    descent: dict[str, Any] = {"GDA": partial(GDA, lr=config.lr), "HGD": partial(HGD, lr=config.lr)}
    consensus: dict[str, Any] = {
        f"ConsensusOpt-gamma{gamma:g}": partial(ConsensusOpt, lr=lr, gamma=gamma)
        for gamma, lr in zip(config.consensus_gammas, config.consensus_lrs, strict=True)
    }
    runs = {}
    with claim(folder, config):
        for name, function in _FUNCTIONS.items():
            for index, coupling in enumerate(config.couplings):
                game, title = coupled(function, coupling), f"{name}-c{coupling:g}"
                figure, axes = panels(2, 3)
                rows = (
                    (descent, config.descent_steps[index]),
                    (consensus, config.consensus_steps[index]),
                )
                for (methods, steps), row in zip(rows, axes.reshape(2, 3), strict=True):
                    traces = {
                        label: _trace(game, method, config.start, steps, folder / title / label)
                        for label, method in methods.items()
                    }
                    paths = {label: trace["path"] for label, trace in traces.items()}
                    reach = 2 * math.hypot(*config.start) or 1.0
                    phase_portrait(row[0], partial(_field, game), paths, reach)
                    _plot_norms(row[1:], traces)
                    runs.update({f"{title}/{label}": _end(x) for label, x in traces.items()})
                figure.suptitle(f"f(x) + {coupling:g} x y − f(y), with f {name}")
                save_figure(figure, folder / f"{title}.png")
        sweep = {}
        for coupling in config.sweep_couplings:
            game, label = coupled(piecewise, coupling), f"c{coupling:g}"
            place = folder / "sweep" / label
            sweep[label] = _trace(game, descent["HGD"], config.start, config.sweep_steps, place)
            runs[f"sweep/{label}"] = _end(sweep[label])
        figure, axes = panels(1, 2)
        _plot_norms(axes, sweep)
        figure.suptitle("HGD with f piecewise, as the coupling varies")
        save_figure(figure, folder / "sweep.png")
        summary = {"recipe": config.recipe, "runs": runs}
        save_summary(summary, folder)
    return summary


def _trace(
    game: Callable[..., Any], method: Callable[..., Any], start: list[float], steps: int, log: Path
) -> Trace:
    zero = torch.zeros((), dtype=torch.float64)
    solution = solve(game, (zero, zero), tol=1e-14).point
    x, y = ((zero + value).requires_grad_() for value in start)
    optimizer = method(players(x, y))
    trace: Trace = {"path": [start], "distance": [], "field_norm": []}
    with TensorBoardLogger(optimizer, open_writer(log, purge_step=0), solution=solution) as logger:
        for _ in range(steps):
            try:
                logged = logger.log(optimizer.step(lambda: game(x, y)))
            except NonFiniteError:
                break
            trace["path"].append([x.item(), y.item()])
            trace["distance"].append(logged["distance/last"])
            trace["field_norm"].append(logged["convergence/field_norm"])
    return trace


def _end(trace: Trace) -> dict[str, Any]:
    ends = {name: values[-1] for name, values in trace.items() if values}
    return {"steps": len(trace["distance"]), "point": ends.pop("path"), **ends}


def _plot_norms(axes: Any, traces: dict[str, Trace]) -> None:
    titles = {"distance": "distance to the min-max point", "field_norm": "‖ξ‖"}
    for panel, (key, title) in zip(axes, titles.items(), strict=True):
        for label, trace in traces.items():
            panel.plot(range(1, len(trace[key]) + 1), trace[key], color=colour(label), label=label)
        log_scale(panel)
        panel.set(title=title, xlabel="step")
    axes[-1].legend(fontsize="small")


def _field(value: Any, x: torch.Tensor, y: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    down, up = torch.func.grad(value, argnums=(0, 1))(x, y)
    return down, -up
