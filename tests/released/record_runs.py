"""``python tests/released/record_runs.py FOLDER`` saves runs of the command, and their late states.

It uses only the command, so that it records any release.

Only the last two steps of a run over SOAP can be repeated on another processor. Its first bases are
the eigenvectors of one gradient's Gram matrix, whose rank is low, so rounding chooses most of them.
And in float32, a direction with no true gradient, such as a bias before batch norm, has rounding
errors about as large as ``eps``, which SOAP and Adam turn into a full step. So the runs are in
float64, and their last two steps keep their bases.
"""

import contextlib
import io
import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_minmax.recipes.cli import main

_SHORT = "steps=8 checkpoint_every=6 measure_every=4 log_every=2 device=cpu"
_POINTS = "width=3 depth=2 batch_size=16 field_batches=2 activation=tanh"
_IMAGES = "width=1 latent=2 batch_size=4 field_batches=1 backbone=null precision=float32"
COMMANDS = {
    "dirac": "dirac optimizer.base=Adam optimizer.lr=0.1",
    "ring": f"mixture {_POINTS} optimizer=ConsensusOpt,SecondOrderPerseus,Adam,OptimisticSOAP",
    "grid": f"mixture-grid {_POINTS} loss=wgan-gp r1=1 r2=2 penalty_every=3 "
    "optimizer=Adam,ExtraGradient",
    "fresh": f"mixture {_POINTS} optimizer=HGD optimizer.sample=fresh optimizer.lookahead=3",
    "dcgan": f"cifar10 {_IMAGES} decay=0.5 settle=0.3 warmup=2 penalty_every=2",
    "resnet": f"cifar10-adam {_IMAGES} model=resnet spectral_norm=true loss=relativistic",
    "self-play": "self-play optimizer=Adam",
    "ring-all": f"mixture-all {_POINTS} optimizer=HGD,ExtraGradient,ConsensusOpt "
    "optimizer.ratio=0.3",
    "ring-auto": f"mixture-all {_POINTS}",
    "cifar10-all": f"cifar10-all {_IMAGES} warmup=2 optimizer=ConsensusOpt,SecondOrderPerseus",
}


@contextlib.contextmanager
def in_float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def make_noise(folder):
    folder.mkdir()
    for index, pixels in enumerate(np.random.default_rng(0).integers(0, 256, (8, 32, 32, 3))):
        Image.fromarray(pixels.astype(np.uint8)).save(folder / f"{index}.png")
    return folder


def outcome(out):
    """For each optimiser, the weights and measures at the end, and TensorBoard's tags."""
    found = {}
    for path in sorted(out.glob("*/checkpoint.pt")):
        saved = torch.load(path, weights_only=True)
        tags = EventAccumulator(str(path.parent)).Reload().Tags()
        weights = [*saved["generator"].values(), *saved["discriminator"].values()]
        found[path.parent.name] = {
            "weights": torch.cat([x.flatten()[:64].double() for x in weights]),
            "measures": {tag: points[-1][1] for tag, points in saved["history"].items()},
            "start": {tag: x[0][1] for tag, x in saved["history"].items() if x[0][0] == 0},
            "tags": sorted({*tags["scalars"], *tags["images"]}),
        }
    return found


@in_float64()
def record(command):
    halfway, replace = {}, os.replace

    def keep_the_first(source, target):
        if Path(target).name == "checkpoint.pt":
            contents = torch.load(io.BytesIO(Path(source).read_bytes()), weights_only=True)
            contents.pop("samples", None)  # pictures, which would be most of the file
            halfway.setdefault(Path(target).parent.name, contents)
        replace(source, target)

    with tempfile.TemporaryDirectory() as scratch, mock.patch("os.replace", keep_the_first):
        out, images = Path(scratch, "out"), make_noise(Path(scratch, "images")).resolve()
        data = ["--data", str(images)] if "cifar10" in command else []
        assert main(["run", *command.split(), *_SHORT.split(), *data, "--out", str(out)]) == 0
        return {
            "config": (out / "config.yaml").read_text().replace(str(images), "IMAGES"),
            "halfway": halfway,
            "outcome": outcome(out),
            "files": sorted(
                x.relative_to(out).as_posix() for x in out.rglob("*.*") if "events" not in x.name
            ),
        }


if __name__ == "__main__":
    torch.save(
        {name: record(x) for name, x in COMMANDS.items()}, Path(sys.argv[1], "late_steps.pt")
    )
