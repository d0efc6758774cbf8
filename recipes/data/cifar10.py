"""CIFAR-10's official batches, which torchvision reads once their checksums are right."""

from pathlib import Path

import numpy as np
from PIL import Image

from .decoding import fitted
from .images import Data, Images, digest_of

_BATCHES = "cifar-10-batches-py"
_DOWNLOADS = Path("data")


def download() -> Path:
    from torchvision.datasets import CIFAR10

    try:
        CIFAR10(str(_DOWNLOADS), download=True)
    except (OSError, RuntimeError) as error:
        raise ValueError(f"could not download CIFAR-10 ({error}): give --data a copy") from None
    return _DOWNLOADS


def read_batches(folder: Path, channels: int, size: int) -> Data | None:
    """None if the folder is not, and does not hold, that of the batches."""
    root = folder.resolve().parent if folder.resolve().name == _BATCHES else folder
    if not (root / _BATCHES).is_dir():
        return None
    from torchvision.datasets import CIFAR10

    try:
        train, test = (_images(CIFAR10(str(root), x).data, channels, size) for x in (True, False))
    except RuntimeError:
        raise ValueError(f"{root / _BATCHES} is incomplete or damaged: download it again") from None
    return Data(
        train, test, f"Read CIFAR-10: {len(train):,} to train on and {len(test):,} held out."
    )


def _images(pictures: np.ndarray, channels: int, size: int) -> Images:
    images = Images(channels, size)
    for pixels in pictures:
        digest = digest_of([pixels.transpose(2, 0, 1).tobytes()])
        images.append(fitted(Image.fromarray(pixels), channels, size), digest)
    return images
