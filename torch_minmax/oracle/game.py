"""The game for the length of one step: the field wherever a method asks for it."""

import contextlib
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from ..groups import FIELD_KEY, Group, count_players
from ..numerics.taylor_model import TaylorModel
from . import diagnose, double_backward
from .decompositions import make_exact
from .derivatives import Derivatives, Field
from .evaluation import Evaluation
from .finite import FiniteChecks
from .graph import nodes_of
from .habits import Habits
from .inputs import OTHER_INPUTS, Inputs
from .layout import Layout
from .position import Position
from .ranks import OneRank
from .remedies import refuse
from .replay import Closure, Replay
from .snapshot import Snapshot, overridden

_MARK = "torch_minmax step"
# Fabric's modules refuse a backward pass unless a flag in one of these says that it is Fabric's.
_FABRIC = ("lightning.fabric.wrappers", "lightning_fabric.wrappers")


class Lead(NamedTuple):
    """For a step whose first call is ahead of the parameters."""

    resting: Collection[int]  # a guess, since only the call will tell
    point: Callable[[Layout, Tensor], Tensor]  # where to call it, given the start


class Game(Position):
    """All vectors are flat and averaged over the ranks. Methods use it within ``transaction``.

    Nothing is carried over from an earlier step.

    Attributes:
        undo: what a failed step restores. Whoever changes something in place adds it first.
        resting: the players whose loss is None. The layout leaves them out.
        used: indices of the layout's parameters that a gradient or a product has reached.
        returned: what the closure gave at the starting point, detached.
        field_norm: ``‖ξ‖`` there.
    """

    def __init__(
        self,
        groups: Sequence[Group],
        modules: Iterable[nn.Module],
        *,
        scale: Tensor | None = None,
        resting: set[int] | None = None,
        check_finite: bool,
        undo: bool = True,
        ranks: OneRank | None = None,
        habits: Habits | None = None,
    ) -> None:
        self._habits = habits or Habits()
        self._groups, self._modules, self._scale = groups, list(modules), scale
        self._params = [p for group in groups for p in group["params"]]
        self.ranks = ranks or OneRank()
        self.keeps_copies = undo  # of the parameters, and of the bases' state
        self.undo, self.finite = Snapshot(), FiniteChecks(check_finite)
        self.resting = resting or set()
        self.used: set[int] = set()
        self.returned: Any = None
        self.field_norm: Tensor | None = None
        self.player_norms: dict[str, Tensor | float] = {}
        self.first_field: Tensor | None = None  # kept only for given losses, or by the method
        self.evaluations = self.hvps = self._discarded = 0
        self._closure: Closure | None = None
        self._replay: Replay | None = None
        self._inputs: Inputs | None = None
        self._waiting: list[Any] = []  # the first losses, until a method differentiates them
        self._mark = object()  # on the first graph's nodes: holding them would hold its activations
        self._edited: Tensor | None = None
        self._start: Tensor | None = None  # without copies, what a method that moves about keeps

    @contextlib.contextmanager
    def transaction(
        self,
        closure: Closure | None = None,
        losses: Any = None,
        *,
        second_order: bool = False,
        repeated: bool = False,
        lead: Lead | None = None,
    ) -> Iterator[None]:
        """One step, on a closure, on losses already computed, or on neither.

        The closure is called before the parameters are read, since it may initialise or unfreeze
        them. Any exception puts back all that was changed.

        Args:
            second_order: the method will ask for derivatives of the field.
            repeated: the method may call the closure again.
            lead: it calls the closure only there, and then steps from ``origin``.
        """
        self._second_order, self._repeated, self._lead = second_order, repeated, lead
        try:
            with contextlib.ExitStack() as contexts:
                self.ranks.note_point()
                for fabric in filter(None, map(sys.modules.get, _FABRIC)):
                    contexts.enter_context(overridden(fabric, "_in_fabric_backward", True))
                if losses is None and self.keeps_copies and lead is None:
                    self.undo.add([p for p in self._params if p.requires_grad])
                if closure is not None and second_order:
                    # Fused attention cannot repeat its dropout for a second derivative. This
                    # spans the backward passes, where checkpointing runs the forward pass again.
                    contexts.enter_context(sdpa_kernel(SDPBackend.MATH))
                with torch.no_grad() if lead else contextlib.nullcontext():
                    self._begin(closure, losses)
                contexts.enter_context(torch.no_grad())
                kind = self.layout.device.type
                if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                    contexts.enter_context(torch.autocast(kind, enabled=False))  # for the method
                yield
                self._finish()
        except BaseException:
            self.undo.restore()
            if self._start is not None:
                self.layout.write(self._start)
            torch.clear_autocast_cache()
            raise

    def evaluate(
        self, *, derivatives: bool = False, fresh: bool = False, few_products: bool = False
    ) -> Evaluation:
        """The field at the current point, and products with its Jacobian if asked for.

        ``few_products`` chooses the way to ``J v`` that is cheaper for a few of them.
        """
        if not derivatives:
            (field,), reached = self._own_vectors(product=False, fresh=fresh)
            return Evaluation(self._field(field, reached))
        own = self._differentiate(True, fresh, few_products)
        field, point = self._field(own.field(), own.reached), self._at

        def run(product: Callable[[], Tensor], count: int) -> Tensor:
            if point is not None:
                self.move(point)
            self._write()
            self.hvps += count
            return self._average(product(), own.reached)

        return Evaluation(field, own, run)

    def model(self, point: Tensor, *, derivatives: bool) -> TaylorModel:
        """The field around ``point``. Its derivatives stay usable after moving elsewhere."""
        start = self.position()
        if self.field_norm is None and point is not start and not torch.equal(point, start):
            self.evaluate()
        self.move(point)
        here = self.evaluate(derivatives=derivatives)
        self._verify()  # the method is about to compute with it
        return here.model(point, self.layout.epsilon)

    def field_and_hamiltonian_gradient(self, *, fresh: bool = False) -> tuple[Tensor, Tensor]:
        """``ξ`` and ``Jᵀξ``. With ``fresh``, ``J`` and ``ξ`` come from independent samples."""
        if fresh or self.ranks.size > 1 or self._scale is not None:
            other = self.evaluate().value if fresh else None
            here = self.evaluate(derivatives=True, fresh=fresh)
            product = here.transposed(here.value if other is None else other, last=True)
            field = here.value if other is None else (other + here.value) / 2
        else:  # nothing has to happen to ξ between the two backward passes
            (field, product), reached = self._own_vectors(product=True, fresh=False)
            self.hvps += 1
            field = self._field(field, reached)
        self.finite.require("a second derivative", product)
        return field, product

    @property
    def modules(self) -> list[nn.Module]:
        """The players' modules, and any others that the closure has called."""
        return [*self._replay.modules.values()] if self._replay else []

    def gradients(self) -> Tensor:
        """What ``.grad`` holds."""
        pieces = [p.grad for p in self.layout.params]
        self.used = {index for index, piece in enumerate(pieces) if piece is not None}
        return self.layout.flatten(pieces)

    def average_gradients(self) -> Tensor:
        """What ``.grad`` holds, averaged over the ranks."""
        return self._average(self.gradients(), self.used)

    def project(self) -> None:
        if self.domain.constrained:
            self.move(self.domain.project(self.position()))

    def counts(self) -> dict[str, int]:
        return {"evaluations": self.evaluations + self._discarded, "hvps": self.hvps}

    def commit(self) -> None:
        """Call this before a change that will not be undone, so that NaN stops it first."""
        if not self.keeps_copies:
            self._verify()

    def _begin(self, closure: Closure | None, losses: Any) -> None:
        self._closure, self._players = closure, count_players(self._groups)
        if self._lead is not None:
            return self._begin_ahead(self._lead)
        if closure is not None:
            self._first_call()
        elif losses is not None:
            self._waiting, self.resting = [losses], self._resting(losses)
        self.layout = Layout(self._groups, self.resting)
        self.domain, params = self.layout.domain, self.layout.params
        if self._replay is not None:
            self._replay.exclude(params)
        if self._replay is not None and self.keeps_copies:
            self.undo.add(tuple(params))  # the closure may have initialised or unfrozen some
            readable = self.finite.enabled or self.layout.device.type == "cpu"  # at no extra wait
            if self.ranks.size > 1 or (self._repeated and readable):
                self._edited = self.undo.differs(params)
        elif self._repeated and not self.keeps_copies:
            self._start = self.position()
        self.ranks.note_layout(self.layout, self._edited)

    def _begin_ahead(self, lead: Lead) -> None:
        """If other players turn out to move than were guessed, it begins again."""
        self.resting = set(lead.resting)
        for is_last in (False, True):
            layout, guess = Layout(self._groups, self.resting), self.resting
            self.layout, self._start = layout, layout.flatten(layout.params)
            layout.write(lead.point(layout, self._start))
            torch.clear_autocast_cache()
            self._first_call()
            assert self._replay is not None
            now = Layout(self._groups, self.resting)
            if self.resting == guess and now.trainable == layout.trainable:
                break
            if is_last:
                raise diagnose.other_players()
            self._replay.take_back()
            layout.write(self._start)
            self._discarded += 1
        assert self._replay is not None and self._start is not None
        self.domain, self.moved = layout.domain, True
        self._replay.exclude(layout.params)
        # What the closure wrote to the parameters carries over.
        edit = self.position() - self._rounded(lead.point(layout, self._start))
        self._at = self._written = None
        self.ranks.note_layout(layout, edit.any() if self.ranks.size > 1 else None)
        self.origin = edit.add_(self._start)

    def _first_call(self) -> None:
        shared = self._habits.shared
        self._replay = Replay(self._modules, self._params, self.undo, self._repeated, shared)
        is_known = self._kind_of_closure() in self._habits.repeatable
        is_known |= self._lead is not None or FIELD_KEY in self._groups[0]  # solve checks its own
        self._inputs = Inputs() if self._repeated and not is_known else None
        returned = self._call(fresh=False)
        self._waiting, self.resting = [returned], self._resting(returned)

    def _resting(self, returned: Any) -> set[int]:
        is_field = isinstance(returned, Field)
        return set() if is_field else diagnose.resting(diagnose.as_losses(returned, self._players))

    def _call(self, fresh: bool) -> Any:
        assert self._replay is not None and self._closure is not None
        if not self._replay.count and self._lead is None:
            self._replay.watch(self._closure)
        around, self._inputs = ([], None) if fresh else (self._replay.around, self._inputs)
        if self._inputs is not None and not self._inputs.is_full:
            around.append(self._inputs.next_call())
        mode = double_backward.ClosureMode(self._second_order, self._repeated, around)
        with self._replay.call(fresh=fresh), mode:
            try:
                returned = self._closure()
            except StopIteration as error:
                raise diagnose.Stopped("StopIteration", error) from None
        if mode.clipped and returned is not None:  # Lightning's own closure clips, and has no loss
            refuse(
                "clipping inside the closure does nothing, since no gradient exists yet: "
                "pass clip_norm=... to the optimiser, or set a group's 'clip_norm'"
            )
        if not fresh and self._lead is None:
            self._replay.watch(self._closure)
        return returned

    def _require_same_game(self, inputs: Inputs) -> None:
        """Once for each closure, after a step in which it was repeated."""
        assert self._replay is not None
        if inputs.differ():
            # A call may set things up, or read the point with .item(). Two more rule that out.
            self._prepare_another_call()
            inputs.clear()
            for _ in range(2):
                self._call(fresh=False)
            self._discarded += 2
            if inputs.differ() and self._replay.is_exact:
                refuse(OTHER_INPUTS)
        if self._replay.is_exact:
            self._habits.repeatable.add(self._kind_of_closure())

    def _kind_of_closure(self) -> Any:
        """A loop makes a new closure for each step, from the same code."""
        function = getattr(self._closure, "func", self._closure)
        return getattr(function, "__code__", type(function))

    def _verify(self) -> None:
        if self.finite.verify(self._edited) and self._replay is not None:
            self._replay.initialised = True
        self._edited = None

    def _prepare_another_call(self) -> None:
        """The closure is not called at a point that is not finite, which may abort a GPU."""
        assert self._replay is not None
        self._verify()
        self._write()
        if self._replay.initialised:  # it may write to the parameters again
            self._at, self._written = self.position(), None

    def _differentiate(self, graph: bool, fresh: bool, whole: bool = False) -> Derivatives:
        if self._waiting:
            returned = self._waiting.pop()
        else:
            self._prepare_another_call()
            returned = self._call(fresh)
            diagnose.require_same_players(self.layout, self._resting(returned) != self.resting)
        if isinstance(returned, Field):
            self._record(returned, [])
            diagnose.inspect_field(returned.value, graph)
            make_exact(nodes_of(returned) if graph else ())
            return Derivatives(returned, self.layout, graph=graph)
        losses = diagnose.as_losses(returned, self._players)
        nodes = diagnose.inspect_losses(losses, self._groups, self.layout, graph)
        if not self.evaluations:
            self._habits.given.update(map(id, self._params))
            diagnose.inspect_strays(nodes, self._habits.given, self._modules, self.modules)
            for node in nodes if self._repeated and self._lead is None else ():
                node.metadata[_MARK] = self._mark
        elif self.moved:
            shared = {node for node in nodes if node.metadata.get(_MARK) is self._mark}
            diagnose.require_recomputed(shared, self.layout)
        if graph:
            double_backward.prepare(nodes)
        self._record(returned, losses)
        with torch.enable_grad():
            return Derivatives(losses, self.layout, graph=graph, scale=self._scale, whole=whole)

    def _own_vectors(self, product: bool, fresh: bool) -> tuple[list[Tensor], set[int]]:
        """This rank's ``[ξ]`` or ``[ξ, Jᵀξ]``, and the parameters that they reach."""
        own = self._differentiate(product, fresh)
        products = [own.hamiltonian_gradient()] if product else []  # so ξ is not held at the peak
        return [own.field(), *products], own.reached

    def _record(self, returned: Any, losses: Sequence[Tensor]) -> None:
        if not self.evaluations:
            self.returned = diagnose.detached(returned)
        self.evaluations += 1
        for loss in losses:
            if loss is not None:
                self.finite.require("the loss", loss)

    def _field(self, own: Tensor, reached: set[int]) -> Tensor:
        self.ranks.share_checks(self.finite, own)
        field = self._average(own, reached)
        norm = torch.linalg.vector_norm(field)
        self.finite.require("the gradient", norm)
        if self.field_norm is None:
            self.field_norm, self.player_norms = norm, self.layout.player_norms(field)
            self.first_field = field if self._closure is None else None
        return field

    def _average(self, own: Tensor, reached: set[int]) -> Tensor:
        mean, reached = self.ranks.average(own, reached)
        self.used |= reached
        return mean

    def _finish(self) -> None:
        if self._inputs is not None and self._inputs.is_full:
            self._require_same_game(self._inputs)
        if self._replay is not None:
            self._replay.finish()
        if self.moved:
            self.commit()
            self._write()
            torch.autograd.graph.increment_version(self.layout.params)
            torch.clear_autocast_cache()  # it holds casts of the weights at an earlier point
            if self.finite.enabled:
                self.finite.require("the new iterate", self.layout.norms())
        self.ranks.finish(self.finite, self._replay.replicas if self._replay else [])
