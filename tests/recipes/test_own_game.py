"""A copy of a script with its own settings, measures, optimiser and loop."""

import csv
import json
import runpy
import signal
import statistics
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Literal

import pytest
import torch
from games import close, flat, same
from saved_runs import TINY_MIXTURE, status, trained
from torch import nn

import torch_minmax as tm
from torch_minmax.recipes import Run, cifar10, load_generator, mixture
from torch_minmax.recipes.config.loading import dump, load, load_saved
from torch_minmax.recipes.errors import InputError
from torch_minmax.recipes.training import compiling, optimizers, ranks, report

TINY = [*TINY_MIXTURE[1:], "field_batches=0", "optimizer=Adam", "steps=3", "warmup=0"]
STEP = "  # compiled only under compile=true\n"
GENERATOR = "    return mlp(config.latent, 2, config)\n"


@pytest.fixture
def copy(tmp_path, monkeypatch):
    """Edits ``mixture.py`` and runs it. It returns the exit status, and draws no plots."""

    def copy(edits, *arguments, out="out", source=mixture.__file__, plots=False):
        text = Path(source).read_text("utf-8")
        for old, new in edits.items():
            assert text.count(old) == 1, old
            text = text.replace(old, new)
        (tmp_path / "mine.py").write_text(text, "utf-8")
        with monkeypatch.context() as patched:
            if not plots:
                patched.setattr(report, "plot", lambda *_: None)
            return status(tmp_path / "mine.py", patched, *arguments, "--out", tmp_path / out)

    return copy


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.slow
def test_a_setting_a_loss_and_a_rising_score_on_three_seeds(copy, tmp_path, capsys):
    edits = {
        "    depth: int = 4\n": "    depth: int = 4\n    pull: float = 0.0\n",
        "    if turn == 0:\n": (
            "    g_loss = g_loss + config.pull * (fake - 2).square().mean()\n    if turn == 0:\n"
        ),
        "score(sample(G), centres, config.deviation),": (
            '{"height": float(sample(G).mean()), "spread": float(sample(G).std())},'
        ),
        'rising=["modes", "within_3_deviations"]': 'rising=["height"]',
    }
    words = [*TINY, "optimizer=Adam,ConsensusOpt", "optimizer.lr=0.05", "steps=20", "pull=10"]
    words += ["optimizer.brake=null"]  # its warm-up would outlast the run
    assert copy(edits, *words, "seed=0,1,2") == 0
    out, table = tmp_path / "out", capsys.readouterr().out.splitlines()[-2:]
    for (name, run), row in zip(summary(out)["runs"].items(), table, strict=True):
        ends = [summary(out / f"seed-{x}")["runs"][name]["end"]["height/last"] for x in range(3)]
        spread = {"median": statistics.median(ends), "least": min(ends), "most": max(ends)}
        assert run["end"]["height/last"] == spread and 0.5 < min(ends) < max(ends)
        assert "3 improving" in row and "spread" in row and f"[{min(ends):.2g} to" in row
    with (out / "curves.csv").open() as file:
        rows = [x for x in csv.DictReader(file) if (x["tag"], x["step"]) == ("height/last", "20")]
    assert [float(x["value"]) for x in rows if x["optimizer"] == name] == ends
    assert (out / "curves.png").exists() and load_saved(out / "seed-1").pull == 10

    assert copy(edits, out) == 0
    assert capsys.readouterr().out.count("already finished") == 6
    assert copy(edits, out, "pull=1") == 2
    assert "differs in 'pull'" in capsys.readouterr().err
    saved = trained(out / "seed-1", "Adam")["generator"]
    assert same(load_generator(out / "seed-1", "Adam").state_dict(), saved)


@dataclass
class Settings:
    latent: int = 16
    shape: Literal["ring", "spiral"] = "ring"
    sizes: tuple[int, int] = (1, 2)
    names: list[str] = field(default_factory=list)
    folder: Path = Path("a")


def test_own_settings_are_typed_saved_and_not_overruled(tmp_path):
    config = load("mixture-grid", ["shape=Spiral", "sizes=[3,4]", "names=[x]"], Settings)
    assert (config.latent, config.shape, config.sizes, config.depth) == (16, "spiral", (3, 4), 4)
    (tmp_path / "config.yaml").write_text(dump(config))
    assert load(tmp_path / "config.yaml", (), Settings) == config
    assert load_saved(tmp_path).names == ["x"] and config.folder == Path("a")
    faults = {"sizes=[a,b]": "wrong type", "shape=x": "shape", "size=1": "'sizes'"}
    for word, message in faults.items():
        with pytest.raises(InputError, match=message):
            load("mixture", [word], Settings)


