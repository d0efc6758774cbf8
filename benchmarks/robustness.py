"""How many standard problems ``solve`` and SciPy solve with their defaults."""

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from scipy.optimize import root
from torch import Tensor

import torch_minmax as tm

from .problem_sets import FAMILIES, Case, seeded_normal

_EVALUATIONS = 5000  # for each of SciPy's tries


def _in_units(case: Case, units: Tensor, factor: float) -> Case:
    """The problem of ``z / units``, with its field multiplied by ``factor · units``."""
    own = case.constraint
    return replace(
        case,
        field=lambda z: factor * units.to(z) * case.field(units.to(z) * z),
        start=case.start / units,
        constraint=tm.Box(own.low / units, own.high / units) if isinstance(own, tm.Box) else own,
    )


def copies(case: Case) -> dict[str, tuple[Case, Tensor]]:
    """Each copy, and the units that take its variables back to the original's."""
    same = torch.ones_like(case.start)
    separable = case.constraint is None or isinstance(case.constraint, tm.Box)
    mixed = 10 ** (2 * seeded_normal(len(same), seed=7)).clamp(-4, 4) if separable else same
    return {
        "as published": (case, same),
        "field × 1e-8": (_in_units(case, same, 1e-8), same),
        "mixed units, field × 1e6": (_in_units(case, mixed, 1e6), mixed),
        "float32": (replace(case, start=case.start.float()), same),
    }


def _project(case: Case, point: Tensor) -> Tensor:
    return point if case.constraint is None else case.constraint(point)


def _natural_map(case: Case, point: Tensor) -> Tensor:
    value = case.field(point)
    return value if case.constraint is None else point - case.constraint(point - value)


def _normal_map(case: Case, outside: Tensor) -> Tensor:
    point = _project(case, outside)
    return case.field(point) + (outside - point)


def error(case: Case, point: Tensor, dtype: torch.dtype) -> float:
    """The original problem's residual in float64, as a multiple of what counts as solved.

    That is 1e-6, or 1e-3 for float32, and more only by what rounding the point would add.
    """
    point = point.double()
    residual = _natural_map(case, point)
    grain = 16 * torch.finfo(dtype).eps * point * (-1) ** torch.arange(len(point))
    rounding = max((_natural_map(case, point + x) - residual).norm() for x in (grain, grain.abs()))
    allowed = (1e-3 if dtype == torch.float32 else 1e-6) + rounding.nan_to_num(0, 0)
    return float((residual.norm() / allowed).nan_to_num(torch.inf, torch.inf))


def _scipy(case: Case, method: str) -> Iterator[Tensor]:
    """With constraints it has two tries, on the natural map and on the normal map."""
    for equation in [_natural_map] if case.constraint is None else [_natural_map, _normal_map]:

        def wrapped(z: Any, equation: Any = equation) -> Any:
            return equation(case, torch.tensor(z).to(case.start)).numpy()

        options = {
            "maxfev" if method == "hybr" else "maxiter": _EVALUATIONS,
            "eps": torch.finfo(case.start.dtype).eps,  # sizes its finite differences
        }
        found = root(wrapped, case.start.numpy(), method=method, tol=1e-13, options=options)
        yield _project(case, torch.tensor(found.x))


def _score(case: Case, copy: Case, units: Tensor) -> dict[str, float]:
    def solved(point: Tensor) -> bool:
        return error(case, units * point, copy.start.dtype) <= 1

    began = time.process_time()
    found = tm.solve(copy.field, copy.start, constraint=copy.constraint)
    seconds, right = time.process_time() - began, solved(found.point)
    return {
        "problems": 1,
        "solve": found.converged and right,
        **{method: any(map(solved, _scipy(copy, method))) for method in ("hybr", "lm")},
        "monotone failures": case.monotone and not (found.converged and right),
        "falsely converged": found.converged and not right,
        "our seconds": seconds,
    }


def measure() -> dict[str, Any]:
    """Counts by family, and then by kind of copy."""
    by_family: dict[str, Counter[str]] = {}
    by_kind: dict[str, Counter[str]] = {}
    for family, cases in FAMILIES.items():
        for case in cases():
            for kind, (copy, units) in copies(case).items():
                score = _score(case, copy, units)
                for table, key in ((by_family, family), (by_kind, kind), (by_kind, "all")):
                    table.setdefault(key, Counter()).update(score)
    return {**by_family, **by_kind}
