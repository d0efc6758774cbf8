"""Stopping, resuming and extending runs, and the folders that hold them."""

import copy
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import PureWindowsPath
from unittest import mock

import pytest
import torch
from games import close, flat, same
from saved_runs import TINY_MIXTURE, trained
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_minmax.recipes import mixture
from torch_minmax.recipes.cli import _watch, main
from torch_minmax.recipes.output import write_atomically
from torch_minmax.recipes.training import checkpoint, optimizers
from torch_minmax.recipes.training.monitor import FIELD_NORM, MOVEMENT
from torch_minmax.recipes.training.run import Run


@pytest.mark.parametrize("name", ["ConsensusOpt", "Adam", "OptimisticSOAP"])
@pytest.mark.slow
def test_more_steps_extend_a_run(name, run, tiny_cifar, tmp_path):
    arguments = [
        *tiny_cifar,
        f"optimizer={name}",
        "batch_norm=true",
        "spectral_norm=true",
        "decay=0",
    ]
    run(*arguments, "steps=4", out="whole")
    run(*arguments, "steps=2")
    run(tmp_path / "out", "steps=4")
    assert same(trained(tmp_path / "out", name), trained(tmp_path / "whole", name))


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs kill -9")
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_result(run, tmp_path):
    arguments = [*TINY_MIXTURE, "steps=150", "checkpoint_every=1", "log_every=1"]
    command = [sys.executable, "-m", "torch_minmax.recipes", "run", *arguments, "--out", "out"]
    saved = tmp_path / "out" / "ConsensusOpt" / "checkpoint.pt"
    process = subprocess.Popen(command, cwd=tmp_path)
    while not (saved.exists() and checkpoint.load(saved)["step"] > 5) and process.poll() is None:
        time.sleep(0.02)
    process.kill()
    assert process.wait() == -signal.SIGKILL and checkpoint.load(saved)["step"] < 150
    run(*arguments)
    run(*arguments, "checkpoint_every=150", out="whole")
    assert same(trained(tmp_path / "out"), trained(tmp_path / "whole"))
    steps = [e.step for e in EventAccumulator(str(saved.parent)).Reload().Scalars(FIELD_NORM)]
    assert steps == list(range(1, 151))


def test_dying_in_the_middle_of_a_write_keeps_the_old_checkpoint(tmp_path, monkeypatch):
    checkpoint.save(tmp_path / "saved.pt", {"step": 1})
    monkeypatch.setattr(os, "fsync", lambda file: os.ftruncate(file, 10) or sys.exit())
    with pytest.raises(SystemExit):
        checkpoint.save(tmp_path / "saved.pt", {"step": 2})
    assert checkpoint.load(tmp_path / "saved.pt")["step"] == 1


def test_a_folder_is_never_overwritten(run, error, tmp_path):
    arguments = ["dirac", "optimizer=HGD", "steps=2"]
    run(*arguments)
    assert "another run, which differs in 'seed'" in error(*arguments, "seed=1")
    assert "another run, of 2 steps" in error(*arguments, "steps=1")
    assert "another run" in error("thesis")
    saved = tmp_path / "out" / "HGD" / "checkpoint.pt"
    saved.write_bytes(saved.read_bytes()[:-100])
    assert "checkpoint.pt is truncated" in error(*arguments)
    torch.save({"format_version": 2}, saved)
    assert "upgrade" in error(*arguments)
    (tmp_path / "out" / "config.yaml").unlink()
    assert "other files" in error(*arguments)


def test_a_finished_run_goes_on_at_the_longer_runs_rate(run, tmp_path, capsys):
    run("dirac", "optimizer=HGD", "steps=4", "decay=0.5")
    run(tmp_path / "out", "steps=8")
    assert "full until step 4, and then falling" in capsys.readouterr().out
    history = checkpoint.load(tmp_path / "out" / "HGD" / "checkpoint.pt")["history"]
    assert [x for _, x in history["rate/share"]] == [1, 1, 1, 0.5, 1, 0.75, 0.5, 0.25]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_signal_within_a_step_saves_that_step(number, run, tmp_path, monkeypatch, capsys):
    arguments = [*TINY_MIXTURE, "steps=9", "optimizer=ExtraGradient,Adam", "field_batches=0"]
    arguments += ["optimizer.every=1"]
    losses, calls = mixture.gan_losses, iter(range(100))

    def interrupted(*given, **options):
        if next(calls) == 7:  # between the two halves of the fourth step
            signal.raise_signal(number)
        return losses(*given, **options)

    before = signal.signal(number, signal.default_int_handler)
    try:
        with monkeypatch.context() as patched:
            patched.setattr(mixture, "gan_losses", interrupted)
            assert main(["run", *arguments, "--out", str(tmp_path / "out")]) == 128 + number
    finally:
        assert signal.signal(number, before) is signal.default_int_handler
    assert "step 4 is saved" in capsys.readouterr().err
    resumed, whole = run(*arguments), run(*arguments, out="whole")
    for name in ("ExtraGradient", "Adam"):
        assert same(trained(tmp_path / "out", name), trained(tmp_path / "whole", name))
        assert resumed["runs"][name]["end"][MOVEMENT] == whole["runs"][name]["end"][MOVEMENT]


