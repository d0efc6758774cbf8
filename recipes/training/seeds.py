"""A config with several seeds: a run for each in its own folder, and a summary of them all."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..config.loading import load_saved
from ..config.schema import GanConfig
from ..output import check_folder, claim, save_summary
from . import ranks, report
from .run import Run
from .session import Session
from .summary import over_seeds, save_curves


def run_seeds(
    train: Callable[[Run], None], config: GanConfig, folder: Path, edited: bool
) -> dict[str, Any]:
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
        found = [session.run() for session in sessions]
        summary = {
            **found[0],
            "seeds": config.seed,
            "runs": {
                name: over_seeds([x["runs"][name] for x in found]) for name in found[0]["runs"]
            },
            "failed": sorted({name for each in found for name in each["failed"]}),
        }
        if ranks.rank() == 0:
            monitors = [monitor for session in sessions for monitor in session.monitors]
            save_curves(monitors, folder)
            report.plot_curves(monitors, folder)
            save_summary(summary, folder)
    return summary
