"""What the tests of the recipes share."""

import runpy
import sys

import pytest

from torch_minmax.recipes.training import checkpoint

TINY_MIXTURE = ["mixture", "width=4", "depth=1", "latent=2", "batch_size=8", "device=cpu"]


def trained(folder, name="ConsensusOpt"):
    contents = checkpoint.load(folder / name / "checkpoint.pt")
    return {key: contents[key] for key in ("generator", "discriminator", "average", "optimizer")}


def status(script, monkeypatch, *arguments):
    """Run a script as from a shell."""
    monkeypatch.setattr(sys, "argv", [str(script), *map(str, arguments)])
    with pytest.raises(SystemExit) as ended:
        runpy.run_path(str(script), run_name="__main__")
    return ended.value.code
