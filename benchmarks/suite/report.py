"""Who meets whom, and the tables and the figure of the outcome."""

import statistics
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torch_minmax.recipes.output import save_figure
from torch_minmax.recipes.plots import panels

from .contenders import Contender, InTurns, Together, settings_to_try
from .games import DEVELOPMENT, GAMES, HELD_OUT
from .runs import TUNING_SEED, Arena

SEEDS = range(11, 16)  # none of these took part in tuning
TUNED, SINGLE, OURS = "Adam, tuned for each game", "Adam, best single setting", "OptimisticSOAP"
DEFAULTS = InTurns(OURS, {"lr": 4e-3})
# As docs/choosing.md advises.
UNTUNED: dict[str, Contender] = {
    OURS: DEFAULTS,
    f"{OURS}, optimism=0": InTurns(OURS, {**DEFAULTS.settings, "optimism": 0.0}),
    "ExtraGradient": Together("ExtraGradient", {"lr": 8e-3}, {"optimism": 0.0}),
    "ConsensusOpt": Together("ConsensusOpt", {"lr": 4e-3, "gamma": 0.1, "every": 4}, {}),
    "SecondOrderPerseus": Together(
        "SecondOrderPerseus",
        {"precondition": 0.9, "max_step_size": 1e-2, "max_products": 4, "subproblem_tol": 0.25},
    ),
    "HGD": Together("HGD", {"lr": 4e-3}, {"optimism": 0.0, "betas": (0.9, 0.99)}),
}
# The budget and the scale.
STRAINS = {"four times the budget": (4.0, 1), "four times the width": (1.0, 4)}

Table = dict[str, dict[str, dict[str, float]]]  # by contender and game


def medians(arena: Arena, contender: Contender, seeds: Iterable[int]) -> dict[str, float]:
    runs = [arena.errors(contender, seed) for seed in seeds]
    return {which: statistics.median(run[which] for run in runs) for which in ("last", "average")}


def best_single_setting(folder: Path) -> InTurns:
    def overall(setting: InTurns) -> float:
        runs = (Arena(game, folder).errors(setting, TUNING_SEED) for game in DEVELOPMENT)
        return statistics.geometric_mean(min(run.values()) for run in runs)

    return min(settings_to_try("Adam"), key=overall)


def everyone(game: str, folder: Path) -> dict[str, dict[str, float]]:
    arena = Arena(game, folder)
    contenders = {
        TUNED: arena.tuned("Adam")[0],
        "optimistic Adam, tuned for each game": arena.tuned("optimistic Adam")[0],
        SINGLE: best_single_setting(folder),
        **UNTUNED,
    }
    return {name: medians(arena, each, SEEDS) for name, each in contenders.items()}


def other_rates(game: str, folder: Path) -> dict[str, dict[str, float]]:
    contenders = {
        TUNED: Arena(game, folder).tuned("Adam")[0],
        SINGLE: best_single_setting(folder),
        "a third of our rate": DEFAULTS.faster(1 / 3),
        "three times our rate": DEFAULTS.faster(3),
    }
    return {name: medians(Arena(game, folder), x, SEEDS[:3]) for name, x in contenders.items()}


def strained(game: str, folder: Path, strain: str) -> dict[str, dict[str, float]]:
    """Longer runs and wider networks want lower rates, so Adam chooses again."""
    arena, adam = Arena(game, folder, *STRAINS[strain]), Arena(game, folder).tuned("Adam")[0]
    contenders = {TUNED: arena.best([adam, adam.faster(1 / 3)])[0], OURS: DEFAULTS}
    return {name: medians(arena, each, SEEDS[:3]) for name, each in contenders.items()}


def relative(by_game: dict[str, dict[str, dict[str, float]]]) -> Table:
    """A contender's ``ratio`` to tuned Adam takes the better iterate of each."""
    table: Table = {}
    for game, found in by_game.items():
        for name, errors in found.items():
            ratio = min(errors.values()) / min(found[TUNED].values())
            table.setdefault(name, {})[game] = {**errors, "ratio": ratio}
    kinds = {"overall": {*by_game}, "development": {*DEVELOPMENT}, "held out": {*HELD_OUT}}
    for row in table.values():
        row["geometric mean"] = {
            kind: statistics.geometric_mean(row[game]["ratio"] for game in games)
            for kind, games in kinds.items()
            if games <= by_game.keys()
        }
    return table


def draw(table: Table, path: Path) -> None:
    """A row for each contender, best first, with a dot for each game."""
    names = sorted(table, key=lambda name: table[name]["geometric mean"]["overall"])
    figure, (axes,) = panels(1, 1, (9.6, 4.4))
    for index, game in enumerate(GAMES):
        held = game in HELD_OUT
        axes.scatter(
            [table[name][game]["ratio"] for name in names],
            [row + (index - 4.5) / 22 for row in range(len(names))],
            s=22,
            marker="^" if held else "o",
            label=f"{game} (held out)" if held else game,
        )
    means = [table[name]["geometric mean"]["overall"] for name in names]
    axes.scatter(means, range(len(names)), s=420, c="k", marker="|", label="geometric mean")
    axes.axvline(1, color="0.6", linewidth=1, zorder=0)
    axes.set(xscale="log", xlabel="error in equal time, relative to tuned Adam (lower is better)")
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.set_yticks(range(len(names)), [f"{x}: {y:.2f}" for x, y in zip(names, means, strict=True)])
    axes.get_yticklabels()[names.index(OURS)].set_fontweight("bold")
    axes.invert_yaxis()
    figure.legend(loc="outside right upper", fontsize="small", markerscale=0.8)
    save_figure(figure, path)


def measure(folder: Path) -> dict[str, Any]:
    folder.mkdir(exist_ok=True)
    table = relative({game: everyone(game, folder) for game in GAMES})
    draw(table, folder.with_suffix(".png"))
    arenas = [Arena(game, folder) for game in GAMES]
    return {
        "five seeds": table,
        "other rates": relative({game: other_rates(game, folder) for game in GAMES}),
        **{
            strain: relative({game: strained(game, folder, strain) for game in DEVELOPMENT})
            for strain in STRAINS
        },
        "our step's time, in Adam's": {arena.game: arena.cost(DEFAULTS) for arena in arenas},
        "Adam's settings": {arena.game: str(arena.tuned("Adam")[0]) for arena in arenas},
        SINGLE: str(best_single_setting(folder)),
    }
