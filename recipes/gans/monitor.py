"""What a run records: TensorBoard events, and the history behind its plots and summary."""

import io
import math
from pathlib import Path

import torch
from PIL import Image
from torch import nn

from torch_minmax.logger import open_writer

from ..output import write_atomically
from .task import FIELD_NORM, History, Task


class Monitor:
    """Tags are ``<measure>/last``, ``<measure>/average`` and ``<measure>/real``."""

    def __init__(self, task: Task, folder: Path, history: History, first_step: int) -> None:
        self.task, self.folder, self.history = task, folder, history
        # purge_step hides whatever a killed run logged after its last checkpoint.
        self.writer = open_writer(folder, purge_step=first_step)
        self._laid_out = first_step > 0

    def record(self, step: int, values: dict[str, float]) -> None:
        for tag, value in values.items():
            self.history.setdefault(tag, []).append((step, value))
            self.writer.add_scalar(tag, value, step)
            # TensorBoard's charts start out linear, where convergence looks like a flat line.
            if value > 0 and (tag == FIELD_NORM or tag.startswith("distance/")):
                self.writer.add_scalar(f"log10_{tag}", math.log10(value), step)

    @torch.no_grad()
    def measure(self, step: int, average: nn.Module, *, final: bool = False) -> None:
        for which, module in {"last": self.task.judged(), "average": average}.items():
            module.eval()
            found = self.task.measure(module)
            if final:
                found.update(self.task.final_measures(module))
            picture = self.task.picture(module)
            module.train()
            self.record(step, {f"{name}/{which}": value for name, value in found.items()})
            if picture is not None:
                self.writer.add_image(f"samples/{which}", picture, step)
                encoded = io.BytesIO()
                Image.fromarray(picture.permute(1, 2, 0).numpy()).save(encoded, "png")
                write_atomically(self.folder / f"samples_{which}.png", encoded.getvalue())
        self.record(step, {f"{name}/real": value for name, value in self.task.references().items()})
        if not self._laid_out:
            charts = {name: ["Multiline", [f"^{name}/"]] for name in found}
            self.writer.add_custom_scalars({"Last against averaged iterate": charts})
            self._laid_out = True

    def close(self) -> None:
        self.writer.close()
