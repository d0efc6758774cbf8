"""What a run records: TensorBoard events, and the history behind its plots and summary."""

import io
from pathlib import Path

import torch
from PIL import Image
from torch import nn

from torch_minmax.logger import open_writer, with_log10

from ..output import write_atomically
from .task import History, Task


class Monitor:
    """Tags are ``<measure>/last``, ``<measure>/average`` and ``<measure>/real``.

    The folder ``seconds`` has the measures again, with seconds of training in place of steps.
    """

    def __init__(
        self, task: Task, folder: Path, history: History, first_step: int, seconds: float = 0.0
    ) -> None:
        self.task, self.folder, self.history = task, folder, history
        # purge_step hides whatever a killed run logged after its last checkpoint.
        self.writer = open_writer(folder, purge_step=first_step)
        self.timed = open_writer(folder / "seconds", purge_step=first_step and int(seconds) + 1)
        self._laid_out = first_step > 0

    def record(self, step: int, values: dict[str, float]) -> None:
        for tag, value in values.items():
            self.history.setdefault(tag, []).append((step, value))
        for tag, value in with_log10(values).items():
            self.writer.add_scalar(tag, value, step)

    @torch.no_grad()
    def measure(self, step: int, seconds: float, average: nn.Module, final: bool = False) -> None:
        self.task.prepare_average(average)
        for which, module in {"last": self.task.judged(), "average": average}.items():
            module.eval()
            found, picture = self.task.measure(module, final), self.task.picture(module)
            module.train()
            self.record(step, {f"{name}/{which}": value for name, value in found.items()})
            for name, value in found.items():
                self.timed.add_scalar(f"by_seconds/{name}/{which}", value, int(seconds))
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

    def flush(self) -> None:
        self.writer.flush()
        self.timed.flush()

    def close(self) -> None:
        self.writer.close()
        self.timed.close()
