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
from .step_watch import Baseline, StepWatch

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

    from .inspection.spectrum import Spectrum

_EVENT_FILE = re.compile(r"events\.out\.tfevents\.(\d+)\.")
_LONGEST_WAIT = 5.0  # seconds
_COSTS = {"evaluations", "hvps"}


class TensorBoardLogger:
    """Call ``log(losses)`` after each step to record losses, ``‖ξ‖`` and the step's cost.

    Give each run its own folder under one parent, and they overlay on every chart.

    Args:
        optimizer: a min-max optimiser, whose ``stats`` are logged. For a baseline, give the
            ordinary optimisers of its players in their order, as in ``[opt_g, opt_d]``. A player's
            part of ``‖ξ‖`` is then the norm of the gradient with which it last stepped.
        writer: a folder, or a ``SummaryWriter``, which stays available as ``writer``.
        every: write one call in this many. Only those wait for the device. Costs are means over
            the calls between, and a player that rests shows the last loss that it had in them.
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
        given = [*map(_unwrapped, optimizer if isinstance(optimizer, Sequence) else [optimizer])]
        is_ours = [hasattr(type(x), "stats") for x in given]
        if not given or not all(hasattr(x, "param_groups") for x in given) or any(is_ours[1:]):
            raise TypeError("give one min-max optimiser, or a list with each player's ordinary one")
        self._params = [p for x in given for group in x.param_groups for p in group["params"]]
        sizes = [p.numel() for p in self._params]
        if solution is not None and [x.numel() for x in solution] != sizes:
            raise ValueError("solution does not match the parameters: give one tensor for each")
        if isinstance(writer, str | os.PathLike):
            writer = open_writer(writer)
        self.writer: Any = writer
        self._watch = StepWatch(given) if is_ours == [True] else Baseline(given)
        self._optimizer: Any = given[0] if is_ours == [True] else self._watch
        self._every, self._solution = every, solution
        self._calls, self._clock = 0, time.perf_counter()
        # These three are since the last write.
        self._steps, self._costs = 0, dict[str, float]()
        self._outputs: dict[str, Any] = {}
        self._norms: dict[str, Any] = {}  # each player's when it last moved

    def log(self, losses: Any, step: int | None = None, **scores: Any) -> dict[str, float]:
        """Write this step's numbers, and ``scores`` under ``quality/``. Returns the numbers.

        A step's time runs from the last call's end to the optimiser's last step. So score between
        the step and this call, and that is left out.

        Args:
            losses: what ``step`` returned.
            step: by default, the number of calls so far.
            scores: written at every call. Each is a number, or a batch of pictures with shape
                ``(count, channels, height, width)``. Those are bytes, or lie between −1 and 1 if
                any value is negative, and else between 0 and 1.
        """
        scores = {f"quality/{name}": _as_score(name, x) for name, x in scores.items()}
        self._calls += 1
        step = self._calls if step is None else step
        self._gather(losses)
        values = {} if step % self._every or not self._steps else self._since_last_write()
        values |= {tag: x for tag, x in scores.items() if isinstance(x, float)}
        for tag, value in with_log10(values).items():
            self.writer.add_scalar(tag, value, step)
        for tag in scores.keys() - values.keys():
            self.writer.add_images(tag, scores[tag], step)
        self._clock = time.perf_counter()
        return values

    def _gather(self, losses: Any) -> None:
        """From the stats as they lie on the device. A resting player's norm is a plain 0."""
        self._outputs |= _outputs(losses)
        ended, self._watch.ended = self._watch.ended, None
        if ended is None:  # this call only adds scores
            return
        self._steps += 1
        self._add("cost/seconds_per_step", ended - self._clock)
        for name, value in self._optimizer._stats.items():
            if name in _COSTS:
                self._add(_tag(name), value)
            elif name.startswith("field_norm_") and isinstance(value, Tensor):
                self._norms[_tag(name)] = value
        if isinstance(self._optimizer, Baseline):
            self._optimizer._stats["evaluations"] = 0

    def _add(self, tag: str, cost: float) -> None:
        self._costs[tag] = self._costs.get(tag, 0) + cost

    def _since_last_write(self) -> dict[str, float]:
        began, stats = time.perf_counter(), self._optimizer.stats
        self._add("cost/seconds_per_step", time.perf_counter() - began)  # a GPU's unfinished work
        values = {_tag(k): x for k, x in stats.items() if not k.startswith("field_norm_")}
        values |= self._outputs | self._norms
        values |= {tag: total / self._steps for tag, total in self._costs.items()}
        for player, lr in self._watch.rates.items():
            values |= {} if lr is None else {f"method/rate_{player}": lr * stats.get("brake", 1)}
        self._steps, self._costs, self._outputs = 0, {}, {}
        return {tag: float(x) for tag, x in values.items()} | self._distances()

    def log_spectrum(self, spectrum: "Spectrum", step: int | None = None) -> None:
        """Plot what ``spectrum()`` returned in the complex plane. It needs matplotlib."""
        write_spectrum(self.writer, spectrum, self._calls if step is None else step)

    def _distances(self) -> dict[str, float]:
        if self._solution is None:
            return {}
        found = {"distance/last": distance(self._params, self._solution)}
        memory = getattr(self._optimizer, "state", {}).get("method", {})
        if any("average" in each for each in memory.values()):
            found["distance/average"] = distance(self._optimizer.iterate("average"), self._solution)
        return found

    def close(self) -> None:
        self._watch.close()
        self.writer.close()

    def __enter__(self) -> "TensorBoardLogger":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _unwrapped(optimizer: Any) -> Any:
    """From within Lightning's or Accelerate's wrapper."""
    return _unwrapped(optimizer.optimizer) if hasattr(optimizer, "optimizer") else optimizer


