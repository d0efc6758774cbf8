"""Running a script with every chosen optimiser in turn, on one process or under ``torchrun``."""

import contextlib
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from torch_minmax import NonFiniteError
from torch_minmax.methods import match_name

from ..config.arguments import ARGUMENTS
from ..config.loading import load_saved, plain
from ..config.schema import LOSSES, GanConfig, NetworkConfig
from ..config.settings import chosen
from ..errors import InputError, Interrupted, checking_input
from ..output import check_folder, claim, save_summary, write_atomically
from . import checkpoint, optimizers, random_state, ranks, report
from .monitor import Monitor
from .run import Made, Run
from .script import Script
from .summary import save_curves, summarise

_ORDER = "data.order"  # of the images, so that a run goes on alike after they are renamed


class Session:
    """What the optimisers' runs share. A bad setting or checkpoint shows before any has begun."""

    def __init__(
        self, train: Callable[[Run], None], config: GanConfig, folder: Path, edited: bool = False
    ) -> None:
        """``edited`` lets the script go on with a run that other code began."""
        self._train, self.config, self.folder, self.edited = train, config, folder, edited
        self._made: dict[Any, Any] = {}
        self._held, self._claimed = contextlib.ExitStack(), False
        self.script, self.monitors = Script(train, config.recipe), list[Monitor]()
        with checking_input():
            self.device, self.settings = ranks.find_device(config.device), chosen(config)
            check_folder(folder, config)
            for name, settings in self.settings.items():
                if not self.script.is_own and isinstance(config, NetworkConfig):
                    match_name("loss", config.for_optimizer(name).loss, LOSSES)
                if name in ARGUMENTS:
                    networks = torch.nn.Linear(1, 1), torch.nn.Linear(1, 1)
                    optimizers.build(name, settings, *networks, config.auto_settings.get(name))
                if (path := folder / name / "checkpoint.pt").exists():
                    was_own = "own_generator" in checkpoint.load(path)
                    if not edited:
                        self.script.check(folder, was_own)

    def run(self) -> dict[str, Any]:
        """Train, plot, and return the summary."""
        summary: dict[str, Any] = {"recipe": self.config.recipe, "runs": {}, "failed": []}
        with ranks.joined(self.device), self._held:
            for name in self.settings:
                if getattr(self.config.for_optimizer(name), "batch_size", 0) % ranks.world_size():
                    count = ranks.world_size()
                    raise InputError(f"batch_size does not divide among {count} ranks: change it")
            for name in self.settings:
                with contextlib.ExitStack() as cleanup:
                    run, failure = Run(self, name, cleanup), None
                    random_state.seed(self.config.seed)
                    try:
                        self._train(run)
                        run._finish()
                    except NonFiniteError as error:
                        failure = f"diverged at step {run.step + 1}: {error}"
                        summary["failed"].append(name)
                        if signal := ranks.meet(max(run._signals, default=0)):
                            print(f"{name} {failure}", file=sys.stderr)
                            raise Interrupted(signal, run._saved_step) from None
                self.monitors.append(monitor := run._monitor)
                summary["game"] = monitor.title
                summary["runs"][name] = summarise(monitor, run.step, run._seconds, failure)
            if ranks.rank() == 0:
                save_curves(self.monitors, self.folder)
                report.plot(self.monitors, self.folder)
                save_summary(summary, self.folder)
        return summary

    def once(self, make: Callable[[Any, torch.device], Made]) -> Made:
        name = getattr(make, "__code__", make)  # a function within train() is new at each call
        for has_turn in (ranks.rank() == 0, ranks.rank() > 0) if name not in self._made else ():
            with ranks.together(), random_state.forked(self.device):
                if has_turn:
                    made = self._made[name] = make(self.config, self.device)
                    if hasattr(made, "_restore_order") and (self.folder / _ORDER).exists():
                        made._restore_order((self.folder / _ORDER).read_bytes())
        return self._made[name]

    def claim(self) -> None:
        if ranks.rank() == 0 and not self._claimed:
            self._announce_more_steps()
            digests = [x.digest for x in self._made.values() if hasattr(x, "digest")]
            self._held.enter_context(claim(self.folder, self.config, *digests[:1]))
            self._claimed = True
            self.script.keep(self.folder)
            for made in [x for x in self._made.values() if hasattr(x, "_restore_order")][:1]:
                write_atomically(self.folder / _ORDER, made._order)
            print(f"Training on {self.device}.", flush=True)

    def check_ranks_agree(self, path: Path, step: int) -> None:
        """Their gradients are about to be averaged, and rank 0 will replace its checkpoint."""
        if ranks.world_size() == 1:
            return
        own = {
            "checkpoints": (step, path.exists() and hashlib.sha256(path.read_bytes()).digest()),
            "settings": plain(self.config) | {"device": None, "data": None},
            "data": [
                getattr(x, "_order", None) for x in self._made.values() if hasattr(x, "digest")
            ],
        }
        first, *others = ranks.gather(own)
        for what in (what for what in own if any(x[what] != first[what] for x in others)):
            raise InputError(
                f"the ranks would start from different {what}: give all of them the same command "
                f"and data, and put {self.folder} on a shared disk or copy it to every node"
            )

    def _announce_more_steps(self) -> None:
        if not (self.folder / "config.yaml").exists():
            return
        before = load_saved(self.folder)
        for name in self.settings:
            old, new = before.for_optimizer(name), self.config.for_optimizer(name)
            if new.steps > old.steps and new.decay:
                print(
                    f"{name} now has {new.steps:,} steps, and goes on at the rate of a run that "
                    f"long: full until step {new.constant_until():,}, and then falling to 0."
                )
