"""What the runs of several optimisers in one folder share."""

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import torch

from torch_minmax.methods import match_name

from ..config.arguments import OPTIMIZERS
from ..config.loading import load_saved, plain
from ..config.schema import LOSSES, GanConfig, NetworkConfig
from ..errors import InputError, checking_input
from ..output import check_folder, claim, write_atomically
from . import checkpoint, optimizers, random_state, ranks
from .script import Script

Made = TypeVar("Made")
_ORDER = "data.order"  # of the images, so that a run goes on alike after they are renamed


class Session:
    """The folder, the device and the data. A bad setting or checkpoint shows before any run."""

    def __init__(
        self, train: Callable[..., None], config: GanConfig, folder: Path, edited: bool
    ) -> None:
        """``edited`` lets the script go on with a run that other code began."""
        self.config, self.folder, self.edited = config, folder, edited
        self._made: dict[Any, Any] = {}
        self.held, self._claimed = contextlib.ExitStack(), False
        self.script = Script(train, config.recipe)
        with checking_input():
            self.device = ranks.find_device(config.device)
            check_folder(folder, config)
            for name in config.presets:
                self._check(name)

    def _check(self, name: str) -> None:
        config, arguments = self.config.for_optimizer(name), self.config.arguments(name)
        if not self.script.is_own and isinstance(config, NetworkConfig):
            match_name("loss", config.loss, LOSSES)
        if config.compile and arguments.get("sample") == "fresh":
            raise ValueError("a compiled step has one batch: add optimizer.sample=same")
        try:
            if name in OPTIMIZERS:
                optimizers.build(name, arguments, torch.nn.Linear(1, 1), torch.nn.Linear(1, 1))
        except (TypeError, RuntimeError) as error:
            raise ValueError(f"{name} cannot take these settings: {error}") from None
        if (path := self.folder / name / "checkpoint.pt").exists():
            was_own = "own_generator" in checkpoint.load(path)
            if not self.edited:
                self.script.check(self.folder, was_own)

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
            self._announce_a_longer_run()
            digests = [x.digest for x in self._made.values() if hasattr(x, "digest")]
            self.held.enter_context(claim(self.folder, self.config, *digests[:1]))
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

    def _announce_a_longer_run(self) -> None:
        if not (self.folder / "config.yaml").exists():
            return
        before = load_saved(self.folder)
        for name in self.config.presets:
            old, new = before.for_optimizer(name), self.config.for_optimizer(name)
            if new.length() > old.length() and new.decay:
                unit = "second" if new.seconds else "step"
                print(
                    f"{name} now has {new.length():,.0f} {unit}s, and goes on at the rate of a run "
                    f"that long: full until {unit} {new.constant_until():,.0f}, and then falling "
                    "to 0."
                )
