"""The GAN recipes, through the command."""

import math
import os
import signal
import subprocess
import sys
import time
from functools import partial

import pytest
import torch
from games import close, same
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_minmax as tm
from torch_minmax.recipes.cli import main
from torch_minmax.recipes.config.loading import OPTIMIZERS, load
from torch_minmax.recipes.gans import checkpoint, image_gan
from torch_minmax.recipes.gans.adversarial import LOSSES
from torch_minmax.recipes.gans.mixture import Mixture
from torch_minmax.recipes.gans.optimizers import chosen
from torch_minmax.recipes.gans.run import make_task
from torch_minmax.recipes.gans.task import FIELD_NORM
from torch_minmax.recipes.gans.training import Training, fixed_field_norm

TINY_MIXTURE = ["mixture", "width=4", "depth=1", "latent=2", "batch_size=8", "device=cpu"]
CPU = torch.device("cpu")


def trained(folder, name="ConsensusOpt"):
    contents = checkpoint.load(folder / name / "checkpoint.pt")
    return {key: contents[key] for key in ("generator", "discriminator", "average", "optimizer")}


def test_dirac_converges_for_all_but_gda(run, tmp_path):
    runs = run("dirac", "log_every=100", "measure_every=100")["runs"]
    assert [each["verdict"] for each in runs.values()] == ["diverged", *["converged"] * 4]
    distances = {name: each["end"]["distance/last"] for name, each in runs.items()}
    assert distances.pop("GDA") > 0.7 and len(distances) == 4 and max(distances.values()) < 1e-6
    events = EventAccumulator(str(tmp_path / "out" / "HGD")).Reload()
    assert events.Scalars("distance/last")[0].value == pytest.approx(0.5**0.5)
    tags = {"loss/value", "convergence/field_norm", "distance/average", "cost/seconds_per_step"}
    assert tags <= set(events.Tags()["scalars"])
    for plot in ("phase.png", "curves.png"):
        assert len(Image.open(tmp_path / "out" / plot).getcolors(2**24)) > 100


def test_hgd_walks_away_from_1_1(run):
    end = run("dirac", "start=[1,1]", "optimizer=HGD", "steps=100")["runs"]["HGD"]["end"]
    assert end["distance/last"] > 2 and end["convergence/field_norm"] < 0.2


@pytest.mark.filterwarnings("ignore::torch_minmax.SubproblemWarning")
@pytest.mark.parametrize(
    "recipe", ["dirac", "mixture", pytest.param("cifar10", marks=pytest.mark.slow)]
)
def test_every_optimiser_in_every_recipe(recipe, run, tiny_cifar, tmp_path):
    arguments = {"dirac": ["dirac"], "mixture": TINY_MIXTURE, "cifar10": tiny_cifar}[recipe]
    steps = 1 if recipe == "dirac" else 2  # SOAP's first step only sets its bases
    runs = run(*arguments, f"steps={steps}", f"optimizer={','.join(OPTIMIZERS)}")["runs"]
    config = load(tmp_path / "out" / "config.yaml")
    task = make_task(config, CPU)
    torch.manual_seed(config.seed)
    task.build()
    start = dict(task.discriminator.state_dict())
    for name in OPTIMIZERS:
        assert math.isfinite(runs[name]["end"]["convergence/field_norm"]), name
        assert not same(dict(trained(tmp_path / "out", name)["discriminator"]), start), name


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("weight", [0, 0.5])
def test_alternating_updates_see_the_same_game(loss, weight):
    task = make_task(load("mixture", [f"loss={loss}", f"r1={weight}", f"r2={weight}"]), CPU)
    task.build()
    batch = task.batch()
    both = task.losses(*batch)
    both = both if isinstance(both, tuple) else (both, -both)
    for player, module in enumerate((task.generator, task.discriminator)):
        params = list(module.parameters())
        expected = torch.autograd.grad(both[player], params, retain_graph=True)
        close(torch.autograd.grad(task.own_loss(player, *batch), params), expected, 1e-6)


def test_the_losses_on_a_known_discriminator():
    real, fake = torch.tensor([[1.0, 0]]), torch.tensor([[-0.25, 0]])
    expected = {"hinge": (0.75, 0.25), "wgan-gp": (0.75, -0.75 - 3 + 10 * 2**2)}
    expected["nonsaturating"] = (
        math.log1p(math.exp(0.75)),
        sum(math.log1p(math.exp(-x)) for x in (0.75, 3)),
    )
    expected["relativistic"] = math.log1p(math.exp(3.75)), math.log1p(math.exp(-3.75))
    for loss, values in expected.items():
        task = make_task(load("mixture", [f"loss={loss}"]), CPU)
        task.generator, task.discriminator = torch.nn.Identity(), lambda x: 3 * x[:, 0]
        assert [x.item() for x in task.losses(real, fake, torch.ones(1))] == pytest.approx(values)


