"""What a run records: TensorBoard events, and the history behind its plots and summary."""

import copy
import math
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_minmax import NonFiniteError
from torch_minmax.logger import open_writer, with_log10

from ..data.decoding import as_png
from ..output import write_atomically
from .task import History, Task


class Monitor:
    """Tags are ``<measure>/last``, ``<measure>/average`` and ``<measure>/real``.

    The few that matter most are written again, under names that TensorBoard sorts first.
    """

    def __init__(self, task: Task, folder: Path, history: History, first_step: int) -> None:
        self.task, self.folder, self.history = task, folder, history
        # purge_step hides whatever a killed run logged after its last checkpoint.
        self.writer = open_writer(folder, purge_step=first_step)
        self._laid_out = first_step > 0

    def record(self, step: int, values: dict[str, float]) -> None:
        for tag, value in values.items():
            if not math.isfinite(value) and not tag.startswith("method/"):
                raise NonFiniteError(f"{tag} is {value}: lower optimizer.lr")
        for tag, value in values.items():
            self.history.setdefault(tag, []).append((step, value))
        for tag, value in with_log10(values).items():
            self.writer.add_scalar(tag, value, step)

    @torch.no_grad()
    def measure(self, step: int, seconds: float, average: nn.Module, final: bool = False) -> None:
        task, last = self.task, self.task.judged()
        if [*last.buffers()]:  # preparing it must not change the training
            last = copy.deepcopy(last)
        for which, module in {"last": last, "average": average}.items():
            task.prepare(module)
            module.eval()
            found, picture = task.measure(module, final), task.picture(module)
            module.train()
            self.record(step, {f"{name}/{which}": value for name, value in found.items()})
            for name, value in found.items():
                self.writer.add_scalar(f"by_seconds/{name}/{which}", value, int(seconds))
            name = task.headline.replace("_", " ")
            self.writer.add_scalar(task.tag(which, name), found[task.headline], step)
            if picture is not None:
                self._show(picture, which, step)
        self.record(step, {f"{name}/real": value for name, value in task.references().items()})
        if not self._laid_out:
            charts = {name: ["Multiline", [f"^{name}/"]] for name in found}
            self.writer.add_custom_scalars({"Last against averaged iterate": charts})
            self._laid_out = True

    def _show(self, picture: Tensor, which: str, step: int) -> None:
        for tag in (f"samples/{which}", self.task.tag(which, "samples")):
            self.writer.add_image(tag, picture, step)
        write_atomically(self.folder / f"samples_{which}.png", as_png(picture.numpy()))
