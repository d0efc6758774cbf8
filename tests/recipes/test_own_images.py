"""Folders of pictures as users have them."""

import hashlib
import os
import pickle
import shutil

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.datasets import CIFAR10

from torch_minmax.recipes.cli import main
from torch_minmax.recipes.data import images
from torch_minmax.recipes.data.folder import load_images

ROWS = np.random.default_rng(0).integers(0, 256, (5, 3072), dtype=np.uint8)


def paint(folder, **greys):
    """A plain PNG for each keyword, whose double underscores are slashes."""
    for name, grey in greys.items():
        path = folder / f"{name.replace('__', '/')}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (8, 8), grey).save(path)


def whole(held):
    return torch.cat([*held.batches(3)]) if held else torch.zeros(0, 3, 32, 32)


def greys(folder):
    data = load_images(str(folder))
    return [whole(each)[:, 0, 5, 5].tolist() for each in (data.train, data.test)]


def test_an_untidy_folder(tmp_path, capsys):
    (tmp_path / "more.png").mkdir()
    Image.new("RGB", (100, 40), (10, 20, 30)).save(tmp_path / "a.PNG")
    Image.new("L", (8, 8), 77).save(tmp_path / "b.BMP")
    Image.new("RGBA", (32, 32), (1, 2, 3, 0)).save(tmp_path / "c.png")
    Image.fromarray(np.full((9, 9), 0x8000, np.uint16)).save(tmp_path / "more.png" / "d.png")
    for stray in ("notes.txt", ".DS_Store", "._a.png", "empty.jpg"):
        (tmp_path / stray).touch()
    (tmp_path / "cut.png").write_bytes((tmp_path / "a.PNG").read_bytes()[:60])
    data = load_images(str(tmp_path))
    assert whole(data.train)[:, :, 5, 5].tolist() == [[10, 20, 30], [77] * 3, [255] * 3, [128] * 3]
    assert "Read 4 images and skipped 3 files (2 unreadable, 1 .txt that" in data.report
    assert "convert any pictures" in data.report
    said = capsys.readouterr().err
    assert "cut.png: " in said and "empty.jpg: " in said


@pytest.mark.parametrize(
    ("name", "kind"), [("a.jfif", "JPEG"), ("a.tga", "TGA"), ("a.pcx", "PCX"), ("a", "PNG")]
)
def test_whatever_pillow_opens(name, kind, tmp_path):
    Image.new("L", (32, 32), 80).save(tmp_path / name, kind)
    assert greys(tmp_path) == [[80], []]


@pytest.mark.parametrize(
    ("dtype", "values", "expected"),
    [
        (np.uint16, [51, 200], [51, 200]),
        (np.uint16, [819, 4095], [51, 255]),
        (np.int32, [-1000, -200, 3000], [0, 51, 255]),
        (np.float32, [0.2, 0.8], [51, 204]),
        (np.float32, [-0.6, 0.6], [51, 204]),
        (np.float32, [51, 204], [51, 204]),
        (np.float32, [0, 2e-4, 1e-3], [0, 51, 255]),
    ],
)
def test_deep_images_share_one_scale(dtype, values, expected, tmp_path):
    for index, value in enumerate(values):
        Image.fromarray(np.full((4, 4), value, dtype)).save(tmp_path / f"{index}.tif")
    assert greys(tmp_path) == [expected, []]


def test_black_images_draw_a_warning(tmp_path):
    paint(tmp_path, a=0, b=3)
    with pytest.warns(UserWarning, match="nearly black"):
        greys(tmp_path)


@pytest.mark.parametrize(
    ("layout", "expected"),
    [
        ({"Train__a": 20, "val__a": 30}, [[20], [30]]),
        ({"pets__train2017__cat__a": 20, "pets__Testing__a": 30, "pets__val__a": 40}, [[20], [30]]),
        ({"cat__seg_train__a": 20, "cat__seg_test__a": 30, "logo": 40}, [[20], [30]]),
        ({"car__a": 20, "test_tube__a": 30, "train__a": 40}, [[20, 30, 40], []]),
    ],
)
def test_splits(layout, expected, tmp_path):
    paint(tmp_path, **layout)
    assert greys(tmp_path) == expected


@pytest.mark.skipif(os.name != "posix", reason="makes links and a pipe")
def test_linked_folders_are_read_once(tmp_path):
    paint(tmp_path, data__a=20, elsewhere__b=30)
    for name, target in (
        ("l", "elsewhere"),
        ("again", "elsewhere"),
        ("loop", "data"),
        ("x.png", "no"),
    ):
        (tmp_path / "data" / name).symlink_to(tmp_path / target)
    os.mkfifo(tmp_path / "data" / "pipe.png")
    assert greys(tmp_path / "data") == [[20, 30], []]