def test_lazy_penalties_on_a_known_discriminator():
    task = make_task(load("mixture", ["loss=hinge", "r1=0.5", "r2=3", "penalty_every=4"]), CPU)
    task.generator, task.discriminator = torch.nn.Identity(), lambda x: x[:, 0] ** 2
    batch = torch.tensor([[1.0, 0], [3.0, 0]]), torch.tensor([[2.0, 0], [2.0, 0]]), torch.ones(2)
    penalty = 0.5 / 2 * (2**2 + 6**2) / 2 + 3 / 2 * 4**2
    for step in range(8):
        losses = task.losses(*batch, penalty=task.penalty_at(step))
        assert [x.item() for x in losses] == [-4, 5 + (step % 4 == 3) * 4 * penalty]


def test_the_fixed_samples_field_is_that_of_the_joined_batches():
    task = make_task(load("mixture", [*TINY_MIXTURE[1:], "loss=hinge", "r1=1"]), CPU)
    task.build()
    torch.manual_seed(0)
    joined = map(torch.cat, zip(*(task.batch() for _ in range(3)), strict=True))
    opt = tm.GDA(tm.players(task.generator, task.discriminator), 0.0)
    opt.step(partial(task.losses, *joined))
    assert fixed_field_norm(task, 3) == pytest.approx(opt.stats["field_norm"], 1e-5)


def test_measuring_does_not_change_the_training(run, tiny_cifar, tmp_path):
    for out, every in (("often", 1), ("once", 9)):
        run(*tiny_cifar, "batch_norm=true", "steps=3", f"measure_every={every}", out=out)
    assert same(*(trained(tmp_path / out, "OptimisticSOAP") for out in ("often", "once")))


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
        run(*arguments, f"settle={settle}", out=out)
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
    saved, task = trained(tmp_path / "out"), make_task(load(tmp_path / "out" / "config.yaml"), CPU)
    torch.manual_seed(0)
    task.build()
    start, average = task.generator[0].weight, saved["average"]["module.0.weight"]
    assert (average - saved["generator"]["0.weight"]).norm() < (average - start).norm() / 3


def test_a_measure_that_is_nan_fails_the_run(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Mixture, "score", lambda *_: {"modes": math.nan})
    assert main(["run", *TINY_MIXTURE, "steps=1", "--out", str(tmp_path)]) == 1
    assert "modes/last is nan" in capsys.readouterr().out


def test_self_plays_error_is_what_best_replies_gain():
    task = make_task(load("self-play"), CPU)
    task.build()
    task.payoffs = torch.arange(25.0).view(1, 5, 5)
    for policy in task.pair:
        torch.nn.init.zeros_(policy[-1].weight), torch.nn.init.zeros_(policy[-1].bias)
    with torch.no_grad():  # against uniform play, the best column pays 14 and the best row 2
        assert task.measure(task.pair) == {"exploitability": pytest.approx(12)}


def test_optimistic_soap_takes_turns_with_its_own_defaults(run, tmp_path):
    arguments = [*TINY_MIXTURE[1:], "steps=3", "decay=0", "optimizer=OptimisticSOAP"]
    run("mixture", *arguments)
    task = make_task(load("mixture", arguments), CPU)
    torch.manual_seed(0)
    task.build()
    turns = {1: task.discriminator, 0: task.generator}
    optimizers = {player: tm.OptimisticSOAP(x.parameters()) for player, x in turns.items()}
    for batch in [task.batch() for _ in range(3)]:
        for player, opt in optimizers.items():
            opt.zero_grad()
            task.own_loss(player, *batch).backward()
            opt.step()
    saved = trained(tmp_path / "out", "OptimisticSOAP")["generator"]
    assert same(saved, task.generator.state_dict())


