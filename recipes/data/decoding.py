"""From an image file to a square of bytes, and back."""

import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps
from PIL.PngImagePlugin import PngInfo

from .images import digest_of

Range = tuple[float, float]

_MARK = "Software", "torch_minmax"  # in the samples that we write
_USUAL_RANGES = [(0.0, 1.0), (-1.0, 1.0), (0.0, 255.0), (0.0, 65535.0)]


@dataclass(frozen=True)
class Decoded:
    pixels: np.ndarray  # channels first
    digest: bytes
    ours: bool  # it is a sample that this program wrote
    extremes: Range | None  # the least and greatest value, if the image has more than 8 bits
    integer: bool


def decode(path: Path, channels: int, size: int, scale: Range = (0, 255)) -> Decoded:
    """``scale`` is the values of black and white in an image of more than 8 bits."""
    with Image.open(path) as opened:
        ours = opened.info.get(_MARK[0]) == _MARK[1]
        opened.draft(None, (8 * size, 8 * size))  # a large JPEG decodes much faster in part
        image, extremes = ImageOps.exif_transpose(opened) or opened, None
        integer = image.mode != "F"
        if image.mode.startswith(("I", "F")):  # convert() would clip these at 255
            values = np.asarray(image, np.float64)
            finite = values[np.isfinite(values)]
            extremes = float(finite.min()), float(finite.max())
            shares = np.nan_to_num((values - scale[0]) / (scale[1] - scale[0])).clip(0, 1)
            image = Image.fromarray((255 * shares).round().astype(np.uint8))
        pixels = fitted(image, channels, size)
    return Decoded(pixels, digest_of([path.read_bytes()]), ours, extremes, integer)


def fitted(image: Image.Image, channels: int, size: int) -> np.ndarray:
    """Over white where transparent, and cropped about the centre to a square."""
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    image = image.convert("RGB")
    image = image if image.size == (size, size) else ImageOps.fit(image, (size, size))
    image = image.convert("L") if channels == 1 else image
    return np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)


def full_scale(extremes: list[Range], integer: bool) -> Range:
    """Black and white for a whole set. A file does not say whether its 16 bits hold 12 or 16."""
    low, high = min(x for x, _ in extremes), max(x for _, x in extremes)
    if integer and low >= 0:
        return 0, 2 ** max(int(high).bit_length(), 8) - 1
    for black, white in _USUAL_RANGES:
        if black <= low and high <= white and max(high, -low) > white / 16:
            return black, white
    return (low, high) if low < high else (low, low + 1)


def as_png(pixels: np.ndarray) -> bytes:
    """From channels first. The file is marked, so that no run takes it for data."""
    mark, encoded = PngInfo(), io.BytesIO()
    mark.add_text(*_MARK)
    image = Image.fromarray(pixels[0] if len(pixels) == 1 else pixels.transpose(1, 2, 0))
    image.save(encoded, "png", pnginfo=mark)
    return encoded.getvalue()
