"""Checking a method's second derivatives on the user's own model."""

import math
import warnings
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.linalg import vector_norm
from torch.nn.utils.parametrizations import _SpectralNorm
from torch.nn.utils.spectral_norm import SpectralNorm

from ..errors import GameWarning
from ..optim.core.optimizer import MinMaxOptimizer
from ..oracle import diagnose, double_backward, remedies
from ..oracle.game import Game
from ..oracle.graph import leaves, nodes_of
from ..oracle.layout import Layout
from ..oracle.replay import Closure
from ..oracle.snapshot import overridden
from .cuts import Cuts
from .float64 import Disguised, widened
from .report import NO_PRODUCTS, GameReport
from .undone import undone, unwrapped

# Steps for the differences, relative to the parameters. The short ones seldom cross a kink of ReLU,
# and the long ones rise above the rounding of a saturated network. Passing with one is enough.
_STEPS = {True: (1e-8, 1e-9, 1e-5, 1e-6, 1e-9, 1e-10), False: (3e-3, 1e-3)}
_TOLERANCE = {True: 1e-4, False: 3e-2}


def check_game(optimizer: MinMaxOptimizer, closure: Closure) -> GameReport:
    """Compare the products with ``J`` that ``optimizer`` uses with differences of the gradient.

    It costs up to about 40 gradients in float64, so use a small batch. Parameters, buffers, the
    optimiser and the global random state are left as they were, and no other rank is involved.

    >>> import torch
    >>> from torch_minmax import ConsensusOpt, players
    >>> x, y = torch.ones(2, requires_grad=True), torch.ones(2, requires_grad=True)
    >>> opt = ConsensusOpt(players(x, y), lr=0.1, gamma=1.0)
    >>> check_game(opt, lambda: x.relu() @ y).agrees
    True
    >>> check_game(opt, lambda: (x @ y, -x.detach() @ y)).detached
    [(1, 0)]
    """
    optimizer = unwrapped(optimizer, closure, "check_game")
    check = _Check(optimizer, closure)
    with warnings.catch_warnings(record=True) as caught, remedies.inspecting():
        warnings.simplefilter("always", GameWarning)
        check.read_graph()
        try:
            if optimizer._needs().jacobian:
                check.compare_products()
            else:
                check.report.notes.append(f"{type(optimizer).__name__} {NO_PRODUCTS}")
                check.repeat()
        except Exception as error:  # the closure need not bear being called again, or elsewhere
            check.report.agrees, check.report.error = None, math.nan
            check.report.notes.append(f"the closure failed in the check ({_first_line(error)})")
    report = check.report
    said = dict.fromkeys(str(w.message) for w in caught if w.category is GameWarning)
    if report.agrees is not True:
        report.operations, report.places = check.suspects, check.places if report.parameters else []
    # A warning about a hand-written backward is what an agreement answers.
    report.notes += [x for x in said if report.agrees is not True or "hand-written" not in x]
    return report


def _first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]


