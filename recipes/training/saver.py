"""What goes into a run's checkpoint, and comes back out of it."""

from pathlib import Path
from typing import Any

from torch_minmax import NonFiniteError

from ..errors import InputError
from ..sampling import is_as_shipped
from . import checkpoint, random_state
from .clock import Clock
from .game import Game
from .monitor import Monitor
from .others import Others


class Saver:
    """It holds the parts of one optimiser's run.

    Attributes:
        rates: each group's full rate, which the schedule takes a share of.
    """

    def __init__(
        self, path: Path, game: Game, optimizer: Any, monitor: Monitor, clock: Clock
    ) -> None:
        self._path, self._game, self._monitor, self._clock = path, game, monitor, clock
        self.rates = [group["lr"] for group in optimizer.param_groups]
        self._parts: dict[str, Any] = {
            "generator": game.networks[0],
            "discriminator": game.networks[1],
            "average": game.average,
            "optimizer": optimizer,
            "others": Others(optimizer, game.networks),
        }
        self._infinite_by_design = checkpoint.not_finite(self._parts)  # such as attention masks

    def save(self, own_script: bool) -> None:
        if broken := checkpoint.not_finite(self._parts) - self._infinite_by_design:
            raise NonFiniteError(f"{min(broken)} is not finite, so it was not saved: lower lr")
        contents = {name: part.state_dict() for name, part in self._parts.items()}
        contents |= {"step": self._clock.step, "seconds": self._clock.seconds, "rates": self.rates}
        contents |= random_state.get(self._game.device) | self._monitor.saved()
        if own_script:
            contents["own_generator"] = repr(self._parts["generator"])
            contents["as_shipped"] = is_as_shipped(self._parts["generator"], self._clock.config)
        checkpoint.save(self._path, contents)

    def load(self, edited: bool) -> None:
        """An ``edited`` script's own optimiser keeps the settings that it was built with now."""
        contents, optimizer = checkpoint.load(self._path), self._parts["optimizer"]
        built = [dict(group) for group in optimizer.param_groups]
        try:
            for name, part in self._parts.items():
                part.load_state_dict({"others": {}, **contents}[name])
        except (KeyError, RuntimeError, ValueError) as error:
            raise InputError(
                f"{self._path} is of other networks or another optimiser than the script builds "
                f"({str(error).splitlines()[0]}): give --out a new folder"
            ) from None
        self._monitor.restore(contents, self._path)
        self._clock.step, self._clock.seconds = contents["step"], contents["seconds"]
        if edited and self._monitor.own_optimizer:
            for group, settings in zip(optimizer.param_groups, built, strict=True):
                group.update(settings)
        if not edited:  # the script's own call of auto may choose other rates now
            self.rates = contents.get("rates", self.rates)
        random_state.put(contents, self._game.device)
