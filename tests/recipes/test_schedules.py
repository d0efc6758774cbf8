"""The rate, the moving average and the clock."""

import time

import pytest
import torch
from games import close
from saved_runs import TINY_MIXTURE, trained
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_minmax.recipes import mixture
from torch_minmax.recipes.config.loading import load
from torch_minmax.recipes.training import checkpoint


def test_the_rate_warms_up_and_decays(run, tmp_path):
    """At a tiny rate the Dirac-GAN's field is constant, so the steps show the rates."""
    arguments = ["optimizer=GDA", "optimizer.lr=1e-7", "steps=8", "warmup=4", "decay=0.5"]
    run("dirac", *arguments)
    history = checkpoint.load(tmp_path / "out" / "GDA" / "checkpoint.pt")["history"]
    moves = torch.tensor([x for _, x in history["x/last"]], dtype=torch.float64).diff()
    close(4 * moves / moves[3], torch.tensor([1.0, 2, 3, 4, 4, 3, 2, 1]), 1e-4)


def test_a_run_settles_onto_its_average(run, tmp_path):
    arguments = ["dirac", "optimizer=GDA", "steps=20", "average=0.9", "decay=0.5"]
    paths = {}
    for out, settle in (("free", 0), ("settled", 0.2)):
        label = run(*arguments, f"settle={settle}", out=out)["runs"]["GDA"]["label"]
        assert ("average" in label) == bool(settle)
        events = EventAccumulator(str(tmp_path / out / "GDA")).Reload()
        assert events.Scalars("1 Last iterate/Dirac distance")[-1].step == 20 * (1 - settle)
        history = checkpoint.load(tmp_path / out / "GDA" / "checkpoint.pt")["history"]
        paths[out] = [[x for _, x in history[f"x/{which}"]] for which in ("last", "average")]
    (free, _), (last, average) = paths["free"], paths["settled"]
    assert last[:17] == free[:17] and last[-1] == average[-1] != pytest.approx(free[-1])
    assert last[17] == pytest.approx(0.75 * free[17] + 0.25 * average[17])


def test_a_settled_generator_scores_as_its_average_batch_norm_included(run, tiny_cifar):
    end = run(*tiny_cifar, "steps=3")["runs"]["OptimisticSOAP"]["end"]
    assert end["sliced_wasserstein/last"] == end["sliced_wasserstein/average"]


def test_equal_weights_score_alike_batch_norm_included(run, tiny_cifar):
    start = run(*tiny_cifar, "steps=1", "width=4")["runs"]["OptimisticSOAP"]["start"]
    assert start["sliced_wasserstein/last"] == start["sliced_wasserstein/average"]


def test_the_mixtures_average_leaves_its_start_behind(run, tmp_path):
    run(*TINY_MIXTURE, "steps=30", "decay=0")
    saved = trained(tmp_path / "out")
    torch.manual_seed(0)
    start = mixture.generator(load(tmp_path / "out" / "config.yaml"))[0].weight
    average = saved["average"]["module.0.weight"]
    assert (average - saved["generator"]["0.weight"]).norm() < (average - start).norm() / 3


@pytest.mark.parametrize("name", ["ConsensusOpt", "Adam"])
def test_the_clock_waits_for_the_device(name, monkeypatch, run):
    monkeypatch.setattr(torch.cpu, "synchronize", lambda: time.sleep(0.2))
    summary = run(*TINY_MIXTURE, "steps=1", f"optimizer={name}")
    assert summary["runs"][name]["seconds_in_steps"] >= 0.2


def test_the_loop_waits_only_on_steps_that_log(monkeypatch, run):
    waits = []
    monkeypatch.setattr(torch.cpu, "synchronize", lambda: waits.append(1))
    run(*TINY_MIXTURE, "steps=12", "log_every=4", "optimizer=Adam", "field_batches=0")
    assert len(waits) == 3


def test_the_applied_rate_has_the_schedule_and_the_brake(run):
    end = run("dirac", "optimizer=ExtraGradient", "auto=true", "steps=2", "decay=1")
    end = end["runs"]["ExtraGradient"]["end"]
    assert end["rate/applied"] == pytest.approx(0.5 * 0.5 * 0.02 * 1.05)
