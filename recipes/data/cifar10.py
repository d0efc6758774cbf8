"""CIFAR-10's official batches, in their Python and their binary form."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from .decoding import fitted
from .images import Data, Images, digest_of

_SHAPE = 3, 32, 32
_DOWNLOADS = Path("data")


def download() -> Path:
    from torchvision.datasets import CIFAR10

    try:
        CIFAR10(str(_DOWNLOADS), download=True)
    except (OSError, RuntimeError) as error:
        raise ValueError(f"could not download CIFAR-10 ({error}): give --data a copy") from None
    return _DOWNLOADS


def read_batches(folder: Path, channels: int, size: int) -> Data | None:
    """None if the folder has none."""
    for place in (folder, folder / "cifar-10-batches-py", folder / "cifar-10-batches-bin"):
        train, test = (
            [path for pattern in (stem, f"{stem}.bin") for path in sorted(place.glob(pattern))]
            for stem in ("data_batch_[1-5]", "test_batch")
        )
        if train:
            sets = [_images(paths, channels, size) for paths in (train, test[:1])]
            counts = f"{len(sets[0]):,} to train on and {len(sets[1]):,} held out"
            return Data(sets[0], sets[1], f"Read CIFAR-10's images: {counts}.")
    return None


def _images(paths: list[Path], channels: int, size: int) -> Images:
    images = Images(channels, size)
    for pixels in (each for path in paths for each in _read(path)):
        digest = digest_of([pixels.tobytes()])
        if images.shape != _SHAPE:
            pixels = fitted(Image.fromarray(pixels.transpose(1, 2, 0)), channels, size)
        images.append(pixels, digest)
    return images


class _ArraysOnly(pickle.Unpickler):
    """The official batches are pickles, and an unrestricted pickle can run code."""

    def find_class(self, module: str, name: str) -> Any:
        array = name in ("_reconstruct", "_frombuffer", "ndarray", "dtype")
        if (module.split(".")[0] == "numpy" and array) or (module, name) == ("_codecs", "encode"):
            return super().find_class(module, name)
        raise pickle.UnpicklingError(f"it refers to {module}.{name}")


def _read(path: Path) -> np.ndarray:
    try:
        if path.suffix == ".bin":  # each row is a label and then the pixels
            rows = np.fromfile(path, np.uint8).reshape(-1, 1 + np.prod(_SHAPE))[:, 1:]
        else:
            with path.open("rb") as file:
                batch = _ArraysOnly(file, encoding="latin1").load()
            rows = batch["data"] if "data" in batch else batch[b"data"]
        return np.array(rows, np.uint8).reshape(len(rows), *_SHAPE)
    except Exception as error:  # a damaged pickle can raise anything
        raise ValueError(f"{path} is not a CIFAR-10 batch ({error}): download it again") from None
