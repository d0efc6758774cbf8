"""The base of every min-max optimiser: a step that happens whole or not at all."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...errors import check_choice, check_number, refuse_capture
from ...oracle.compiled import CompiledClosure, CompiledGame
from ...oracle.diagnose import NoLoss, Stopped
from ...oracle.game import Game, Lead
from ...oracle.layout import Layout
from ...oracle.ranks import OneRank, Ranks, world_size
from ...oracle.remedies import refuse
from ...oracle.replay import Closure
from . import base_state, scaling
from .grouped import GroupedOptimizer
from .memory import Memory
from .step import Step


class Needs(NamedTuple):
    """What a method asks of the closure, beyond one gradient."""

    jacobian: bool = False  # derivatives of the field
    repeats: bool = False  # more calls, so that backward() cannot stand in for it
    lead: Lead | None = None  # the next step calls the closure once, ahead of the parameters
    skips: bool = False  # the next step of a lazy method takes no derivatives


class MinMaxOptimizer(GroupedOptimizer):
    """A ``torch.optim.Optimizer`` whose ``step`` is one whole iteration for all players.

    Every optimiser takes these keyword arguments as well:

    - ``clip_norm=None``: clip each player's direction to this norm. Groups may set their own.
    - ``check_finite=True``: undo the step and raise ``NonFiniteError`` on NaN or infinity. The
      check waits for the device; without it, first-order methods in one process never do.
    - ``undo=True``: copy the parameters and the base's state, to undo a step that fails late.
    - ``distributed=True``: average over the ranks if ``torch.distributed`` is initialised.
    - ``process_group=None``: those ranks, if they are not all.
    """

    _stepping = False

    # A method gives ``_direction``, or ``_iterate`` if one direction is not enough, and ``_needs``.

    def _needs(self) -> Needs:
        return Needs()

    def _iterate(self, step: Step) -> None:
        """Move the game's parameters by one iteration."""
        self._descend(step, self._direction(step))

    def _direction(self, step: Step) -> Tensor:
        raise NotImplementedError

    def _descend(self, step: Step, direction: Tensor) -> None:
        """Step against ``direction``, which may be overwritten. A method adds what it remembers."""
        step.descend(step.allowed(direction))
        step.game.project()

    # A step

    def step(self, closure: Closure | None = None) -> Any:
        """Take one iteration, and return what the closure gave at the starting point, detached.

        The closure returns one scalar, which player 0 minimises and player 1 maximises, or a
        tuple with one loss for each player to minimise. None in place of a loss rests that player,
        and the tuple may end in a dict of anything else. The closure does not call ``backward``.
        """
        try:
            if closure is not None:
                try:
                    return self._step_on(closure)
                except NoLoss:  # Lightning passes a closure that is empty
                    if not self._accumulator.stats:
                        raise
            return self._step_without_closure()
        except Stopped as stopped:
            raise stopped.args[1] from None
        except BaseException:
            scaling.forget(self)
            raise

    def _step_on(self, closure: Closure) -> Any:
        if scaling.found_inf(self) is not None:
            raise self._closure_error()
        if not callable(closure):
            raise TypeError("step got a loss, not a closure: pass a function that computes it")
        before = dict(self._stats)
        with self._transaction(closure) as step:
            _refuse_skipped_batches()
            self._iterate(step)
            game = step.game
            assert game.field_norm is not None
            now = {**self._stats, **game.player_norms}
            self._stats.update({**before, **now}, field_norm=game.field_norm)
        self._stats.update(game.counts())  # its last check may have called the closure
        return game.returned

    def _step_without_closure(self) -> None:
        if self._accumulator.stats:
            before, is_linear = dict(self._stats), not self._needs().jacobian
            now = self._accumulator.step(self._transaction, self._descend, self, is_linear)
            self._stats.update({**before, **now})
        elif not self.state and all(group["lr"] == 0 for group in self.param_groups):
            # torch.distributed.checkpoint has a new optimiser step at rate 0, to see its state.
            base_state.prepare_blanks(self._bases, self._checked_groups())
        elif self._needs().repeats:
            raise self._closure_error()
        else:
            raise RuntimeError(
                f"{type(self).__name__}.step() has no closure and no direction: call "
                "opt.step(closure), or opt.backward(loss) in place of loss.backward() before it"
            )

    def backward(self, *losses: Any, weight: float = 1.0, scaler: Any = None) -> None:
        """Add the update direction to ``.grad``, for ``step()`` to descend along.

        Only methods that need one evaluation for each step have this form.

        Args:
            losses: one scalar for a zero-sum game, or one for each player. None rests a player.
            weight: multiplies the direction; use ``1 / n`` to accumulate ``n`` batches.
                Dividing the loss instead would divide ``Jᵀξ`` by ``n²``.
            scaler: a ``torch.amp.GradScaler``. Give the losses unscaled.
        """
        check_number("weight", weight)
        if self._needs().repeats:
            raise self._closure_error()
        given = losses[0] if len(losses) == 1 and losses[0] is not None else losses
        how, last_step = scaling.Scaling.of(scaler, self, self._params()[0].device), {**self._stats}
        # A direction that is linear in the loss can be averaged later.
        can_wait = not self._needs().jacobian and not how.scaler and self._has_peers()
        self._accumulator.backward(self._transaction, self._direction, given, weight, how, can_wait)
        self._stats.clear()
        self._stats.update(last_step)

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._accumulator.clear()
        super().zero_grad(set_to_none)

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """A GradScaler that ``backward`` did not get then announces itself: no misuse is silent."""
        return not self._accumulator.scaling.scaler

    def _closure_error(self) -> Exception:
        return RuntimeError(
            f"{type(self).__name__} needs a closure and cannot use backward() or GradScaler here: "
            "call opt.step(closure) with a function that returns the loss (bf16 needs no scaler)"
        )

    @contextlib.contextmanager
    def _transaction(
        self,
        closure: Closure | None = None,
        losses: Any = None,
        *,
        local: bool = False,
        averages: bool = False,
        **options: Any,
    ) -> Iterator[Step]:
        """A step to take. Any exception, on any rank, puts back all that was changed.

        Args:
            local: the ranks hear only of a failure, since a later transaction will average.
            averages: this is that later one, which moves nothing.
        """
        if self._stepping:
            raise RuntimeError(
                "the closure called opt.backward() or opt.step(): just return the loss"
            )
        refuse_capture(self)
        needs, ranks = self._needs(), OneRank()
        second_order, repeated = needs.jacobian and not (needs.skips or needs.lead), needs.repeats
        if self._has_peers():
            evaluates = averages or closure is not None or losses is not None
            vectors = 2 if (second_order or repeated) and needs.lead is None else 1
            ranks = Ranks(self._params(), self._team, planned=vectors if evaluates else 0)
        try:
            self._stepping = True
            game = (CompiledGame if isinstance(closure, CompiledClosure) else Game)(
                self._checked_groups(),
                self._modules,
                check_finite=self._switches["check_finite"],
                undo=self._switches["undo"] and not averages,
                ranks=OneRank() if local else ranks,
                habits=self._habits,
                **options,
            )
            for container in (self._stats, self.state, *self.state.values()):
                if isinstance(container, dict):
                    game.undo.add_shallow(container)
            how = {"second_order": second_order, "repeated": repeated, "lead": needs.lead}
            with game.transaction(closure, losses, **how):  # type: ignore[arg-type]
                self._stats.clear()
                step = Step(game, self.param_groups, self._bases, self.state, self._stats)
                with _keeping_excess(step):
                    yield step
        except BaseException:
            ranks.announce_failure()
            raise
        finally:
            self._stepping = False

    def _has_peers(self) -> bool:
        return self._switches["distributed"] and world_size(self._team.group) > 1

    @property
    def stats(self) -> dict[str, float]:
        """Numbers about the last step: ``field_norm``, ``evaluations``, ``hvps`` and others.

        ``field_norm_0`` is player 0's part of ``field_norm``, and so on. A number that a step does
        not measure keeps its last value.
        """
        stats = self._stats or {"field_norm": float("nan"), "evaluations": 0, "hvps": 0}
        return {name: x.item() if isinstance(x, Tensor) else x for name, x in stats.items()}

    def iterate(self, which: str = "last") -> list[Tensor]:
        """Copies of the ``"last"``, ``"average"`` or ``"best"`` iterate, in the groups' order."""
        check_choice("which", which, ("last", "average", "best"))
        values: dict[int, Tensor] = {}
        if which != "last":
            layout = Layout(self.param_groups)
            memory = self._memory(layout)
            if all(part is None for part in memory.each(which).values()):
                raise ValueError(
                    f"{type(self).__name__} holds no {which} iterate: take a step first, or use "
                    "moving_average() if the method keeps none"
                )
            flat = memory.get(which, layout.flatten([p.detach() for p in layout.params]))
            values = dict(zip(map(id, layout.params), layout.unflatten(flat), strict=True))
        return [values.get(id(p), p).detach().clone() for p in self._params()]

    def _memory(self, layout: Layout) -> Memory:
        return Memory(self.state, layout)


@contextlib.contextmanager
def _keeping_excess(step: Step) -> Iterator[None]:
    """16-bit weights would round a short step away, so what they drop is carried to the next."""
    game = step.game
    if game.layout.has_16_bits:
        game.add_excess(step.memory.get("excess", torch.zeros_like(game.position())))
    yield
    if game.layout.has_16_bits and game.moved:
        step.memory.update(excess=game.excess())


def _refuse_skipped_batches() -> None:
    """Accelerate's wrapper drops the closure on all but the last batch of an accumulation."""
    shared = getattr(sys.modules.get("accelerate.state"), "GradientState", None)
    if shared is not None and shared._shared_state and shared().num_steps > 1:
        refuse(
            "under accelerator.accumulate, step(closure) skips all batches but the last: call "
            "opt.optimizer.backward(*losses, weight=1 / gradient_accumulation_steps) and then "
            "opt.step(), or use a larger batch if the method needs a closure"
        )