@pytest.mark.parametrize(
    ("body", "message"),
    [("x: int", "no default"), ("x = 1", "no type"), ("steps: str = ''", "rename")],
)
def test_a_faulty_dataclass_is_refused(body, message):
    exec(f"@dataclass\nclass Faulty:\n    {body}", names := {"dataclass": dataclass})
    with pytest.raises(InputError, match=message):
        load("mixture", (), names["Faulty"])


@pytest.mark.slow
def test_only_comments_and_layout_may_change_under_a_run(copy, tmp_path, capsys, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_helper.py").write_text("SIZE = 1\n")
    first = {"import math\n": "import math, my_helper\n"}
    assert copy(first, *TINY) == 0
    assert (tmp_path / "out" / "script.py").read_bytes() == (tmp_path / "mine.py").read_bytes()
    assert copy({**first, "# Networks": "\n# Mine", "A mode counts": "It counts"}, *TINY) == 0
    edited = {**first, "relu(1 + fake)": "relu(2 + fake)"}
    assert copy(edited, *TINY) == 2
    assert "--resume-edited" in capsys.readouterr().err
    assert copy(edited, *TINY, "steps=4", "--resume-edited") == 0
    assert copy(edited, *TINY, "steps=4") == 0
    assert len(list((tmp_path / "out").glob("script.before-*.py"))) == 1
    (tmp_path / "my_helper.py").write_text("SIZE = 2\n")
    assert copy(edited, *TINY, "steps=4") == 2


@pytest.mark.slow
@pytest.mark.parametrize("leave", ["break", "return"])
def test_leaving_the_loop_saves_the_run(leave, copy, tmp_path):
    assert copy({STEP: f"\n        if step == 1: {leave}\n"}, *TINY, "decay=0") == 0
    assert copy({}, *TINY, "steps=2", "decay=0", out="two") == 0
    assert same(trained(tmp_path / "out", "Adam"), trained(tmp_path / "two", "Adam"))
    assert summary(tmp_path / "out")["runs"]["Adam"]["steps"] == 2


def test_a_signal_after_the_loop_is_not_swallowed(copy, tmp_path):
    after = "\n    import signal; signal.raise_signal(signal.SIGINT)\n"
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert copy({STEP: after}, *TINY, "optimizer=Adam,HGD") == 130
    finally:
        signal.signal(signal.SIGINT, before)
    assert not (tmp_path / "out" / "HGD").exists()


@pytest.mark.slow
def test_a_script_may_build_its_own_class(copy, tmp_path, capsys):
    edits = {
        "# Networks": "import torch_minmax as tm\nclass Mine(tm.GDA): pass",
        "run.optimizer(G, D)": "Mine(tm.players(G, D), config.optimizer.lr or 0.5)",
    }
    assert copy(edits, *TINY, "optimizer=Mine", "optimizer.momentum=0.5") == 2
    assert "optimizer.momentum has no effect" in capsys.readouterr().err
    assert copy(edits, *TINY, "optimizer=Mine", "optimizer.lr=0.25") == 0
    assert "Mine: lr=0.25" in capsys.readouterr().out
    saved = trained(tmp_path / "out", "Mine")["generator"]
    assert same(load_generator(tmp_path / "out").state_dict(), saved)
    with pytest.warns(UserWarning, match="give optimizer=Mine"):
        assert copy(edits, *TINY, out="misnamed") == 0
    assert "built as Mine" in summary(tmp_path / "misnamed")["runs"]["Adam"]["label"]


@pytest.mark.slow
def test_a_loop_may_step_two_ordinary_optimisers(copy, tmp_path):
    turns = """for player in (1, 0):
            opt[player].zero_grad()
            losses(player)[player].backward()
            opt[player].step()"""
    edits = {
        "run.optimizer(G, D)": "[Adam(x.parameters(), 1e-3, (0.5, 0.99)) for x in (G, D)]",
        "# Networks": "from torch.optim import Adam",
        "run.log(opt.step(run.compiled(losses)))": turns,
    }
    assert copy(edits, *TINY) == copy({}, *TINY, out="shipped") == 0
    close(*(trained(tmp_path / x, "Adam")["generator"] for x in ("out", "shipped")), 1e-6)


def test_the_baseline_takes_every_form_of_closure():
    x, y = (nn.ParameterList([torch.ones(())]) for _ in range(2))
    opt = optimizers.build("Alternating", {"lr": 0.5}, x, y)
    assert opt.step(lambda: (None, -x[0] * y[0], {"note": 2 * y[0]}))[::2] == (None, {"note": 3})
    assert flat(x, y).tolist() == [1, 1.5] and opt.stats["field_norm"] == 1
    opt.step(lambda scale=1: (scale * x[0] * y[0], {}))
    assert flat(x, y).tolist() == [0, 2]
    turns = []
    opt.step(lambda turn=None: turns.append(turn) or [x[0] * y[0], None])
    assert flat(x, y).tolist() == [-1, 2] and turns == [1, 0]


def test_a_compiled_closure_follows_the_tensors_and_numbers_around_it(monkeypatch):
    monkeypatch.setattr(compiling, "compile_losses", partial(tm.compile_losses, backend="eager"))
    ends = []
    for compiled in (False, True):
        x, y = (nn.ParameterList([torch.ones(2)]) for _ in range(2))
        opt = tm.ConsensusOpt(tm.players(x, y), 0.1, 0.5)
        adapt = compiling.Compiler([x, y]) if compiled else lambda closure: closure

        def closure(batch, weight, x=x, y=y):
            return lambda: weight * ((x[0] - batch[0]) * y[0]).sum()

        for step in range(4):
            opt.step(adapt(closure([torch.full((2,), float(step))], 1 + step % 2)))
        ends.append(flat(x, y))
    close(*ends, 1e-6)
    assert len(adapt._graphs) == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ConsensusOpt", "Adam"])
def test_a_compiled_run_follows_the_eager_one(name, copy, tmp_path, monkeypatch):
    compile, graphs = torch.compile, []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", lambda x, **_: compile(x, backend=backend, dynamic=False))
    words = [*TINY, f"optimizer={name}", "optimizer.lr=1e-3"]
    words += ["optimizer.base=Adam", "optimizer.gamma=1", "optimizer.brake=null"] * (name != "Adam")
    for out, compiled in (("eager", False), ("compiled", True)):
        assert copy({}, *words, "auto=false", "steps=12", f"compile={compiled}", out=out) == 0
    close(*(trained(tmp_path / out, name)["generator"] for out in ("eager", "compiled")), 1e-5)
    assert 0 < len(graphs) <= 4


@pytest.mark.parametrize("settings", [("damping=2", "brake=null"), ("gamma=1", "brake=0.5")])
def test_compile_says_when_it_leaves_consensus_eager(settings, copy):
    words = [f"optimizer.{each}" for each in settings]
    with pytest.warns(UserWarning, match="compile has no effect on ConsensusOpt"):
        assert copy({}, *TINY, "optimizer=ConsensusOpt", "compile=true", *words) == 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["nn.utils", "nn.utils.parametrizations"])
