"""One of the library's optimisers as the method of ``solve``."""

import inspect
import math
import warnings
from typing import Any

from ..errors import NonFiniteError, SubproblemWarning
from ..methods import METHODS, match_name
from ..optim.core.optimizer import MinMaxOptimizer
from ..optim.newton.gradient_norm import GradientNormNewton
from ..optim.newton.taylor import TaylorMethod
from .problem import Iterates, Problem

_DENSE_LIMIT = 2500
_MAX_RETREATS = 20


def build(
    problem: Problem, method: Any, tol: float | None, options: dict[str, Any]
) -> MinMaxOptimizer:
    kind = METHODS[match_name("method", method, [*METHODS])] if isinstance(method, str) else method
    if not isinstance(kind, type) or not issubclass(kind, MinMaxOptimizer):
        raise TypeError(f"method is {method!r}: give a torch_minmax optimiser's class or name")
    defaults: dict[str, Any] = {"distributed": False}
    if issubclass(kind, TaylorMethod):
        defaults["dense_limit"] = _DENSE_LIMIT
    if "order" in inspect.signature(kind).parameters:
        defaults["order"] = 2
    if issubclass(kind, GradientNormNewton):
        defaults["tol"] = (1e-8 if problem.is_double else 1e-4) if tol is None else tol
    return kind(problem.statement.groups(), **{**defaults, **options})


def is_first_order(optimizer: MinMaxOptimizer) -> bool:
    return not isinstance(optimizer, TaylorMethod) or optimizer.defaults.get("order", 2) == 1


def iterates(problem: Problem, optimizer: MinMaxOptimizer, output: str) -> Iterates:
    variables = [group["params"][0] for group in optimizer.param_groups]

    def closure() -> Any:
        problem.evaluations += 1
        return problem.statement.function(*variables)

    retreats = 0
    while retreats < _MAX_RETREATS:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SubproblemWarning)  # the residual is the judge here
                optimizer.step(closure)
        except NonFiniteError:
            if not (isinstance(optimizer, TaylorMethod) and optimizer._take_shorter_steps()):
                break
            retreats += 1
            continue
        retreats = 0
        problem.hvps += int(optimizer.stats["hvps"])
        yield problem.at(problem.flatten(optimizer.iterate(output)), derivatives=False)
    yield problem.at(problem.start + math.nan)
