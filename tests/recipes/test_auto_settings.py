"""A run keeps what ``auto`` chose for it."""

import pytest
import torch
from games import TinyGan, flat, same
from torch import nn

import torch_minmax as tm
from torch_minmax.methods import METHODS
from torch_minmax.optim.core import automatic
from torch_minmax.recipes.cli import main
from torch_minmax.recipes.config.arguments import BASES
from torch_minmax.recipes.config.loading import dump, load
from torch_minmax.recipes.training import optimizers

WITH_AUTO = [name for name, kind in METHODS.items() if hasattr(kind, "auto")]


@pytest.mark.parametrize("base", ["OptimisticSOAP", "Adam", "RMSprop"])
@pytest.mark.parametrize("name", WITH_AUTO)
def test_the_saved_choices_build_what_auto_does(name, base, tmp_path):
    (tmp_path / "config.yaml").write_text("recipe: mixture")
    config = load(tmp_path / "config.yaml", [f"optimizer={name}", f"optimizer.base={base}"])
    (tmp_path / "config.yaml").write_text(dump(config))
    config, gan, twin = load(tmp_path / "config.yaml"), TinyGan(), TinyGan()
    built = optimizers.build(name, config.arguments(name), gan.G, gan.D)
    own = METHODS[name].auto(twin.G, twin.D, base=BASES[base])
    for _ in range(12):
        built.step(gan), own.step(twin)
    assert same(flat(gan), flat(twin))


@pytest.mark.parametrize("norm", [nn.Identity(), nn.GroupNorm(1, 2), nn.BatchNorm1d(2)])
def test_a_recipe_reads_the_discriminator_as_auto_does(norm):
    networks = nn.Linear(2, 2), nn.Sequential(nn.Linear(2, 2), norm)
    arguments = load("mixture-all").arguments("ExtraGradient")
    built = optimizers.build("ExtraGradient", arguments, *networks)
    assert built.defaults["rotate_positions"] == isinstance(norm, nn.Identity)


def test_a_run_goes_on_with_its_own_choices_once_auto_is_retuned(tmp_path, monkeypatch, capsys):
    def run(*words):
        return main(["run", *map(str, words)])

    (tmp_path / "mine.yaml").write_text("recipe: dirac")
    words = tmp_path / "mine.yaml", "optimizer=ExtraGradient,HGD"
    assert run(*words, "steps=6", "--out", tmp_path / "whole") == 0
    assert run(*words, "steps=3", "--out", tmp_path / "split") == 0
    (tmp_path / "split" / "HGD" / "checkpoint.pt").unlink()  # as if it had not yet begun
    monkeypatch.setitem(automatic._RATES, tm.OptimisticSOAP, 1.0)
    assert run(*words, "steps=6", "--out", tmp_path / "split") == 2
    assert "resume that run from" in capsys.readouterr().err
    assert run(tmp_path / "split", "steps=6") == 0
    for name in ("ExtraGradient", "HGD"):
        whole, split = (
            torch.load(tmp_path / x / name / "checkpoint.pt") for x in ("whole", "split")
        )
        assert same(whole["generator"], split["generator"])
