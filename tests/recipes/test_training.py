"""Training with the shipped scripts, through the command."""

import math

import pytest
import torch
from games import same
from PIL import Image
from saved_runs import TINY_MIXTURE, trained
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_minmax as tm
from torch_minmax.recipes import cifar10, dirac, load_generator, mixture
from torch_minmax.recipes.cli import main
from torch_minmax.recipes.config.arguments import NEEDED, OPTIMIZERS, of_method
from torch_minmax.recipes.config.loading import load
from torch_minmax.recipes.training.monitor import MOVEMENT


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("name", ["HGD", "ConsensusOpt", "ExtraGradient", "SecondOrderPerseus"])
def test_the_four_learn_the_ring(name, run):
    end = run("mixture-all", f"optimizer={name}", "steps=2000", "decay=0.36")["runs"][name]["end"]
    assert end["modes/last"] == 8 and end["within_3_deviations/last"] > 0.85


def test_hgd_walks_away_from_1_1(run):
    end = run("dirac", "start=[1,1]", "optimizer=HGD", "steps=100")["runs"]["HGD"]["end"]
    assert end["distance/last"] > 2 and end["convergence/field_norm"] < 0.2


@pytest.mark.filterwarnings("ignore::torch_minmax.SubproblemWarning")
@pytest.mark.parametrize(
    "recipe", ["dirac", "mixture", pytest.param("cifar10", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_every_optimiser_in_every_recipe(recipe, run, tiny_cifar, tmp_path):
    arguments = {"dirac": ["dirac"], "mixture": TINY_MIXTURE, "cifar10": tiny_cifar}[recipe]
    steps = 1 if recipe == "dirac" else 2  # SOAP's first step only sets its bases
    arguments = [*arguments, *(["loss=nonsaturating"] * (recipe != "dirac"))]  # for HGD too
    constants = {"lr": 1e-3, "order": 2, "lipschitz": 1e3, "field_lipschitz": 100.0}
    constants |= {"modulus": 1.0, "radius": 10.0, "tol": 1e-3}
    constants |= {"max_products": 2, "subproblem_tol": 0.25}
    for name in OPTIMIZERS:
        needed = [key for key, default in of_method(name).items() if default is NEEDED]
        if "subproblem_tol" in of_method(name) and name != "SecondOrderPerseus":
            needed += ["max_products", "subproblem_tol"]  # an exact solve would take minutes
        arguments += [f"presets.{name}.{key}={constants[key]}" for key in needed]
    runs = run(*arguments, f"steps={steps}", f"optimizer={','.join(OPTIMIZERS)}")["runs"]
    config = load(tmp_path / "out" / "config.yaml")
    for name in OPTIMIZERS:
        start = {"0": torch.tensor(0.5, dtype=torch.float64)}
        if script := {"mixture": mixture, "cifar10": cifar10}.get(recipe):
            torch.manual_seed(config.seed)
            script.generator(config)
            start = dict(script.discriminator(config.for_optimizer(name)).state_dict())
        assert math.isfinite(runs[name]["end"]["convergence/field_norm"]), name
        assert not same(dict(trained(tmp_path / "out", name)["discriminator"]), start), name


@pytest.mark.slow
def test_measuring_does_not_change_the_training(run, tiny_cifar, tmp_path):
    for out, every in (("often", 1), ("once", 9)):
        run(*tiny_cifar, "batch_norm=true", "steps=3", f"measure_every={every}", out=out)
    assert same(*(trained(tmp_path / out, "OptimisticSOAP") for out in ("often", "once")))


def test_a_measure_that_is_nan_fails_the_run(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(mixture, "score", lambda *_: {"modes": math.nan})
    assert main(["run", *TINY_MIXTURE, "steps=1", "--out", str(tmp_path)]) == 1
    assert "modes/last is nan" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["cifar10-dcgan-gpu", "cifar10-resnet-gpu", "cifar10-wgan-gp-gpu"])
@pytest.mark.slow
def test_the_gpu_configs_run_when_shrunk(name, run, tiny_cifar, tmp_path):
    (each,) = run(name, *tiny_cifar[1:], "steps=2")["runs"].values()
    assert each["end"]["sliced_wasserstein/last"] > each["end"]["sliced_wasserstein/real"] > 0
    (grid,) = (tmp_path / "out").glob("*/samples_last.png")
    assert Image.open(grid).size == (274, 274)


def test_fresh_samples_are_new_batches(run, tmp_path):
    for sample in ("same", "fresh"):
        run(*TINY_MIXTURE, "steps=5", f"optimizer.sample={sample}", out=sample)
    assert not same(*(trained(tmp_path / out)["generator"] for out in ("same", "fresh")))


def test_perseus_with_a_constant_is_the_papers(run):
    arguments = ["optimizer=SecondOrderPerseus", "optimizer.lipschitz=1e3", "steps=1"]
    end = run("dirac", *arguments)["runs"]["SecondOrderPerseus"]["end"]
    assert end["method/step_size"] * end["method/shift"] == pytest.approx(5 / 11)


def test_divergence_is_reported(tmp_path, capsys):
    arguments = [*TINY_MIXTURE, "optimizer=GDA", "optimizer.base=plain", "optimizer.lr=1e30"]
    assert main(["run", *arguments, "--out", str(tmp_path)]) == 1
    assert "GDA diverged at step" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["HGD", "Adam"])
@pytest.mark.slow
def test_the_spectrum_is_plotted_during_training(name, run, tmp_path):
    run("dirac", f"optimizer={name}", "start=[0,0]", "steps=1", "spectrum=2")
    events = EventAccumulator(str(tmp_path / "out" / name), {"images": 0}).Reload()
    assert [event.step for event in events.Images("spectrum/eigenvalues")] == [0, 1]
    assert events.Scalars("spectrum/largest_modulus")[0].value == pytest.approx(0.5)


def test_optimistic_soap_takes_turns_with_its_own_defaults(run, tmp_path):
    arguments = [*TINY_MIXTURE[1:], "steps=4", "warmup=0", "decay=0", "r1=1", "penalty_every=2"]
    run("mixture", *arguments, "optimizer=OptimisticSOAP")
    config = load("mixture", arguments)
    torch.manual_seed(0)
    G, D = mixture.generator(config), mixture.discriminator(config)
    optimizers = {1: tm.OptimisticSOAP(D.parameters()), 0: tm.OptimisticSOAP(G.parameters())}
    for penalty in (0, 2, 0, 2):
        real = mixture.draw_real(8, mixture.mode_centres(config), config.deviation)
        batch = real, torch.randn(8, 2), torch.rand(8)
        for turn, opt in optimizers.items():
            opt.zero_grad()
            mixture.gan_losses(G, D, config, *batch, penalty, turn)[turn].backward()
            opt.step()
    assert same(trained(tmp_path / "out", "OptimisticSOAP")["generator"], G.state_dict())


@pytest.mark.slow
def test_bf16_follows_float32_and_auto_follows_the_hardware(run, tiny_cifar, tmp_path, monkeypatch):
    losses = {}
    for native in (True, False):
        monkeypatch.setattr(cifar10, "has_fast_bfloat16", lambda _, native=native: native)
        summary = run(*tiny_cifar, "width=4", "precision=auto", "steps=1", out=str(native))
        losses[native] = summary["runs"]["OptimisticSOAP"]["end"]["loss/player_1"]
        weight = trained(tmp_path / str(native), "OptimisticSOAP")["discriminator"]["0.weight"]
        assert weight.is_contiguous() != native
    assert 0 < abs(losses[True] - losses[False]) < 0.02


def test_the_report_has_the_worst_at_a_constant_rate_and_how_far_samples_moved(
    run, tmp_path, monkeypatch
):
    scores = iter([x for modes in (0, 1, 5, 3, 4, 2, 8) for x in [{"modes": modes}] * 2])
    monkeypatch.setattr(mixture, "score", lambda *_: next(scores))
    summary = run(*TINY_MIXTURE, "steps=6", "decay=0.34", "measure_every=1")
    assert summary["runs"]["ConsensusOpt"]["worst_at_constant_rate"] == {"modes": 3}
    assert Image.open(tmp_path / "out" / "samples.png").height > 1000

    monkeypatch.undo()
    moved = run(*TINY_MIXTURE, "steps=5", out="once")["runs"]["ConsensusOpt"]["end"][MOVEMENT]
    torch.manual_seed(0)
    first, last = (
        mixture.generator(load("mixture", TINY_MIXTURE[1:])),
        load_generator(tmp_path / "once"),
    )
    noise = torch.randn(10_000, 2, generator=torch.Generator().manual_seed(0))[:2000]
    assert moved == pytest.approx((first(noise) - last(noise)).square().mean().sqrt().item())


@pytest.mark.parametrize("kind", [ValueError, OSError, KeyError])
def test_an_unexpected_exception_keeps_its_traceback(kind, tmp_path, monkeypatch):
    def broken(*_):
        raise kind("a bug")

    monkeypatch.setattr(dirac, "value", broken)
    with pytest.raises(kind, match="a bug"):
        main(["run", "dirac", "--out", str(tmp_path)])
