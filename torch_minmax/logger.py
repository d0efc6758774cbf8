"""Logging a min-max run to TensorBoard, under the same tags as the recipes use."""

import math
import os
import re
import time
import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .errors import check_count

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

    from .inspection.spectrum import Spectrum

_EVENT_FILE = re.compile(r"events\.out\.tfevents\.(\d+)\.")
_LONGEST_WAIT = 5.0  # seconds


class TensorBoardLogger:
    """Call ``log(losses)`` after each step to record losses, ``‖ξ‖`` and the step's cost.

    Give each run its own folder under one parent, and they overlay on every chart.

    Args:
        optimizer: its ``stats`` are logged.
        writer: a folder, or a ``SummaryWriter``, which stays available as ``writer``.
        every: write one call in this many. Only those wait for the device.
        solution: one tensor for each parameter, to log the distance to. If the optimiser keeps
            an average, its distance is logged too.
    """

    def __init__(
        self,
        optimizer: Any,
        writer: "str | os.PathLike[str] | SummaryWriter",
        *,
        every: int = 1,
        solution: Sequence[Tensor] | None = None,
    ) -> None:
        check_count("every", every)
        params = [p for group in optimizer.param_groups for p in group["params"]]
        if solution is not None and [x.numel() for x in solution] != [p.numel() for p in params]:
            raise ValueError("solution does not match the parameters: give one tensor for each")
        if isinstance(writer, str | os.PathLike):
            writer = open_writer(writer)
        self.writer: Any = writer
        self._optimizer, self._every, self._solution = optimizer, every, solution
        self._calls = 0
        self._clock = time.perf_counter(), 0

    def log(self, losses: Any, step: int | None = None, **scalars: float) -> dict[str, float]:
        """Write this step's numbers, and ``scalars`` under ``quality/``. Returns what was written.

        ``step`` defaults to the number of calls so far.
        """
        self._calls += 1
        step = self._calls if step is None else step
        if step % self._every:
            return {}
        values = step_scalars(self._optimizer, losses)
        now, (then, calls) = time.perf_counter(), self._clock
        values["cost/seconds_per_step"] = (now - then) / (self._calls - calls)
        self._clock = now, self._calls
        values.update(self._distances())
        values.update({f"quality/{name}": float(value) for name, value in scalars.items()})
        for tag, value in with_log10(values).items():
            self.writer.add_scalar(tag, value, step)
        return values

    def log_spectrum(self, spectrum: "Spectrum", step: int | None = None) -> None:
        """Plot what ``spectrum()`` returned in the complex plane. It needs matplotlib."""
        write_spectrum(self.writer, spectrum, self._calls if step is None else step)

    def _distances(self) -> dict[str, float]:
        if self._solution is None:
            return {}
        found = {"distance/last": distance(self._optimizer.iterate("last"), self._solution)}
        if any("average" in each for each in self._optimizer.state.get("method", {}).values()):
            found["distance/average"] = distance(self._optimizer.iterate("average"), self._solution)
        return found

    def close(self) -> None:
        self.writer.close()

    def __enter__(self) -> "TensorBoardLogger":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_writer(folder: str | os.PathLike[str], purge_step: int | None = None) -> "SummaryWriter":
    """A writer that TensorBoard reads after the folder's older ones.

    TensorBoard goes by the files' names, which hold the second, then the host and the process.
    Within one second that order is arbitrary, and a wrong one hides a resumed run, so this waits
    for the next second. ``purge_step`` hides what the older files hold from that step on.
    """
    from torch.utils.tensorboard import SummaryWriter  # slow to import

    dated = {
        int(m[1]): m.string for p in Path(folder).glob("*") if (m := _EVENT_FILE.match(p.name))
    }
    wait = max(dated, default=0) + 1 - time.time()
    if wait > _LONGEST_WAIT:
        warnings.warn(
            f"{Path(folder, dated[max(dated)])} is dated {wait:.0f} s ahead of this machine's "
            "clock, so TensorBoard may hide the new steps: correct the clock or move that file",
            stacklevel=3,
        )
    elif wait > 0:
        time.sleep(wait)
    return SummaryWriter(os.fspath(folder), purge_step=purge_step)


def write_spectrum(writer: Any, spectrum: "Spectrum", step: int) -> None:
    writer.add_figure("spectrum/eigenvalues", spectrum.plot(), step, close=False)
    writer.add_scalar("spectrum/rotation", spectrum.rotation, step)
    writer.add_scalar("spectrum/largest_modulus", float(spectrum.eigenvalues.abs().max()), step)


def step_scalars(optimizer: Any, losses: Any) -> dict[str, float]:
    """The losses, the scalars among the closure's extra outputs, and the stats, by tag."""
    given = list(losses) if isinstance(losses, tuple | list) else [losses]
    extras = given.pop() if given and isinstance(given[-1], Mapping) else {}
    tags = ["loss/value"] if len(given) == 1 else [f"loss/player_{i}" for i in range(len(given))]
    named = [*zip(tags, given, strict=True), *((f"extra/{k}", x) for k, x in extras.items())]
    values = {
        tag: float(x.detach() if isinstance(x, Tensor) else x)
        for tag, x in named
        if isinstance(x, Real) or (isinstance(x, Tensor) and x.numel() == 1)
    }
    sections = {"field_norm": "convergence", "evaluations": "cost", "hvps": "cost"}
    for name, value in optimizer.stats.items():
        values[f"{sections.get(name, 'method')}/{name}"] = float(value)
    return values


def with_log10(values: dict[str, float]) -> dict[str, float]:
    """Add ``log10_<tag>`` for what should fall to 0, which a linear axis would show as flat."""
    return values | {
        f"log10_{tag}": math.log10(value)
        for tag, value in values.items()
        if value > 0 and tag.startswith(("convergence/", "distance/", "frechet_distance/"))
    }


def distance(point: Sequence[Tensor], solution: Sequence[Tensor]) -> float:
    gaps = [
        (x.detach().flatten().cpu().double() - y.detach().flatten().cpu())
        for x, y in zip(point, solution, strict=True)
    ]
    return float(torch.linalg.vector_norm(torch.cat(gaps)))
