"""Time to solution, against tuned extragradient and SciPy."""

import contextlib
import multiprocessing
import resource
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.optimize import linprog, root
from scipy.sparse import csr_array
from torch import Tensor

import torch_minmax as tm
from torch_minmax.problems import CubicBilinear

from .timing import interleaved, medians, timed

Field = Callable[[Tensor], Tensor]

REDUCTION = 1e-8


class _Done(Exception):
    pass


class Contest:
    """Every contender gets the same torch function, and stops at the same ``‖F‖``."""

    def __init__(self, field: Field, size: int, max_evaluations: int) -> None:
        self.field, self.start = field, torch.zeros(size, dtype=torch.float64)
        self.first = float(field(self.start).norm())
        self.max_evaluations = max_evaluations
        self.results: dict[str, dict[str, Any]] = {}

    def ours(self) -> None:
        found = tm.solve(self.field, self.start, tol=REDUCTION * self.first)
        self.results["solve"] = {"steps": found.steps, "reduction": found.residual / self.first}

    def peer(self, name: str, method: Callable[[Field], object]) -> None:
        """Run a peer until its first good evaluation, whatever its own stopping rule says."""
        result = self.results[name] = {"evaluations": 0, "reduction": 1.0}

        def watched(z: Tensor) -> Tensor:
            value = self.field(z).detach()
            reduction = float(value.norm()) / self.first
            result["evaluations"] += 1
            result["reduction"] = min(result["reduction"], reduction)
            if not REDUCTION < reduction < 1e12 or result["evaluations"] >= self.max_evaluations:
                raise _Done
            return value

        with contextlib.suppress(_Done):
            method(watched)

    def scipy(self, method: str, field: Field) -> None:
        root(lambda z: field(torch.tensor(z)).numpy(), self.start.numpy(), method=method, tol=1e-15)

    def extragradient(self, rate: float, field: Field) -> None:
        """A bare loop, which is faster than our optimiser and so the harder peer."""
        z = self.start
        while True:
            z = z.add(field(z.add(field(z), alpha=-rate)), alpha=-rate)

    def run(self, rates: list[float], rounds: int) -> dict[str, Any]:
        contenders: dict[str, Any] = {"solve": self.ours}
        self.ours()  # imports and caches
        for method in ("hybr", "krylov"):
            contenders[method] = partial(self.peer, method, partial(self.scipy, method))
        seconds = medians(interleaved(contenders, rounds, warm_up=0))
        for rate in rates:  # too slow to repeat
            name = f"extragradient, lr {rate:g}"
            seconds[name] = timed(partial(self.peer, name, partial(self.extragradient, rate)))
        return {
            name: {**self.results[name], "seconds": each, "times ours": each / seconds["solve"]}
            for name, each in seconds.items()
        }


def cubic(size: int) -> dict[str, Any]:
    """``‖J‖`` is just over 2, so extragradient is stable up to a rate just under 1/2."""
    contest = Contest(CubicBilinear(size).field, 2 * size, max_evaluations=60_000)
    return contest.run([0.35, 0.49, 0.51], rounds=1 if size > 500 else 5)


def _against_linprog(size: int) -> dict[str, float]:
    payoff = torch.randn(
        size, size, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    start, found = payoff.new_full((size,), 1 / size), []
    program = {
        "c": np.r_[np.zeros(size), 1],
        "A_ub": np.c_[payoff.T.numpy(), -np.ones(size)],
        "b_ub": np.zeros(size),
        "A_eq": [np.r_[np.ones(size), 0]],
        "b_eq": [1],
        "bounds": [(0, None)] * size + [(None, None)],
    }

    def ours() -> None:
        sets = tm.Simplex(), tm.Simplex()
        found.append(tm.solve(lambda x, y: x @ payoff @ y, (start, start), constraint=sets).point)

    contenders: dict[str, Any] = {"solve": ours, "linprog": partial(linprog, **program)}
    rounds = 5 if size <= 500 else 1
    seconds = medians(interleaved(contenders, rounds, warm_up=int(rounds > 1)))
    x, y = found[-1]
    return {**seconds, "our gap": float((x @ payoff).max() - (payoff @ y).min())}


def matrix_games() -> dict[str, Any]:
    return {f"{size}×{size}": _against_linprog(size) for size in (300, 1000)}


def sparse_program(rows: int, columns: int, seed: int = 0) -> tuple[Tensor, Tensor, Tensor]:
    """``c, A, b`` for minimising ``cᵀz`` with ``A z = b`` and ``z >= 0``. A is sparse."""
    uniform = partial(
        torch.rand, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)
    )
    places = uniform(rows, columns).argsort(0) < 3
    matrix = places * (uniform(rows, columns) - 0.5) * 10 ** (2 * uniform(rows, columns) - 1)
    return uniform(columns), matrix, matrix @ (100 * uniform(columns) * (uniform(columns) < 0.3))


def sparse() -> dict[str, float]:
    cost, matrix, levels = sparse_program(500, 1000)
    found: dict[str, Any] = {}
    ours = partial(tm.solve, lambda z: cost, 0 * cost, constraint=tm.Box(0))
    theirs = partial(linprog, cost.numpy(), A_eq=csr_array(matrix.numpy()), b_eq=levels.numpy())
    contenders: dict[str, Any] = {
        "solve": lambda: found.update(ours=ours(equalities=(matrix, levels))),
        "linprog": lambda: found.update(theirs=theirs()),
    }
    seconds = medians(interleaved(contenders, 3, warm_up=0))
    gap = float(cost @ found["ours"].point) / found["theirs"].fun - 1
    return {**seconds, "converged": found["ours"].converged, "relative difference in cost": gap}


def _large(size: int) -> dict[str, Any]:
    def peak() -> float:
        status = Path("/proc/self/status")
        if status.exists():  # on Linux, getrusage would start from the parent process's peak
            return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6

    def solve(size: int) -> Any:
        target = torch.randn(size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        field = lambda z: z + z**3 / 10 + (z.roll(1) - z.roll(-1)) / 2 - target  # noqa: E731
        return tm.solve(field, 0 * target, tol=REDUCTION * float(target.norm()))

    torch.set_num_threads(1)
    solve(5000)  # so that imports count as neither time nor memory
    before, found = peak(), []
    seconds = timed(lambda: found.append(solve(size)))
    counts = {name: getattr(found[0], name) for name in ("status", "steps", "hvps")}
    return {**counts, "seconds": seconds, "peak MB": peak(), "added MB": peak() - before}


def scaling() -> dict[str, Any]:
    """A well-conditioned monotone problem, matrix-free, each size in a new process."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return {f"{size:,} variables": pool.apply(_large, (size,)) for size in (10**5, 10**6)}
