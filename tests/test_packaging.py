"""What a user gets from a wheel, away from the checkout."""

import configparser
import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import torch_minmax
from torch_minmax.recipes.cli import main

ROOT = Path(__file__).parents[1]
FOLDERS = {"torch_minmax": "", "recipes": "recipes", "configs": "configs"}
PROGRAM = """
import sys
import torch
before = set(sys.modules)
from torch_minmax import *
added = {name.split(".")[0] for name in set(sys.modules) - before} - set(sys.stdlib_module_names)
assert added <= {"torch", "torch_minmax"}, added
from torch_minmax.recipes import cli
assert "unpacked" in cli.__file__, cli.__file__
sys.exit(cli.main(["run", "dirac", "steps=3", "optimizer=HGD"]))
"""
ALONE = """
import sys
sys.modules.update(dict.fromkeys(sys.argv[1:]))  # importing any of these now fails
from torch_minmax.recipes.cli import main
assert main(["list"]) == 0 and "torch" not in sys.modules
import torch
from torch_minmax import ConsensusOpt, OptimisticSOAP, players, solve
x, y = torch.ones(2, 2, requires_grad=True), torch.ones(2, 2, requires_grad=True)
ConsensusOpt(players(x, y), 0.1, 1.0, OptimisticSOAP, 2).step(lambda: (x * y).sum())
assert x.max() < 1 and solve(lambda z: z - 1, torch.zeros(2)).converged
sys.exit(main(["run", "dirac"]))
"""


@pytest.mark.slow
def test_the_optimisers_need_only_torch_and_the_command_says_what_it_lacks(tmp_path):
    (setup := configparser.ConfigParser()).read(ROOT / "setup.cfg")
    names = set(re.findall(r"^[\w-]+", setup["options"]["install_requires"], re.MULTILINE))
    modules = {"pillow": "PIL", "pyyaml": "yaml"}
    absent = [modules.get(name, name.replace("-", "_")) for name in names - {"torch"}]
    command = [sys.executable, "-c", ALONE, *absent]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2 and "--no-deps" in done.stderr, done.stderr


def test_the_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"torch-minmax {torch_minmax.__version__}\n"
    assert "HGD" in dir(torch_minmax) and not hasattr(torch_minmax, "HDG")


def test_recipes_reach_no_further_into_the_library_than_its_helpers():
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "recipes").rglob("*.py"))
    reached = set(re.findall(r"(?:from|import) torch_minmax\.(\w+)", sources))
    assert reached <= {"errors", "groups", "logger", "methods", "problems", "recipes"}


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
