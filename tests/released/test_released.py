"""What earlier releases saved still opens, and goes on as it would have."""

import json
import shutil
import warnings
from dataclasses import asdict
from functools import partial

import pytest
import torch
import yaml
from games import Polynomial, close, flat, leaf, same
from record import HERE, RUNS, begin, begin_soap, make_images
from record_runs import in_float64, make_noise, outcome

import torch_minmax as tm
from torch_minmax.optim.core import automatic, saving
from torch_minmax.recipes.cli import main
from torch_minmax.recipes.config import schema
from torch_minmax.recipes.config.loading import load
from torch_minmax.recipes.training import checkpoint, optimizers
from torch_minmax.recipes.training.run import Run


def each(pattern):
    paths = sorted(HERE.glob(pattern))
    return pytest.mark.parametrize("path", paths, ids=[str(x.relative_to(HERE)) for x in paths])


def holds(whole, part):
    """Whether everything in ``part`` is in ``whole``, which may have gained keys."""
    if isinstance(part, dict):
        return all(key in whole and holds(whole[key], value) for key, value in part.items())
    if isinstance(part, list | tuple):
        return len(whole) == len(part) and all(map(holds, whole, part))
    return same(whole, part)


def with_momentum_of(saved, entry):
    """SOAP's is now rotated. It must be the saved one in its bases, which then stands for it."""
    if not (entry.get("bases") and "exp_avg" in saved and isinstance(saved["step"], int)):
        return entry
    shape = saved["exp_avg"].shape
    sides = [entry["bases"].get(dim, torch.eye(n)).double() for dim, n in enumerate(shape)]
    plain = entry["exp_avg"].double()
    for basis in sides:
        plain = torch.tensordot(plain, basis, ([0], [1]))
    close(plain, saved["exp_avg"], 1e-5 * float(plain.abs().max()))
    return {**entry, "exp_avg": saved["exp_avg"]}


def as_version(version, value):
    """With this in the place of each version number."""
    if isinstance(value, dict):
        return {
            k: version if k == "format_version" else as_version(version, x)
            for k, x in value.items()
        }
    return (
        type(value)(as_version(version, x) for x in value)
        if type(value) in (list, tuple)
        else value
    )


def in_version_of(saved, now):
    """An optimiser's state dict laid out as ``saved`` is, by undoing the migration."""
    if "players" in saved:  # one optimiser for each
        return {"players": [*map(in_version_of, saved["players"], now["players"])]}
    if "state" not in saved:
        return now
    state = {
        key: with_momentum_of(saved["state"].get(key, {}), x) for key, x in now["state"].items()
    }
    if saved.get("format_version") != 1:
        return as_version(saved.get("format_version"), {**now, "state": state})
    if memory := now["param_groups"][0]["torch_minmax"][0]["state"].get("method"):
        first, second = memory[0], memory[1]
        state["method"] = {"trainable": first["trainable"] + second["trainable"]}
        for key in first.keys() - {"trainable"}:
            vector = isinstance(first[key], torch.Tensor)
            assert vector or first[key] == second[key]
            state["method"][key] = torch.cat([first[key], second[key]]) if vector else first[key]
    return {**now, "state": state, "format_version": 1}


def test_every_format_version_has_samples():
    newest = max(module.FORMAT_VERSION for module in (saving, schema, checkpoint))
    for version in range(1, newest + 1):
        assert (HERE / f"format-{version}" / "optimizers.pt").exists()


@each("format-*/optimizers.pt")
def test_optimisers_go_on_as_they_would_have(path):
    for name, saved in torch.load(path, weights_only=True).items():
        opt, advance, position = begin(name, saved["point"], constrained=False)
        opt.load_state_dict(saved["state_dict"])
        assert holds(in_version_of(saved["state_dict"], opt.state_dict()), saved["state_dict"]), (
            name
        )
        advance()
        close(position(), saved["later"], 1e-8)


@each("format-*/pickles.pt")
def test_pickles_go_on_as_they_would_have(path):
    saved, game = torch.load(path, weights_only=False), Polynomial(2, modulus=1.0, size=2)
    assert isinstance(saved.pop("Solution"), tm.Solution)
    average, layer = saved.pop("average"), torch.nn.Linear(1, 1)
    for weight in (2.0, 4.0):
        torch.nn.init.constant_(layer.weight, weight)
        average.update_parameters(layer)
    assert average.module.weight == 3
    for opt, later in saved.values():
        x, y = (group["params"][0] for group in opt.param_groups)
        for _ in range(3):
            opt.step(partial(game.value, x, y))
        close(flat(x, y), later, 1e-8)