def test_bf16_follows_float32_and_auto_follows_the_hardware(tiny_cifar, monkeypatch):
    losses, overrides = {}, [f"data={tiny_cifar[2]}", *tiny_cifar[3:], "width=4"]
    for native in (True, False):
        monkeypatch.setattr(image_gan, "has_fast_bfloat16", lambda _, native=native: native)
        task = make_task(load("cifar10", [*overrides, "precision=auto"]), CPU)
        torch.manual_seed(0)
        task.build()
        losses[native] = torch.stack(task.losses(*task.batch()))
        assert task.discriminator[0].weight.is_contiguous() != native
    assert 0 < (losses[True] - losses[False]).abs().max() < 0.02


def test_a_setting_of_the_default_base_brings_that_base():
    (settings,) = chosen(load("cifar10", ["optimizer.alpha=0.95"])).values()
    assert (settings["base"], settings["alpha"]) == ("RMSprop", 0.95)


@pytest.mark.parametrize("name", ["ConsensusOpt", "Alternating"])
def test_the_clock_waits_for_the_device(name, monkeypatch, tmp_path):
    config = load("mixture", [*TINY_MIXTURE[1:], "steps=1", f"optimizer={name}"])
    task = make_task(config, CPU)
    training = Training(task, config, name, chosen(config)[name], tmp_path)
    monkeypatch.setattr(torch.cpu, "synchronize", lambda: time.sleep(0.2))
    training.run()
    assert training.seconds >= 0.2


@pytest.mark.parametrize("name", ["cifar10-dcgan-gpu", "cifar10-resnet-gpu", "cifar10-wgan-gp-gpu"])
def test_the_gpu_configs_run_when_shrunk(name, run, tiny_cifar, tmp_path):
    (each,) = run(name, *tiny_cifar[1:], "steps=2")["runs"].values()
    assert each["end"]["sliced_wasserstein/last"] > each["end"]["sliced_wasserstein/real"] > 0
    (grid,) = (tmp_path / "out").glob("*/samples_last.png")
    assert Image.open(grid).size == (274, 274)


@pytest.mark.parametrize("name", ["ConsensusOpt", "Alternating", "OptimisticSOAP"])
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


def test_fresh_samples_are_new_batches(run, tmp_path):
    for sample in ("same", "fresh"):
        run(*TINY_MIXTURE, "steps=5", f"optimizer.sample={sample}", out=sample)
    assert not same(*(trained(tmp_path / out)["generator"] for out in ("same", "fresh")))


def test_a_constant_replaces_the_adaptive_preset(run):
    arguments = ["optimizer=SecondOrderPerseus", "optimizer.lipschitz=1e3", "steps=1"]
    end = run(*TINY_MIXTURE, *arguments)["runs"]["SecondOrderPerseus"]["end"]
    assert end["method/step_size"] * end["method/shift"] == pytest.approx(5 / 11)


def test_divergence_is_reported(tmp_path, capsys):
    arguments = [*TINY_MIXTURE, "optimizer=GDA", "optimizer.base=plain", "optimizer.lr=1e30"]
    assert main(["run", *arguments, "--out", str(tmp_path)]) == 1
    assert "GDA diverged at step" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
def test_cifar10_under_torchrun_equals_one_process(run, tiny_cifar, tmp_path):
    arguments = [
        *tiny_cifar,
        "steps=3",
        "warmup=0",
        "batch_norm=false",  # its statistics are each rank's own
        "optimizer=ConsensusOpt,Alternating",
        "optimizer.base=plain",
        "optimizer.lr=0.1",
        "optimizer.discriminator_lr=0.1",
    ]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command = [
        *launcher,
        *loopback,
        "-m",
        "torch_minmax.recipes",
        "run",
        *arguments,
        "--out",
        "two",
    ]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=600)
    run(*arguments)
    for name in ("ConsensusOpt", "Alternating"):
        two, one = (trained(tmp_path / out, name)["generator"] for out in ("two", "out"))
        close(two, one, 1e-6)


@pytest.mark.parametrize("name", ["HGD", "Alternating"])
def test_the_spectrum_is_plotted_during_training(name, run, tmp_path):
    run("dirac", f"optimizer={name}", "start=[0,0]", "steps=1", "spectrum=2")
    events = EventAccumulator(str(tmp_path / "out" / name), {"images": 0}).Reload()
    assert [event.step for event in events.Images("spectrum/eigenvalues")] == [0, 1]
    assert events.Scalars("spectrum/largest_modulus")[0].value == pytest.approx(0.5)


@pytest.mark.parametrize("rank", ["0", "1"])
def test_more_ranks_than_gpus(rank, error, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setenv("LOCAL_RANK", rank)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert "2 ranks and 1 GPU(s): use --nproc-per-node 1" in error("dirac")
