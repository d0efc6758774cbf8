"""Methods that step along a direction, plainly or through base optimisers."""

from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from ...errors import check_number
from ...groups import Group, Params
from ...oracle.game import Game
from . import saving
from .bases import Base, Bases, settings_of
from .optimizer import MinMaxOptimizer
from .replicas import copy_from_first_rank


class GradientMethod(MinMaxOptimizer):
    """A method implements ``_iterate`` with ``_descend``."""

    _takes_base = True

    def __init__(
        self, params: Params, settings: dict[str, Any], base: Base | None, **switches: Any
    ) -> None:
        check_number("lr", settings["lr"])
        self._bases = Bases(base)
        super().__init__(params, settings, **switches)
        self._attach_bases(self.param_groups)
        for group, built in zip(self.param_groups, self._bases, strict=True):
            if built is not None and "base" not in group:
                self.defaults.update(settings_of(built))
        self._show_momentum()

    def _show_momentum(self) -> None:
        """A scheduler sets ``betas`` if the defaults have them, and otherwise ``momentum``."""
        own = [settings_of(built) if built else {} for built in self._bases]
        if all("betas" in each for each in own):
            self.defaults.setdefault("betas", own[0]["betas"])
        elif any(each.keys() & {"betas", "momentum"} for each in own):
            self.defaults.pop("betas", None)
            self.defaults.setdefault("momentum", 0.0)

    def _descend(self, game: Game, direction: Tensor) -> None:
        """Step against ``direction`` from the current parameters, and project."""
        self._step_freely(game, direction)
        if game.domain.constrained:
            game.move(game.domain.project(game.position()))

    def _step_freely(self, game: Game, direction: Tensor) -> None:
        """A base may overwrite ``direction``."""
        layout = game.layout
        game.finite.require("the update direction", direction)
        layout.clip_(direction)
        if not any(self._bases) and not layout.remainders:
            game.move(game.position() - layout.per_group("lr") * direction)
            return
        layout.settings("lr")  # which checks them
        pieces = layout.as_gradients(direction)
        gradients = {layout.params[index]: pieces[index] for index in game.used}
        game.commit()
        game.release()
        try:
            undo = game.undo if game.keeps_copies else None
            self._bases.step(self.param_groups, self.state, gradients, undo)
        except RuntimeError:
            game.finite.verify()  # a base may fail on NaN, which is then the cause to name
            raise
        if game.ranks.size == 1:
            return
        if unlike := self._bases.rank_dependent(self.param_groups, self.state, gradients):
            # A rank that has failed says so in this message, and would not join a broadcast.
            game.ranks.average(direction.new_zeros(1), set())
            copy_from_first_rank(unlike, self._team.group)

    def train(self) -> None:
        """Passed on to a base that has this method, as schedule-free ones do."""
        self._bases.call("train", self.param_groups, self.state)

    def eval(self) -> None:
        """Passed on to a base that has this method, as schedule-free ones do."""
        self._bases.call("eval", self.param_groups, self.state)

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        if not self._bases:  # the constructor attaches all its groups at once
            return
        group = self.param_groups[-1]
        # torch gave it the defaults, but its base has the say on those settings.
        for key in self.defaults.keys() - {*param_group, *self._shared, *self._group_settings}:
            del group[key]
        try:
            self._attach_bases([group])
        except BaseException:
            self.param_groups.pop()
            raise
        self._show_momentum()

    def take_over(self, *optimizers: Optimizer) -> None:
        """Go on from ``torch.optim`` optimisers of the same parameters, with copies of their state.

        Their rates and other settings replace the groups'. Each must be of its group's base, or be
        a min-max optimiser with that base.
        """
        self._bases.take_over(optimizers, self.param_groups, self.state)

    def _attach_bases(self, groups: list[Group]) -> None:
        ours = {*self._shared, *self._group_settings}
        self._bases.attach(groups, self.state, self.defaults["lr"], ours, self._check_base)

    def _check_base(self, base: Optimizer) -> None:
        """Refuse a base that this method cannot work with."""

    def _identity(self) -> str:
        return super()._identity() + self._bases.describe()

    def _prepare_blank_state(self) -> None:
        self._bases.prepare_blank_state(self.param_groups)

    def _pack(self, saved: dict[str, Any], **more: Any) -> dict[str, Any]:
        return super()._pack(saved, **self._bases.pack(self.param_groups, saved))

    def _loaded(self, saved: dict[str, Any], record: dict[str, Any]) -> None:
        state = saving.by_parameter(saved, self.param_groups)
        self.state.update(self._bases.load(self.param_groups, state, record))
        saving.keep_scalars_exact(self.state, state)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_bases": self._bases}
