"""Pictures are read as a person sees them, and a doubt names the files."""

import struct

import numpy as np
import pytest
import torch
from PIL import Image, ImageOps

from torch_minmax.recipes.data.folder import load_images

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NOISE = np.random.default_rng(0).random((6, 32, 32))


def read(folder):
    return torch.cat([*load_images(str(folder)).train.batches(9)]).numpy()


@pytest.mark.parametrize(
    ("dtype", "white", "stray"), [(np.uint16, 4095, 65535), (np.float32, 1, -9999)]
)
@pytest.mark.parametrize("where", [np.s_[2, 0, 0], np.s_[:, 0, 0], np.s_[:, :8], np.s_[2]])
def test_stray_values_do_not_flatten_the_set(dtype, white, stray, where, tmp_path):
    values, sound = (white * NOISE).astype(dtype), np.ones(NOISE.shape, bool)
    values[where], sound[where] = stray, False
    for index, picture in enumerate(values):
        Image.fromarray(picture).save(tmp_path / f"{index}.tif")
    with pytest.warns(UserWarning, match=rf"outside 0 to {white} .*2\.tif"):
        found = read(tmp_path)[:, 0]
    assert np.abs(found - 255 * NOISE)[sound].max() < 1


def test_dim_pictures_beside_bright_ones_are_no_strays(tmp_path):
    for index, picture in enumerate(NOISE):
        Image.fromarray((picture * 60000 / (1 + index)).astype(np.uint16)).save(
            tmp_path / f"{index}.png"
        )
    assert read(tmp_path)[0].max() == round(60000 / 65535 * 255)


@pytest.mark.parametrize("mode", ["RGBA", "LA", "P"])
def test_a_shape_on_a_clear_ground_shows(mode, tmp_path):
    for name, grey in {"black": 0, "white": 255}.items():
        icon = Image.new("RGBA", (32, 32), (9, 9, 9, 0))
        icon.paste((grey, grey, grey, 255), (8, 8, 24, 24))
        icon.convert(mode).save(tmp_path / f"{name}.png")
    with pytest.warns(UserWarning, match=r"shown on black, and others on white: [^,]*white.png$"):
        found = read(tmp_path)
    assert found[:, 0, [0, 16], 16].tolist() == [[255, 0], [0, 255]]


@pytest.mark.parametrize("name", ["a.tif", "a.gif", "a.webp", "a.png"])
def test_later_pages_are_reported(name, tmp_path):
    first, second = (Image.new("RGB", (32, 32), (x, x, x)) for x in (200, 50))
    first.save(tmp_path / name, save_all=True, append_images=[second], lossless=True)
    with pytest.warns(UserWarning, match=f"first page or frame.*{name}"):
        assert np.unique(read(tmp_path)).tolist() == [200]


@pytest.mark.parametrize("orientation", range(10))
def test_a_malformed_tag_costs_neither_the_picture_nor_its_orientation(orientation, tmp_path):
    def save(path, *more):
        tags = [(274, 3, 1, struct.pack("<H", orientation)), *more]
        entries = b"".join(struct.pack("<HHI4s", *tag) for tag in tags)
        exif = b"Exif\0\0II*\0" + struct.pack("<IH", 8, len(tags)) + entries + bytes(4)
        Image.fromarray((255 * NOISE[0]).astype(np.uint8)).save(path, "JPEG", exif=exif)

    save(tmp_path / ".sound")
    save(tmp_path / "odd.jpg", (282, 2, 3, b"72"))  # a resolution that is written as text
    with Image.open(tmp_path / ".sound") as sound:
        assert (read(tmp_path)[0, 0] == np.asarray(ImageOps.exif_transpose(sound))).all()
