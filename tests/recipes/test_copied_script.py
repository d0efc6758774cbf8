"""A user copies ``mixture.py`` out of the checkout, and puts in their own game."""

import re
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from games import same
from saved_runs import TINY_MIXTURE, status, trained

import torch_minmax as tm
from torch_minmax import recipes
from torch_minmax.recipes import load_generator, mixture
from torch_minmax.recipes.config.loading import load

ARGUMENTS = [*TINY_MIXTURE[1:], "optimizer=ConsensusOpt", "steps=200", "measure_every=200"]
ARGUMENTS += ["optimizer.lr=0.02", "optimizer.discriminator_lr=0.05", "warmup=0"]
EDITS = {
    "return mlp(config.latent, 2, config)": (
        "return nn.Sequential(nn.Linear(config.latent, 4), nn.GELU(), nn.Linear(4, 2))"
    ),
    "return softplus(-fake).mean()": "return (fake - 1).square().mean()",
    "return softplus(fake).mean() + softplus(-real).mean()": (
        "return fake.square().mean() + (real - 1).square().mean()"
    ),
    "real = draw_real(count, centres, config.deviation)": "real = 1 + torch.rand(count, 2) / 4",
    "run.log(": "if step == 50 and 'paused' in sys.argv: input('now\\n')\n        run.log(",
}


@pytest.fixture
def script(tmp_path):
    text = Path(mixture.__file__).read_text("utf-8")
    for old, new in EDITS.items():
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    (tmp_path / "mine.py").write_text(text, "utf-8")
    return tmp_path / "mine.py"


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGTERM")
@pytest.mark.slow
def test_it_trains_is_interrupted_and_resumes_to_the_same_bits(script, tmp_path, monkeypatch):
    arguments = ["mixture", *ARGUMENTS, "optimizer.brake=0.5"]  # auto's, for so short a run
    command = [sys.executable, script.name, *arguments, "--out", "paused"]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, cwd=tmp_path, text=True, **pipes) as child:
        assert "now\n" in iter(child.stdout.readline, "")
        child.send_signal(signal.SIGTERM)
        assert "step 51 is saved" in child.communicate("\n", timeout=120)[1]
    assert child.returncode == 128 + signal.SIGTERM
    (tmp_path / "paused").rename(tmp_path / "out")
    for out in ("out", "whole"):
        assert status(script, monkeypatch, *arguments, "--out", tmp_path / out) == 0
    assert same(trained(tmp_path / "out"), trained(tmp_path / "whole"))

    with pytest.raises(ValueError, match="into="):
        load_generator(tmp_path / "out")
    own = runpy.run_path(str(script))["generator"](load("mixture", ARGUMENTS))
    samples = load_generator(tmp_path / "out", into=own)(torch.randn(500, 2))
    assert (samples.mean(0) - 1.125).abs().max() < 0.3


@pytest.mark.slow
def test_one_script_does_not_resume_the_others_run(
    script, run, error, tmp_path, monkeypatch, capsys
):
    short = [*ARGUMENTS, "steps=1"]
    run("mixture", *short, out="shipped")
    assert status(script, monkeypatch, "mixture", *short, "--out", tmp_path / "shipped") == 2
    assert "a run of the shipped script" in capsys.readouterr().err
    assert status(script, monkeypatch, "mixture", *short, "--out", tmp_path / "out") == 0
    assert "an edited copy" in error(tmp_path / "out")
    assert status(script, monkeypatch, "dirac") == 2


@pytest.mark.slow
def test_a_copy_may_name_its_own_loss_but_not_mislabel_its_optimiser(
    script, tmp_path, monkeypatch, capsys
):
    text = script.read_text("utf-8").replace('"nonsaturating"', '"least-squares"')
    by_hand = "opt = tm.ConsensusOpt(tm.players(G, D), 0.01, ratio=0.25)"
    text = text.replace("opt = run.optimizer(G, D)", by_hand)
    script.write_text(text.replace("import torch\n", "import torch, torch_minmax as tm\n"), "utf-8")
    arguments = [*ARGUMENTS, "steps=2", "loss=least-squares", "--out", tmp_path / "out"]
    assert status(script, monkeypatch, *arguments, "optimizer=Adam") == 2
    assert "give optimizer=ConsensusOpt" in capsys.readouterr().err
    assert status(script, monkeypatch, *arguments) == 2
    assert "optimizer.lr has no effect" in capsys.readouterr().err
    arguments += ["optimizer.lr=0.01", "optimizer.discriminator_lr=null"]
    for finished in (False, True):
        assert status(script, monkeypatch, *arguments) == 0
        assert ("already finished" in capsys.readouterr().out) == finished
    with pytest.raises(ValueError, match="unknown loss 'nonsaturating'"):
        status(script, monkeypatch, *arguments, "loss=nonsaturating", "--out", tmp_path / "other")


@pytest.mark.slow
def test_load_generator_gives_the_chosen_optimisers_weights(run, tmp_path):
    run(*TINY_MIXTURE, "steps=3", "optimizer=Adam,HGD")
    saved, state = trained(tmp_path / "out", "HGD"), torch.get_rng_state()
    last, average = (load_generator(tmp_path / "out", "hgd", x) for x in (False, True))
    assert same(last.state_dict(), saved["generator"]) and not last.training
    assert torch.equal(average[0].weight, saved["average"]["module.0.weight"])
    assert torch.equal(torch.get_rng_state(), state)
    with pytest.raises(ValueError, match="one of Adam, HGD"):
        load_generator(tmp_path / "out")


@pytest.mark.parametrize("name", ["dirac", "mixture", "cifar10", "self_play"])
def test_the_scripts_import_only_public_names(name):
    text = Path(recipes.__file__).with_name(f"{name}.py").read_text("utf-8")
    public = {"torch_minmax": tm.__all__, "torch_minmax.recipes": recipes.__all__}
    lines = re.findall(r"^(?:from|import) (?:torch_minmax|\.).*", text, re.MULTILINE)
    assert lines
    for line in lines:
        module, names = line.removeprefix("from ").split(" import ")
        assert set(names.split(", ")) <= set(public[module])
