"""The images of a run, held in bounded memory and known by their content."""

import hashlib
import math
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_IN_MEMORY = 2**28  # bytes, which hold CIFAR-10
_KEY = 8  # bytes of a digest, which tell the images of a set apart


class Images:
    """Square uint8 images of one shape. Beyond a limit they move to a temporary file."""

    def __init__(self, channels: int, size: int) -> None:
        self.shape, self._count = (channels, size, size), 0
        self._bytes, self._digests = math.prod(self.shape), list[bytes]()
        self._places: list[int] | None = None  # in the file, once they are out of order
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._count

    def append(self, pixels: np.ndarray, digest: bytes) -> None:
        """``digest`` is of the file, since decoders differ between releases of Pillow."""
        self[self._count] = pixels
        self._count += 1
        self._digests.append(digest)

    def __setitem__(self, index: int, pixels: np.ndarray) -> None:
        try:
            self._file.seek(index * self._bytes)
            self._file.write(np.broadcast_to(pixels, self.shape).tobytes())
        except OSError as error:
            raise OSError(
                f"the resized images do not fit in {tempfile.gettempdir()} ({error}): "
                "free some space, or set TMPDIR to a folder on a larger disk"
            ) from None

    def __getitem__(self, indices: Tensor) -> Tensor:
        pixels = bytearray()
        for index in indices.tolist():
            self._file.seek((self._places[index] if self._places else index) * self._bytes)
            pixels += self._file.read(self._bytes)
        return torch.frombuffer(pixels, dtype=torch.uint8).view(-1, *self.shape)

    def batches(self, size: int, indices: Tensor | None = None) -> Iterator[Tensor]:
        chosen = torch.arange(len(self)) if indices is None else indices
        return (self[part] for part in chosen.split(size))

    def digest(self) -> bytes:
        """The same whatever the files' names and order."""
        return digest_of(sorted(self._digests))

    def order(self) -> bytes:
        """The start of each image's digest."""
        return b"".join(self._digests[i][:_KEY] for i in self._places or range(len(self)))

    def reorder(self, order: bytes) -> None:
        """Take the ``order`` that the same images once had. That of other images is ignored."""
        wanted = [order[i : i + _KEY] for i in range(0, len(order), _KEY)]
        own = [digest[:_KEY] for digest in self._digests]
        if sorted(wanted) == sorted(own):
            places = {key: index for index, key in enumerate(own)}  # copies of a file are alike
            self._places = [places[key] for key in wanted]


@dataclass(frozen=True)
class Data:
    train: Images
    test: Images  # empty unless the data come with a held-out split
    report: str  # one line on what was read

    def digest(self) -> str:
        return digest_of([self.train.digest(), self.test.digest()]).hex()


def digest_of(parts: Iterable[bytes]) -> bytes:
    return hashlib.sha256(b"".join(parts)).digest()


def as_floats(images: Tensor) -> Tensor:
    """From uint8 to the networks' range, −1 to 1."""
    return images.contiguous() / 127.5 - 1


def as_bytes(images: Tensor) -> Tensor:
    return ((images + 1) * 127.5).round().clamp(0, 255).byte()
