"""A user's own script loses no work, and its names stay text."""

import csv
import json
import random
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from games import flat
from PIL import Image
from torch import nn

import torch_minmax as tm
from torch_minmax.recipes import run_script
from torch_minmax.recipes.data.decoding import decode
from torch_minmax.recipes.errors import InputError
from torch_minmax.recipes.training import buffers, ranks, report


@dataclass
class Settings:
    subject: str = "error"


@pytest.fixture
def go(tmp_path, monkeypatch):
    """Runs a game with an encoder, and returns the weights and buffers at its end."""

    def go(*words, out="out", reach=2.0, plots=False):
        ends = []

        def train(run):
            encoder, G, D = nn.BatchNorm1d(2), nn.Linear(2, 2), nn.Linear(2, 1)
            opt = tm.ExtraGradient.auto([encoder, G], D, reach=reach)

            def value(real):
                return D(G(encoder(real))).sin().mean()

            def batch():
                return (torch.randn(4, 2) + random.random() + np.random.rand(),)

            def measure(G):
                return {run.config.subject: float(G.bias.norm()) + 0 * random.random()}

            run.start(G, D, opt, value, batch=batch, measure=measure)
            for _ in run:
                (real,) = run.draw()
                run.log(opt.step(lambda real=real: value(real)))
            ends.append(torch.cat([flat(encoder, G, D), encoder.running_mean]))

        words = "optimizer=ExtraGradient", "decay=0", "warmup=0", "field_batches=0", *words
        with monkeypatch.context() as patched:
            patched.setattr(sys, "argv", ["mine.py", *words, "--out", str(tmp_path / out)])
            for name in () if plots else ("plot", "plot_seeds"):
                patched.setattr(report, name, lambda *_: None)
            assert run_script(train, "mixture", settings=Settings) == 0
        return ends[-1]

    return go


def test_a_third_network_and_every_generator_are_resumed(go):
    go("steps=3")
    assert torch.equal(go("steps=6"), go("steps=6", out="whole"))


@pytest.mark.parametrize(("flags", "reach"), [((), 2), (("--resume-edited",), 3)])
def test_an_edited_setting_takes_effect_when_asked(go, tmp_path, flags, reach):
    go("steps=2")
    go("steps=4", *flags, reach=3.0)
    saved = torch.load(tmp_path / "out" / "ExtraGradient" / "checkpoint.pt")
    assert saved["optimizer"]["param_groups"][0]["reach"] == reach


@pytest.mark.slow
@pytest.mark.parametrize(("name", "cell"), [("010", "010"), ("=$ (% of $)", "'=$ (% of $)")])
def test_a_name_stays_text(go, tmp_path, name, cell):
    go("steps=2", f"subject={name}", plots=True)
    with (tmp_path / "out" / "curves.csv").open() as file:
        assert f"{cell}/last" in {row["tag"] for row in csv.DictReader(file)}


@pytest.mark.slow
def test_more_seeds_join_the_earlier_ones(go, tmp_path):
    go("steps=2", "seed=0,1")
    go("steps=2", "seed=2,3")
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["seeds"] == [0, 1, 2, 3]


def test_ranks_that_have_drifted_apart_are_refused(monkeypatch):
    groups = [{"params": [torch.ones(4)]}]
    monkeypatch.setattr(ranks, "world_size", lambda: 2)
    monkeypatch.setattr(ranks, "gather", lambda own: [own, own + 1e-6])
    ranks.require_same_weights(groups)
    monkeypatch.setattr(ranks, "gather", lambda own: [own, own + 1e-2])
    with pytest.raises(InputError, match="drifted apart"):
        ranks.require_same_weights(groups)


def test_a_failed_refit_keeps_batch_norms_momentum():
    G = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2, momentum=0.3))
    with pytest.raises(RuntimeError):
        buffers.refit_batch_norm(G, lambda G: G(torch.ones(4, 2)))
    assert G[1].momentum == 0.3


def test_a_turned_grey_tiff_reads_as_its_png_does(tmp_path):
    pixels, exif = np.arange(32 * 48).reshape(32, 48).astype(np.uint8), Image.Exif()
    exif[274] = 6
    for name in ("a.png", "a.tif"):
        Image.fromarray(pixels).save(tmp_path / name, exif=exif)
    assert np.array_equal(*(decode(tmp_path / x, 1, 32).pixels for x in ("a.png", "a.tif")))