def _tag(name: str) -> str:
    section = "convergence" if name.startswith("field_norm") else "method"
    return f"{'cost' if name in _COSTS else section}/{name}"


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
    given = losses if isinstance(losses, tuple | list) else [losses]
    resting = {f"field_norm_{player}" for player, loss in enumerate(given) if loss is None}
    stats = getattr(optimizer, "stats", {})  # a recipe may use a class that has none
    values = _outputs(losses) | {_tag(k): x for k, x in stats.items() if k not in resting}
    return {tag: float(x) for tag, x in values.items()}


def _outputs(losses: Any) -> dict[str, Any]:
    """Those that are one number, by tag, and still on their device."""
    given = list(losses) if isinstance(losses, tuple | list) else [losses]
    extras = given.pop() if given and isinstance(given[-1], Mapping) else {}
    tags = ["loss/value"] if len(given) == 1 else [f"loss/player_{i}" for i in range(len(given))]
    named = [*zip(tags, given, strict=True), *((f"extra/{k}", x) for k, x in extras.items())]
    return {
        tag: x.detach() if isinstance(x, Tensor) else x
        for tag, x in named
        if isinstance(x, Real) or (isinstance(x, Tensor) and x.numel() == 1)
    }


def _as_score(name: str, value: Any) -> float | Tensor:
    """A number, or pictures as bytes."""
    shape = tuple(getattr(value, "shape", ()))
    if math.prod(shape) == 1 and (shape or hasattr(value, "__float__")):
        return float(value.item() if hasattr(value, "item") else value)
    if len(shape) != 4 or shape[1] not in (1, 3) or not math.prod(shape):
        raise ValueError(
            f"the score {name!r} is {f'of shape {shape}' if shape else repr(value)}: give a "
            "number, or pictures of shape (count, 1 or 3, height, width)"
        )
    pictures = torch.as_tensor(value).detach().cpu()
    if pictures.dtype != torch.uint8:
        pictures = pictures.float() / 2 + 0.5 if (pictures < 0).any() else pictures.float()
        pictures = pictures.nan_to_num().clamp(0, 1).mul(255).round().byte()
    return pictures.expand(-1, 3, -1, -1)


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