def test_images_beyond_the_limit_leave_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(images, "_IN_MEMORY", 4000)
    paint(tmp_path, a=20, b=30, c=40)
    held = load_images(str(tmp_path)).train
    assert held._file._rolled and held[torch.tensor([2, 0, 2])][:, 1, 3, 3].tolist() == [40, 20, 40]


@pytest.mark.parametrize(("model", "size", "channels"), [("dcgan", 128, 1), ("resnet", 64, 3)])
@pytest.mark.slow
def test_sizes_and_grey_from_the_folder_to_the_samples(
    model, size, channels, run, tiny_cifar, tmp_path, capsys
):
    shape = f"model={model}", f"image_size={size}", f"channels={channels}"
    assert run("images", *tiny_cifar[1:], *shape, "steps=2")["recipe"] == "images"
    assert "Read 8 images and skipped 0 files." in capsys.readouterr().out
    assert main(["sample", str(tmp_path / "out"), "--count=1", f"--out={tmp_path / 'new'}"]) == 0
    with Image.open(tmp_path / "new" / "000000.png") as sample:
        assert (sample.size, len(sample.mode)) == ((size, size), channels)


@pytest.mark.slow
def test_a_run_knows_its_data_by_content(run, error, tiny_cifar, tmp_path):
    paint(tmp_path / "data", a=20, b=30, c=40)
    arguments = ["images", *tiny_cifar[3:], "decay=0", "--data"]
    run(*arguments, tmp_path / "data", "steps=1")
    shutil.copytree(tmp_path / "data", tmp_path / "copy")
    (tmp_path / "copy" / "a.png").rename(tmp_path / "copy" / "z.png")
    assert run(*arguments, tmp_path / "copy", "steps=2")["runs"]["OptimisticSOAP"]["steps"] == 2
    paint(tmp_path / "copy", b=31)
    assert "other data" in error(*arguments, tmp_path / "copy", "steps=2")

    (tmp_path / "out" / "data.sha256").unlink()  # as in a run of an earlier release
    assert "other data" in error(*arguments, tmp_path / "data", "steps=3")
    shutil.rmtree(tmp_path / "copy")
    with pytest.warns(UserWarning, match="for the data that the run had"):
        run(*arguments, tmp_path / "data", "steps=3")


def test_a_runs_output_is_never_data(run, tiny_cifar, tmp_path):
    paint(tmp_path, a=20, b=30)
    run("images", *tiny_cifar[3:], "steps=1", "--data", tmp_path)
    assert main(["sample", str(tmp_path / "out"), "--count=3", f"--out={tmp_path / 'new'}"]) == 0
    assert greys(tmp_path) == [[20, 30], []]
    assert len(greys(tmp_path / "new")[0]) == 3  # unless it is asked for


@pytest.fixture
def write_batches(monkeypatch):
    """Tiny ones in the official layout, which torchvision is told to take for the real ones."""

    def write(root):
        (folder := root / CIFAR10.base_folder).mkdir(parents=True)

        def entry(name, contents):
            (folder / name).write_bytes(raw := pickle.dumps(contents))
            return [name, hashlib.md5(raw).hexdigest()]

        for kind, rows in {"train": ROWS[:4], "test": ROWS[4:]}.items():
            batch = {"data": rows, "labels": [0] * len(rows)}
            monkeypatch.setattr(CIFAR10, f"{kind}_list", [entry(kind, batch)])
        name, digest = entry("meta", {"names": ["a"]})
        monkeypatch.setattr(CIFAR10, "meta", {"filename": name, "key": "names", "md5": digest})
        return folder

    return write


def test_cifar10s_official_batches(write_batches, tmp_path):
    for folder in (write_batches(tmp_path), tmp_path):
        data = load_images(str(folder))
        assert np.array_equal(whole(data.train).flatten(1), ROWS[:4])
        assert np.array_equal(whole(data.test).flatten(1), ROWS[4:])
    assert whole(load_images(str(tmp_path), 1, 64).train).shape == (4, 1, 64, 64)
    digests = sorted(hashlib.sha256(row.tobytes()).digest() for row in ROWS[:4])
    assert data.train.digest() == hashlib.sha256(b"".join(digests)).digest()  # as runs saved it


def test_a_batch_with_another_checksum_is_not_unpickled(write_batches, tmp_path):
    (write_batches(tmp_path) / "train").write_bytes(pickle.dumps({"data": os.getpid}))
    with pytest.raises(ValueError, match="damaged"):
        load_images(str(tmp_path))


def test_the_default_is_torchvisions_download(write_batches, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(CIFAR10, "download", lambda self: write_batches(tmp_path / self.root))
    assert len(load_images(None).train) == 4
