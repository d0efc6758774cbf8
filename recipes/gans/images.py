"""Loading 32×32 colour images: CIFAR-10's official batches, or any folder of pictures."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

_SIDE = 32
_SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
_DOWNLOADS = Path("data")


def load_images(source: str | None) -> tuple[Tensor, Tensor]:
    """Training and test images as uint8. With no test set, the training set stands in for it."""
    folder = _download() if source is None else Path(source)
    if not folder.is_dir():
        raise ValueError(
            f"the data folder {folder} does not exist: give --data an unpacked folder of images "
            "or of CIFAR-10 batches, or leave it out to download CIFAR-10"
        )
    for place in (folder, folder / "cifar-10-batches-py", folder / "cifar-10-batches-bin"):
        train, test = (
            [path for pattern in (stem, f"{stem}.bin") for path in sorted(place.glob(pattern))]
            for stem in ("data_batch_[1-5]", "test_batch")
        )
        if train:
            images = torch.cat([_read_batch(path) for path in train])
            return images, _read_batch(test[0]) if test else images
    if (folder / "train").is_dir() and (folder / "test").is_dir():
        return _read_folder(folder / "train"), _read_folder(folder / "test")
    images = _read_folder(folder)
    return images, images


def as_floats(images: Tensor) -> Tensor:
    """From uint8 to the networks' range, −1 to 1."""
    return images.contiguous() / 127.5 - 1


def as_bytes(images: Tensor) -> Tensor:
    return ((images + 1) * 127.5).round().clamp(0, 255).byte()


def _download() -> Path:
    from torchvision.datasets import CIFAR10

    try:
        CIFAR10(str(_DOWNLOADS), download=True)
    except (OSError, RuntimeError) as error:
        raise ValueError(f"could not download CIFAR-10 ({error}): give --data a copy") from None
    return _DOWNLOADS


class _ArraysOnly(pickle.Unpickler):
    """The official batches are pickles, and an unrestricted pickle can run code."""

    def find_class(self, module: str, name: str) -> Any:
        array = name in ("_reconstruct", "_frombuffer", "ndarray", "dtype")
        if (module.split(".")[0] == "numpy" and array) or (module, name) == ("_codecs", "encode"):
            return super().find_class(module, name)
        raise pickle.UnpicklingError(f"it refers to {module}.{name}")


def _read_batch(path: Path) -> Tensor:
    try:
        if path.suffix == ".bin":  # each row is a label and then the pixels
            rows = np.fromfile(path, np.uint8).reshape(-1, 1 + 3 * _SIDE**2)[:, 1:]
        else:
            with path.open("rb") as file:
                batch = _ArraysOnly(file, encoding="latin1").load()
            rows = batch["data"] if "data" in batch else batch[b"data"]
        return torch.from_numpy(np.array(rows, np.uint8)).view(len(rows), 3, _SIDE, _SIDE)
    except Exception as error:  # a damaged pickle can raise anything
        raise ValueError(f"{path} is not a CIFAR-10 batch ({error}): download it again") from None


def _read_folder(folder: Path) -> Tensor:
    paths = [
        path
        for path in sorted(folder.rglob("*"))
        if path.suffix.lower() in _SUFFIXES
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
        and not path.is_dir()
    ]
    if not paths:
        raise ValueError(f"{folder} holds no images: give --data a folder of PNG or JPEG files")
    pixels = np.empty((len(paths), _SIDE, _SIDE, 3), np.uint8)
    for index, path in enumerate(paths):
        try:
            with Image.open(path) as image:
                pixels[index] = _as_rgb(image)
        except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
            raise ValueError(f"{path} is not a readable image: repair or remove it") from None
    return torch.from_numpy(pixels).permute(0, 3, 1, 2)


def _as_rgb(image: Image.Image) -> Any:
    """Upright, over white where transparent, and cropped about the centre to a square."""
    image = ImageOps.exif_transpose(image) or image
    if image.mode.startswith("I"):  # 16-bit grey, which convert() would clip
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    image = image.convert("RGB")
    return np.asarray(
        image if image.size == (_SIDE, _SIDE) else ImageOps.fit(image, (_SIDE, _SIDE))
    )