class _Check:
    def __init__(self, optimizer: MinMaxOptimizer, closure: Closure) -> None:
        self.optimizer, self.closure, self.report = optimizer, closure, GameReport()
        self.params = [p for group in optimizer.param_groups for p in group["params"]]
        self.suspects: list[str] = []
        self.places: list[str] = []
        self.modules: list[nn.Module] = []

    def _game(self, second_order: bool, mode: Any = None) -> AbstractContextManager[Game]:
        inner = self.closure  # the watch for running values does not look inside our own objects

        def closure() -> Any:
            with mode or nullcontext():
                self.returned = inner()
            return self.returned

        return undone(self.optimizer, closure, second_order)

    def repeat(self) -> None:
        """The warnings of a second call, if the method makes one."""
        fresh = self.optimizer.param_groups[0].get("sample") == "fresh"
        if self.optimizer._needs().repeats and not fresh:
            with self._game(False) as game:
                game.evaluate(), game.evaluate()

    def read_graph(self) -> None:
        with self._game(False, cuts := Cuts()) as game:
            layout, self.modules = game.layout, game.modules
            losses = diagnose.as_losses(self.returned, layout.players)
            self.places = cuts.behind(losses)
            found = [leaves(nodes_of([loss])) for loss in losses] * (2 if len(losses) == 1 else 1)
            reached = diagnose.players_among(found, layout)
            self.report.detached = diagnose.missing_cross_terms(reached, layout)
            self.report.no_gradient = [
                i for i in range(layout.players) if i not in reached[i] | game.resting
            ]
            functions = double_backward.custom_functions(nodes_of(losses))
            self.suspects = [
                name for name, x in functions.items() if not double_backward.is_verified(x)
            ]

    def compare_products(self) -> None:
        report = self.report
        try:
            with self._game(True) as game:
                here = game.evaluate(derivatives=True)
                if not here.transposed(here.value).isfinite().all():
                    raise RuntimeError(
                        "the gradient or Jᵀξ is not finite: look for NaN in the batch, and for a "
                        "norm, root or power taken at 0"
                    )
        except RuntimeError as refusal:
            report.agrees, report.error = False, math.nan
            report.notes.append(str(refusal))
            return
        with ExitStack() as held:
            # Their power iteration is outside autograd, so the differences leave it out too.
            for module in filter(_has_spectral_norm, self.modules):
                held.enter_context(overridden(module, "training", False))
            # A network may assert its dtype, so the second try hides that it was widened.
            for mode in (None, Disguised()):
                try:
                    with widened(self.params), self._game(True, mode) as game:
                        return self._compare(game, float64=True)
                except Exception as error:
                    failure = _first_line(error)
            report.notes.append(f"float64 failed ({failure})")
            with self._game(True) as game:
                self._compare(game, float64=False)

    def _compare(self, game: Game, float64: bool) -> None:
        report, layout, generator = self.report, game.layout, torch.Generator().manual_seed(0)
        sizes = [p.numel() for p in layout.params]
        typical = [float(p.square().mean().sqrt()) or 0.1 for p in layout.params]
        scales = layout.flatten([*map(torch.full_like, layout.params, typical)])

        def draw() -> Tensor:
            return scales * torch.randn(layout.size, generator=generator, device="cpu").to(scales)

        def field_at(point: Tensor) -> Tensor:
            game.move(point)
            return game.evaluate().value

        start = game.position()
        first, again = game.evaluate().value, game.evaluate().value
        if vector_norm(first - again) > 1e3 * layout.epsilon * vector_norm(first):
            report.agrees, report.error = None, math.nan
            report.notes.append("the closure does not repeat: draw its batch outside it")
            return
        wrong, report.error = set(range(len(sizes))), math.inf
        for step in _STEPS[float64]:
            # Zero biases can put a unit exactly on a kink, so begin a little way off.
            game.move(centre := start + 1e-4 * draw())
            here, along = game.evaluate(derivatives=True), draw()
            # u·Jᵀw = (Ju)·w ties the transposed product to the differences too.
            product, transposed = here.product(along), here.transposed(weights := draw())
            expected = (
                (field_at(centre + step * along) - field_at(centre - step * along)) / 2 / step
            )
            floor = 10 * layout.epsilon * vector_norm(here.value) / step
            gaps = zip((product - expected).split(sizes), expected.split(sizes), strict=True)
            failed = {
                index
                for index, (gap, part) in enumerate(gaps)
                if not vector_norm(gap) <= _TOLERANCE[float64] * vector_norm(part) + floor
            }
            skew = (transposed @ along - expected @ weights).abs() / vector_norm(scales, math.inf)
            if not skew <= 10 * (_TOLERANCE[float64] * vector_norm(expected) + floor):
                failed = failed or set(range(len(sizes)))
            error = vector_norm(product - expected) / (vector_norm(expected) + floor + 1e-30)
            wrong, report.error = wrong & failed, min(report.error, float(error))
            if not wrong:
                break
        report.float64, report.agrees = float64, not wrong if float64 or not wrong else None
        if wrong and not float64:
            report.notes.append("in low precision, a kink such as ReLU's spoils the differences")
        elif wrong:
            names = _names(layout, self.modules)
            report.parameters = [names[index] for index in sorted(wrong)]


def _names(layout: Layout, modules: list[nn.Module]) -> list[str]:
    known = {id(p): name for module in modules[::-1] for name, p in module.named_parameters()}
    return [
        f"player {owner}'s {known.get(id(p), f'tensor {layout.owners[:index].count(owner)}')}"
        for index, (p, owner) in enumerate(zip(layout.params, layout.owners, strict=True))
    ]


def _has_spectral_norm(module: nn.Module) -> bool:
    parts = module, *module._forward_pre_hooks.values()
    return any(isinstance(part, _SpectralNorm | SpectralNorm) for part in parts)