def test_a_version_1_memory_is_split_around_a_frozen_parameter():
    x, frozen, y = leaf(1.0), leaf(0.0, 0.0).requires_grad_(False), leaf(2.0, 3.0)
    opt = tm.OptimisticGradient(tm.players([frozen, x], y)[::-1], lr=torch.tensor(1.0))
    saved = {**opt.state_dict(), "format_version": 1}
    del saved["param_groups"][0]["torch_minmax"]
    memory = {"update": torch.tensor([10.0, 20, 30]), "trainable": [True, False, True]}
    opt.load_state_dict({**saved, "state": {"method": memory}})
    opt.step(lambda: 0 * x * y.sum())
    assert (x.tolist(), y.tolist()) == ([31], [12, 23])


@each("format-*/*.yaml")
def test_configs_keep_every_value(path):
    """The test below has the optimisers' settings, which are now laid out otherwise."""
    saved = yaml.safe_load(path.read_text())
    moved = {"format_version", "presets", "auto"} if saved["format_version"] < 3 else ()
    assert holds(asdict(load(path)), {key: x for key, x in saved.items() if key not in moved})


@pytest.mark.parametrize("name", RUNS)
@each("format-[12]")
@pytest.mark.slow
def test_runs_open_whole_and_resume(path, name, tmp_path, monkeypatch):
    saved = torch.load(path / f"{name}.pt", weights_only=True)
    text, out = (path / f"{name}.yaml").read_text(), tmp_path / "out"
    out.mkdir()
    images = json.dumps(str(make_images(tmp_path / "images").resolve()))
    (out / "config.yaml").write_text(text.replace("data: null", f"data: {images}"))
    config = load(out / "config.yaml")
    (optimizer,) = config.presets
    (out / optimizer).mkdir()
    shutil.copy(path / f"{name}.pt", out / optimizer / "checkpoint.pt")

    with monkeypatch.context() as patched:  # save what was opened, and take no step
        patched.setattr(Run, "__iter__", lambda run: run._save() or iter(()))
        assert main(["run", str(out), "device=cpu"]) == 0
    opened = checkpoint.load(out / optimizer / "checkpoint.pt")
    opened["optimizer"] = in_version_of(saved["optimizer"], opened["optimizer"])
    assert holds(opened, saved)

    assert main(["run", str(out), "steps=3", "device=cpu"]) == 0
    history = checkpoint.load(out / optimizer / "checkpoint.pt")["history"]
    *before, (step, _) = history["convergence/field_norm"]
    assert (before, step) == (saved["history"]["convergence/field_norm"], 3)


@each("format-*/soap.pt")
def test_soap_goes_on_as_it_would_have(path):
    for name, saved in torch.load(path, weights_only=True).items():
        for resumed in (False, True):
            opt, advance, params = begin_soap(name)
            if resumed:
                torch._foreach_copy_([p.detach() for p in params], saved["point"])
                opt.load_state_dict(saved["state_dict"])
            for half in (0, 1)[resumed:]:
                advance(half)
            close(params, saved["later"], 1e-8)


@each("format-*/settings.json")
def test_saved_presets_resolve_as_they_did(path):
    """The old formats wrote 0 for None, named Adam as its own base, and had one basis_every."""
    for name, settings in json.loads(path.read_text()).items():
        config = load(path.with_name(f"{name}.yaml"))
        assert [*config.presets] == [*settings]
        for optimizer, then in settings.items():
            now = {"base": optimizer} if then.get("base") == optimizer else {}
            then |= {"basis_every": 10} if then.get("base") == "OptimisticSOAP" else {}
            then |= {"anneal_after": None} if then.get("anneal_after") == 0 else {}
            assert now | config.arguments(optimizer) == then


def test_a_saved_momentum_leaves_the_rate_that_auto_chose(tmp_path):
    choice = {"name": "ConsensusOpt", "base": "sgd", "momentum": 0.3, "brake": 0}
    saved = {"format_version": 2, "recipe": "dirac", "auto": True, "optimizer": choice}
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(saved))
    found = load(tmp_path / "config.yaml").arguments("ConsensusOpt")
    assert found == {"lr": 0.05, "damping": 2, "brake": None, "momentum": 0.3, "base": "SGD"}


def recorded(pattern):
    cases = [
        pytest.param(saved, id=f"{path.parent.name}-{name}")
        for path in sorted(HERE.glob(pattern))
        for name, saved in torch.load(path, weights_only=True).items()
    ]
    return pytest.mark.parametrize("saved", cases)


