"""The manual's code runs, and its links and commands are real."""

import re
import shlex
from pathlib import Path

import pytest
import torch

import torch_minmax
from torch_minmax.recipes.config.loading import load
from torch_minmax.recipes.mixture import score

ROOT = Path(__file__).parents[1]
PAGES = {
    page: page.read_text("utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
BEFORE, AFTER, PROGRAM = re.findall(r"```python\n(.*?)```", PAGES[ROOT / "README.md"], re.DOTALL)


@pytest.mark.parametrize(
    "page", [x for x in PAGES if "```python" in PAGES[x] and x.parent != ROOT], ids=lambda x: x.name
)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL):
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.parametrize("loop", [BEFORE, AFTER], ids=["before", "after"])
def test_the_readmes_two_loops_move_the_samples_towards_the_data(loop):
    G, D = torch.nn.Linear(2, 2), torch.nn.Linear(2, 1)
    before = (G.bias - 3).norm()
    loader = [(torch.randn(32, 2) + 3, torch.randn(32, 2)) for _ in range(500)]
    names = {"torch": torch, "softplus": torch.nn.functional.softplus, **vars(torch_minmax)}
    exec(loop, {**names, "G": G, "D": D, "loader": loader})
    assert (G.bias - 3).norm() < before - 0.1


@pytest.mark.slow
def test_the_readmes_loop_learns_the_ring(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile(PROGRAM, "README.md", "exec"), namespace := {})
    found = score(namespace["G"](torch.randn(10_000, 2)), namespace["modes"], 0.02)
    assert found["modes"] == 8 and found["within_3_deviations"] > 0.8
    assert capsys.readouterr().out.startswith("8 of 8 modes") and any(tmp_path.glob("runs/ring/*"))


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_commands_and_configs_load(tmp_path):
    text = "\n".join(PAGES.values())
    commands = re.findall(r"^torch-minmax run ([a-z][^#\n]*)", text, re.MULTILINE)
    configs = re.findall(r"```yaml\n(.*?)```", text, re.DOTALL)
    assert commands and configs
    for name, *words in map(shlex.split, commands):
        if not name.endswith(".yaml"):
            load(name, [word for word in words if "=" in word])
    for config in configs:
        (tmp_path / "config.yaml").write_text(config)
        load(tmp_path / "config.yaml")


def test_every_public_name_is_in_the_manual_and_in_the_reference():
    reference = PAGES[ROOT / "docs" / "api.md"]
    listed = re.findall(r"^::: torch_minmax\.(\w+)$", reference, re.MULTILINE)
    assert sorted(listed) == sorted(torch_minmax.__all__)
    assert all(getattr(torch_minmax, name).__doc__ for name in listed)
    text = "\n".join(page for page in PAGES.values() if page is not reference)
    assert [name for name in torch_minmax.__all__ if name not in text] == []