def test_only_the_presets_that_a_run_uses_must_stay(run, error):
    arguments = ["dirac", "optimizer=HGD", "steps=2"]
    run(*arguments)
    run(*arguments, "presets.GDA.lr=0.1")
    assert "differs in 'optimizer'" in error(*arguments, "presets.HGD.lr=0.1")


@pytest.mark.parametrize("signalled", [False, True])
@pytest.mark.parametrize("part", ["weight", "moment"])
def test_a_healthy_checkpoint_outlives_a_nan(part, signalled, tmp_path, monkeypatch):
    def spoil(run, losses):
        adam = run._optimizer.optimizers[0]
        weight = adam.param_groups[0]["params"][0]
        if run.step == (2 if signalled else 3):
            (weight.data if part == "weight" else adam.state[weight]["exp_avg_sq"]).fill_(torch.inf)
            if signalled:
                signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Run, "log", spoil)
    names = "optimizer=Adam,HGD" if signalled else "optimizer=Adam"
    arguments = [*TINY_MIXTURE, names, "steps=9", "checkpoint_every=2", "--out", str(tmp_path)]
    assert main(["run", *arguments]) == (143 if signalled else 1)
    assert checkpoint.load(tmp_path / "Adam" / "checkpoint.pt")["step"] == 2
    assert not (tmp_path / "HGD").exists()


@pytest.mark.slow
def test_renamed_pictures_resume_to_the_same_bits(run, tiny_cifar, tmp_path):
    data = shutil.copytree(tiny_cifar[2], tmp_path / "data")
    arguments = ["images", "--data", data, *tiny_cifar[3:], "decay=0"]
    whole = run(*arguments, "steps=3", out="whole")
    run(*arguments, "steps=1")
    for steps in (2, 3):
        min(data.iterdir()).rename(data / f"z{steps}.png")
        resumed = run(*arguments, f"steps={steps}")
    assert same(*(trained(tmp_path / x, "OptimisticSOAP") for x in ("out", "whole")))
    assert same(
        *(x["runs"]["OptimisticSOAP"]["end"]["sliced_wasserstein/last"] for x in (whole, resumed))
    )


def test_adam_in_turns_resumes_in_another_memory_layout():
    def step(opt, a, b):
        opt.step(lambda _: b(a(images).tanh()).sin().mean())

    images, old = torch.randn(2, 2, 3, 3), [torch.nn.Conv2d(2, n, 2) for n in (2, 1)]
    step(opt := optimizers.build("Adam", {"lr": 0.1}, *old), *old)
    new = [copy.deepcopy(x).to(memory_format=torch.channels_last) for x in old]
    other = optimizers.build("Adam", {"lr": 0.1}, *new)
    other.load_state_dict(copy.deepcopy(opt.state_dict()))
    step(opt, *old)
    step(other, *new)
    close(flat(*new), flat(*old), 1e-5)


@pytest.mark.parametrize("refusals", [2, 9])
def test_a_file_that_a_reader_holds_ends_no_run(refusals, tmp_path, monkeypatch, recwarn):
    answers = [PermissionError] * refusals + [mock.DEFAULT]
    monkeypatch.setattr(os, "replace", mock.Mock(wraps=os.replace, side_effect=answers))
    monkeypatch.setattr(time, "sleep", lambda _: None)
    write_atomically(tmp_path / "a", b"new")
    (path,) = tmp_path.iterdir()
    assert path.read_bytes() == b"new" and path.name == ("a" if refusals == 2 else "a.partial")
    assert ["a.partial" in str(x.message) for x in recwarn] == [True] * (refusals > 2)


def test_the_tensorboard_command_is_quoted_for_cmd(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert _watch(PureWindowsPath("my runs/dirac")).endswith(r'--logdir "my runs\dirac"')