def run_again(saved, folder, resumed):
    """The outcome of a recorded command, from its start or from its checkpoint."""
    (out := folder / "out").mkdir()
    images = json.dumps(str(make_noise(folder / "images").resolve()))
    (out / "config.yaml").write_text(saved["config"].replace("IMAGES", images))
    for optimizer, contents in saved["halfway"].items() if resumed else ():
        (out / optimizer).mkdir()
        torch.save(contents, out / optimizer / "checkpoint.pt")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tm.SubproblemWarning)
        assert main(["run", str(out)]) == 0
    assert [x for x in saved["files"] if not (out / x).exists() and x != ".lock"] == []
    return outcome(out)


def has_a_new_critic(config, optimizer):
    """A mixture's run fits the library's ``LinearCritic``. A resumed one loads the one it had."""
    return config.recipe == "mixture" and config.for_optimizer(optimizer).loss == "linear"


def assert_same_numbers(now, then, tolerance):
    close(now["weights"], then["weights"], tolerance)
    measures = {tag: x for tag, x in then["measures"].items() if "seconds" not in tag}
    assert {tag: now["measures"][tag] for tag in measures} == pytest.approx(measures, 1e-3, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("resumed", [False, True])
@recorded("format-*/runs.pt")
def test_whole_runs_keep_their_tags_and_well_determined_numbers(saved, resumed, tmp_path):
    """``record_runs`` says why it decides those of SOAP, and of a bias before batch norm."""
    found = run_again(saved, tmp_path, resumed)
    config = load(tmp_path / "out" / "config.yaml")
    normalised = getattr(config, "batch_norm", False)
    for optimizer, then in saved["outcome"].items():
        assert resumed or set(then["tags"]) <= set(found[optimizer]["tags"])
        base = config.arguments(optimizer).get("base", optimizer)
        determined = "SOAP" not in base and not normalised
        if determined and (resumed or not has_a_new_critic(config, optimizer)):
            assert_same_numbers(found[optimizer], then, 1e-5)


@pytest.mark.slow
@recorded("format-*/runs.pt")
def test_checkpoints_from_halfway_open_whole(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(Run, "__iter__", lambda run: run._save() or iter(()))
    run_again({**saved, "files": []}, tmp_path, resumed=True)
    for optimizer, contents in saved["halfway"].items():
        opened = checkpoint.load(tmp_path / "out" / optimizer / "checkpoint.pt")
        opened["optimizer"] = in_version_of(contents["optimizer"], opened["optimizer"])
        assert holds(opened, contents)


@pytest.mark.slow
@recorded("format-*/late_steps.pt")
def test_late_steps_reach_the_same_numbers(saved, tmp_path):
    with in_float64():
        found = run_again(saved, tmp_path, resumed=True)
    for optimizer, then in saved["outcome"].items():
        then["measures"].pop("convergence/sample_movement", None)  # from pictures, not recorded
        assert_same_numbers(found[optimizer], then, 1e-8)


@pytest.mark.slow
@recorded("format-2-last/late_steps.pt")
def test_a_retuned_auto_leaves_saved_runs_alone(saved, tmp_path, monkeypatch):
    monkeypatch.setitem(automatic._RATES, tm.OptimisticSOAP, 1.0)
    with in_float64():
        found = run_again(saved, tmp_path, resumed=True)
    for optimizer, then in saved["outcome"].items():
        close(found[optimizer]["weights"], then["weights"], 1e-8)


@pytest.mark.slow
@recorded("format-*/late_steps.pt")
def test_late_steps_would_show_a_rate_that_is_off_by_a_hundredth(saved, tmp_path, monkeypatch):
    def faster(*arguments):
        optimizer = build(*arguments)
        for group in optimizer.param_groups:
            group["lr"] *= 1.01
        return optimizer

    build = optimizers.build
    monkeypatch.setattr(optimizers, "build", faster)
    with in_float64():
        found = run_again(saved, tmp_path, resumed=True)
    for optimizer, then in saved["outcome"].items():
        if then["weights"].any():  # Perseus has solved the Dirac-GAN exactly, and moves no more
            assert (found[optimizer]["weights"] - then["weights"]).abs().max() > 1e-7, optimizer


@pytest.mark.slow
@recorded("format-*/late_steps.pt")
def test_runs_start_from_the_same_networks_and_data(saved, tmp_path):
    with in_float64():
        found = run_again(saved, tmp_path, resumed=False)
    for optimizer, then in saved["outcome"].items():
        if has_a_new_critic(load(tmp_path / "out" / "config.yaml"), optimizer):
            del then["start"]["convergence/fixed_sample_field_norm"]
        start = {tag: found[optimizer]["start"][tag] for tag in then["start"]}
        assert start and start == pytest.approx(then["start"], 1e-6)