def test_the_average_gets_buffers_that_fit_it(kind, copy, tmp_path):
    own = f"""    G = mlp(config.latent, 2, config)
    return nn.Sequential(G[0], nn.BatchNorm1d(4), G[1], {kind}.spectral_norm(G[2]))\n"""
    words = "steps=40", "optimizer.lr=0.1", "average_warmup=false"
    assert copy({GENERATOR: own}, *TINY, *words) == 0
    into = runpy.run_path(str(tmp_path / "mine.py"))["generator"](load_saved(tmp_path / "out"))
    G, noise = load_generator(tmp_path / "out", average=True, into=into), torch.randn(20_000, 2)
    given = G(noise)
    assert torch.linalg.matrix_norm(G[3].weight, 2) == pytest.approx(1, abs=1e-3)
    assert (given - G.train()(noise)).norm() < 0.08 * given.norm()


@pytest.mark.slow
def test_an_edited_forward_is_not_taken_for_the_shipped_one(copy, tiny_cifar, tmp_path):
    edit = {"return self.branch(x) +": "return 0.1 * self.branch(x) +"}
    words = "model=resnet", "width=4", "steps=1"
    assert copy(edit, *tiny_cifar, *words, source=cifar10.__file__) == 0
    with pytest.raises(ValueError, match="into="):
        load_generator(tmp_path / "out")


def test_two_optimisers_that_the_loop_steps_are_refused_on_several_ranks(monkeypatch):
    monkeypatch.setattr(ranks, "world_size", lambda: 2)
    networks = nn.Linear(1, 1), nn.Linear(1, 1)
    pair = [torch.optim.Adam(each.parameters()) for each in networks]
    with pytest.raises(InputError, match="would not average"):
        Run.start(None, *networks, pair, tuple, measure=dict)
