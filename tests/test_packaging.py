"""What a user gets from a wheel, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = {"torch_minmax": "", "recipes": "recipes", "configs": "configs"}
PROGRAM = """
import sys
import torch
before = set(sys.modules)
import torch_minmax
added = {name.split(".")[0] for name in set(sys.modules) - before} - set(sys.stdlib_module_names)
assert added <= {"torch", "torch_minmax"}, added
from torch_minmax.recipes import cli
assert "unpacked" in cli.__file__, cli.__file__
sys.exit(cli.main(["run", "dirac", "steps=3", "optimizer=HGD"]))
"""


@pytest.mark.slow
def test_the_wheel_is_whole_light_to_import_and_runs(tmp_path):
    source, unpacked = tmp_path / "source", tmp_path / "unpacked"
    for folder in FOLDERS:
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    expected = {
        Path("torch_minmax", place, path.relative_to(source / folder)).as_posix()
        for folder, place in FOLDERS.items()
        for path in (source / folder).rglob("*.*")
    }
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected
        wheel.extractall(unpacked)
    environment = {**os.environ, "PYTHONPATH": str(unpacked)}
    subprocess.run([sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment, check=True)
    summary = json.loads((tmp_path / "runs" / "dirac" / "summary.json").read_text())
    assert summary["runs"]["HGD"]["steps"] == 3
