import json

import numpy as np
import pytest
from PIL import Image

from torch_minmax.recipes.cli import main


@pytest.fixture
def run(tmp_path):
    """Runs the command, and returns its summary."""

    def run(*arguments, out="out"):
        assert main(["run", *map(str, arguments), "--out", str(tmp_path / out)]) == 0
        return json.loads((tmp_path / out / "summary.json").read_text())

    return run


@pytest.fixture
def error(tmp_path, capsys):
    """Runs a command that must fail without writing anything, and returns its one line."""

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    def error(*arguments):
        capsys.readouterr()
        before = contents()
        assert main(["run", *map(str, arguments), "--out", str(tmp_path / "out")]) == 2
        assert contents() == before
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return error


@pytest.fixture(scope="session")
def tiny_cifar(tmp_path_factory):
    """Arguments for the image recipe at its smallest, on a folder of noise."""
    folder = tmp_path_factory.mktemp("images")
    for index, pixels in enumerate(np.random.default_rng(0).integers(0, 256, (8, 32, 32, 3))):
        Image.fromarray(pixels.astype(np.uint8)).save(folder / f"{index}.png")
    small = ["width=1", "latent=2", "batch_size=4", "field_batches=1", "backbone=null"]
    return ["cifar10", "--data", str(folder), *small, "device=cpu", "precision=float32"]
