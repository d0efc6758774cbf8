"""Running a script with every chosen optimiser and seed, on one process or under ``torchrun``."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from ..config.loading import load_saved
from ..config.schema import GanConfig
from ..errors import InputError
from ..output import check_folder, claim, save_summary
from . import ranks, report
from .monitor import Monitor
from .run import Run
from .session import Session
from .summary import Summary, over_seeds, save_curves, summarise

Train = Callable[[Run], None]


def run_session(train: Train, config: GanConfig, folder: Path, edited: bool) -> Summary:
    return _train_each(train, Session(train, config, folder, edited))[0]


def run_seeds(train: Train, config: GanConfig, folder: Path, edited: bool) -> Summary:
    """Each seed's run has a folder of its own, and the summary is of them all."""
    check_folder(folder, config)
    if (folder / "config.yaml").exists():  # its earlier seeds stay in the summary
        config = replace(config, seed=[*dict.fromkeys([*load_saved(folder).seed, *config.seed])])
    sessions = [
        Session(train, replace(config, seed=seed), folder / f"seed-{seed}", edited)
        for seed in config.seed
    ]
    with ranks.joined(sessions[0].device):
        with ranks.together():
            if ranks.rank() == 0:
                with claim(folder, config):  # so that the folder's name resumes them all
                    pass
        found, monitors = zip(*(_train_each(train, x) for x in sessions), strict=True)
        summary = {
            **found[0],
            "seeds": config.seed,
            "runs": {name: over_seeds([x["runs"][name] for x in found]) for name in config.presets},
            "failed": sorted({name for each in found for name in each["failed"]}),
        }
        if ranks.rank() == 0:
            together = [monitor for each in monitors for monitor in each]
            save_curves(together, folder)
            report.plot_seeds(together, folder)
            save_summary(summary, folder)
    return summary


def _train_each(train: Train, session: Session) -> tuple[Summary, list[Monitor]]:
    config, monitors = session.config, []
    summary: Summary = {"recipe": config.recipe, "runs": {}, "failed": []}
    with ranks.joined(session.device), session.held:
        count = ranks.world_size()
        if any(getattr(config.for_optimizer(x), "batch_size", 0) % count for x in config.presets):
            raise InputError(f"batch_size does not divide among {count} ranks: change it")
        for name in config.presets:
            monitor, clock, failure = Run(session, name)._conduct(train)
            monitors.append(monitor)
            summary["game"] = monitor.title
            summary["runs"][name] = summarise(monitor, clock, failure)
            summary["failed"] += [name] if failure else []
        if ranks.rank() == 0:
            save_curves(monitors, session.folder)
            report.plot(monitors, session.folder)
            save_summary(summary, session.folder)
    return summary, monitors
