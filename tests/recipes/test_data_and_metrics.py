"""Image loading, and the quality measures on inputs with known scores."""

import math
import os
import pickle

import numpy as np
import pytest
import torch
from PIL import Image

from torch_minmax.recipes.config.loading import load
from torch_minmax.recipes.gans.image_metrics import Inception, SlicedWasserstein
from torch_minmax.recipes.gans.images import load_images
from torch_minmax.recipes.gans.mixture import Mixture

ROWS = np.random.default_rng(0).integers(0, 256, (5, 3072), dtype=np.uint8)


def test_an_untidy_folder(tmp_path):
    (tmp_path / "more.png").mkdir()
    Image.new("RGB", (100, 40), (10, 20, 30)).save(tmp_path / "a.PNG")
    Image.new("L", (8, 8), 77).save(tmp_path / "b.BMP")
    Image.new("RGBA", (32, 32), (1, 2, 3, 0)).save(tmp_path / "c.png")
    Image.fromarray(np.full((9, 9), 0x8000, np.uint16)).save(tmp_path / "more.png" / "d.png")
    for stray in ("notes.txt", ".DS_Store", "._a.png"):
        (tmp_path / stray).write_text("not an image")
    images, _ = load_images(str(tmp_path))
    assert images.shape == (4, 3, 32, 32)
    assert images[:, :, 5, 5].tolist() == [[10, 20, 30], [77] * 3, [255] * 3, [128] * 3]
    (tmp_path / "cut.png").write_bytes((tmp_path / "a.PNG").read_bytes()[:60])
    with pytest.raises(ValueError, match=r"cut\.png is not a readable image"):
        load_images(str(tmp_path))


def write_batches(folder):
    folder.mkdir(parents=True)
    for name, rows in (
        ("data_batch_1", ROWS[:2]),
        ("data_batch_2", ROWS[2:4]),
        ("test_batch", ROWS[4:]),
    ):
        if folder.name.endswith("bin"):
            np.pad(rows, ((0, 0), (1, 0))).tofile(folder / f"{name}.bin")
        else:
            (folder / name).write_bytes(pickle.dumps({"data": rows, "labels": [0]}, protocol=2))


@pytest.mark.parametrize("kind", ["py", "bin"])
def test_the_official_batch_layouts(kind, tmp_path):
    write_batches(tmp_path / f"cifar-10-batches-{kind}")
    train, test = load_images(str(tmp_path))
    assert np.array_equal(train.flatten(1), ROWS[:4]) and np.array_equal(test.flatten(1), ROWS[4:])


def test_a_batch_cannot_name_code(tmp_path):
    (tmp_path / "data_batch_1").write_bytes(pickle.dumps({"data": os.getpid}))
    with pytest.raises(ValueError, match="getpid"):
        load_images(str(tmp_path))


def test_the_default_is_torchvisions_download(tmp_path, monkeypatch):
    def download(root, download):
        write_batches(tmp_path / root / "cifar-10-batches-py")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchvision.datasets.CIFAR10", download)
    assert len(load_images(None)[0]) == 4


def test_sliced_wasserstein_of_a_shift():
    images = torch.rand(16, 3, 32, 32)
    distance = SlicedWasserstein(images)
    # A shift by c moves a unit projection by c times a nearly standard normal number.
    assert distance(images) == 0
    assert distance(images + 0.1) == pytest.approx(100 * math.sqrt(2 / math.pi), rel=0.15)
    assert distance(images + 0.2) == pytest.approx(2 * distance(images + 0.1), rel=1e-3)


def test_fid_wiring_with_a_stand_in_for_inception(monkeypatch):
    from torchmetrics.image import fid, inception

    class MeanColour(torch.nn.Module):
        num_features = 3

        def forward(self, images):
            return images.double().mean((2, 3))

    for module, name in ((fid, "FrechetInceptionDistance"), (inception, "InceptionScore")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda real=real, **more: real(MeanColour(), **more))
    images = torch.randint(200, (40, 3, 2, 2), dtype=torch.uint8)
    found = Inception(torch.device("cpu"))(images.split(16), (images + 2).split(16))
    assert found["fid"] == pytest.approx(3 * 2**2, abs=1e-3) and 1 <= found["inception_score"] <= 3


@pytest.mark.parametrize(("name", "modes"), [("mixture", 8), ("mixture-grid", 25)])
def test_mixture_scores(name, modes):
    task = Mixture(load(name), torch.device("cpu"))
    real = task.real(20_000)
    assert task.score(real) == pytest.approx(
        {"modes": modes, "within_3_deviations": 0.989}, abs=0.003
    )
    assert task.score(task.centres[:3]) == {"modes": 3, "within_3_deviations": 1}
    assert task.score(real + 10 * task.config.deviation)["modes"] == 0
