"""Reading a folder of pictures, and saying what became of each file."""

import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from PIL import Image
from tqdm import tqdm

from . import cifar10
from .decoding import Decoded, decode, scale_without_strays
from .files import files_in, split
from .images import Data, Images

_AT_ONCE, _THREADS = 256, 4
_DARK = 16  # of 255
_NAMED = 5  # files in a warning


def load_images(source: str | None, channels: int = 3, size: int = 32) -> Data:
    """With no source, CIFAR-10 is downloaded."""
    folder = cifar10.download() if source is None else Path(source)
    if folder.is_file():
        raise ValueError(f"{folder} is a file: give --data a folder, and unpack an archive first")
    if not folder.is_dir():
        raise ValueError(f"the data folder {folder} does not exist: check the path after --data")
    return cifar10.read_batches(folder, channels, size) or _Reader(channels, size).read(folder)


class _Reader:
    def __init__(self, channels: int, size: int, *, own_samples: bool = False) -> None:
        self.decode = partial(decode, channels=channels, size=size)
        self.shape, self.own_samples = (channels, size), own_samples
        self.skipped, self.unreadable = Counter[str](), list[str]()
        self.deep: dict[bool, list[tuple[Images, int, Path, Any, Any]]] = {}  # by whether integer
        self.doubts: dict[str, list[Path]] = {}
        self.brightest = 0

    def read(self, folder: Path) -> Data:
        paths = files_in(folder)
        chosen = split(folder, paths)
        self.skipped["outside the two splits"] = len(paths) - sum(map(len, chosen))
        train, test = map(self._images, chosen)
        if not train and self.skipped["written by torch-minmax"]:  # they are all that was given
            return _Reader(*self.shape, own_samples=True).read(folder)
        scales = [self._rescale(integer) for integer in self.deep]
        for line in self.unreadable:
            print(f"Skipped {line}", file=sys.stderr)
        reasons = ", ".join(f"{count:,} {why}" for why, count in (+self.skipped).items())
        skipped = f"skipped {self.skipped.total():,} files" + (f" ({reasons})" if reasons else "")
        if any(why.endswith("cannot open") for why in self.skipped):
            skipped += "; convert any pictures among the last kind to JPEG or PNG"
        if not train:
            raise ValueError(f"{folder} holds no images to train on: {skipped}")
        for doubt, files in self.doubts.items():
            more = f" and {len(files) - _NAMED:,} more" if len(files) > _NAMED else ""
            warnings.warn(f"{doubt}: {', '.join(map(str, files[:_NAMED]))}{more}", stacklevel=2)
        if self.brightest < _DARK:
            warnings.warn(
                "every image is nearly black. Colour files of 16 bits are read by their top 8, "
                "so rescale any that use only the lower ones",
                stacklevel=2,
            )
        held = f" ({len(train):,} to train on, {len(test):,} held out)" if test else ""
        count = len(train) + len(test)
        return Data(train, test, f"Read {count:,} images{held} and {skipped}.{''.join(scales)}")

    def _images(self, paths: list[Path]) -> Images:
        images = Images(*self.shape)
        for path, found in _each(self.decode, paths):
            if isinstance(found, Decoded) and found.ours and not self.own_samples:
                self.skipped["written by torch-minmax"] += 1
            elif isinstance(found, Decoded):
                if found.extremes is None:
                    self.brightest = max(self.brightest, int(found.pixels.max()))
                else:
                    entry = images, len(images), path, found.extremes, found.bulk
                    self.deep.setdefault(found.integer, []).append(entry)
                images.append(found.pixels, found.digest)
                for doubt in found.doubts:
                    self.doubts.setdefault(doubt, []).append(path)
            elif Image.registered_extensions().get(path.suffix.lower()) in Image.OPEN:
                self.skipped["unreadable"] += 1
                self.unreadable.append(f"{path}: {found}")
            else:
                self.skipped[
                    f"{path.suffix.lower() or 'with no extension'} that Pillow cannot open"
                ] += 1
        return images

    def _rescale(self, integer: bool) -> str:
        """Deep images are read again, now that their range as a set is known."""
        entries = self.deep[integer]
        _, _, paths, extremes, bulks = map(list, zip(*entries, strict=True))
        black, white = scale = scale_without_strays(extremes, bulks, integer)
        for path, (low, high) in zip(paths, extremes, strict=True):
            if low < black or high > white:
                doubt = f"values outside {black:g} to {white:g} are taken for faults, and clipped"
                self.doubts.setdefault(doubt, []).append(path)
        again = _each(partial(self.decode, scale=scale), paths)
        for (images, index, *_), (path, found) in zip(entries, again, strict=True):
            if not isinstance(found, Decoded):
                raise ValueError(f"{path} changed while it was read ({found}): run again")
            images[index] = found.pixels
            self.brightest = max(self.brightest, int(found.pixels.max()))
        kind = "16-bit or 32-bit" if integer else "float"
        return f" In {len(entries):,} {kind} images, {black:g} is black and {white:g} white."


def _each(
    read: Callable[[Path], Decoded], paths: list[Path]
) -> Iterator[tuple[Path, Decoded | str]]:
    """Each file's image, or else the reason why it has none."""

    def attempt(path: Path) -> Decoded | str:
        try:
            return read(path) if path.is_file() else "it is a broken link, or not a plain file"
        except Image.UnidentifiedImageError:
            return "it is empty, or not an image"
        except Exception as error:  # a damaged file can raise anything
            return str(error) or type(error).__name__

    bar = tqdm(total=len(paths), desc="Reading", unit=" files", delay=0.5, leave=False)
    with ThreadPoolExecutor(_THREADS) as pool, bar:
        for first in range(0, len(paths), _AT_ONCE):
            some = paths[first : first + _AT_ONCE]
            yield from zip(some, pool.map(attempt, some), strict=True)
            bar.update(len(some))
