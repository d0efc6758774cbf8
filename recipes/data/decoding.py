"""From an image file to a square of bytes, and back."""

import io
import statistics
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps
from PIL.PngImagePlugin import PngInfo

from .images import digest_of

Range = tuple[float, float]

_MARK = "Software", "torch_minmax"  # in the samples that we write
_USUAL_RANGES = [(0.0, 1.0), (-1.0, 1.0), (0.0, 255.0), (0.0, 65535.0)]
_FAINT = 1 / 8
_STRAY = 4  # a few values may not make a set's range this many times as wide
_TURNS = {  # by EXIF's orientation
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


@dataclass(frozen=True)
class Decoded:
    pixels: np.ndarray  # channels first
    digest: bytes
    ours: bool  # it is a sample that this program wrote
    extremes: Range | None  # the least and greatest value, if the image has more than 8 bits
    bulk: Range | None  # the same, without a few of its values at each end
    integer: bool
    doubts: list[str]  # where another reading might be the right one


def decode(path: Path, channels: int, size: int, scale: Range = (0, 255)) -> Decoded:
    """``scale`` is the values of black and white in an image of more than 8 bits."""
    doubts, extremes, bulk = list[str](), None, None
    # Given a name, Pillow maps a plain TIFF into memory, and then turns it wrongly.
    with path.open("rb") as file, Image.open(file) as opened:
        ours = opened.info.get(_MARK[0]) == _MARK[1]
        opened.draft(None, (8 * size, 8 * size))  # a large JPEG decodes much faster in part
        image = _upright(opened, doubts)
        integer = image.mode != "F"
        if image.mode.startswith(("I", "F")):  # convert() would clip these at 255
            values = np.asarray(image, np.float64)
            levels = np.unique(values[np.isfinite(values)])
            cut = 1 + len(levels) // 100 if len(levels) > 3 else 0
            extremes, bulk = ((float(levels[i]), float(levels[-1 - i])) for i in (0, cut))
            shares = np.nan_to_num((values - scale[0]) / (scale[1] - scale[0])).clip(0, 1)
            image = Image.fromarray((255 * shares).round().astype(np.uint8))
        if _vanishes_on_white(image):
            doubts.append("white shapes on a clear ground are shown on black, and others on white")
            image = Image.alpha_composite(
                Image.new("RGBA", image.size, "black"), image.convert("RGBA")
            )
        pixels = fitted(image, channels, size)
        if _has_more_pages(opened):
            doubts.append("only the first page or frame is read, so save the others as files")
    return Decoded(pixels, digest_of([path.read_bytes()]), ours, extremes, bulk, integer, doubts)


def _upright(image: Image.Image, doubts: list[str]) -> Image.Image:
    """``ImageOps.exif_transpose`` also rewrites the other tags, and fails if one is malformed."""
    image.load()
    try:
        turn = _TURNS.get(image.getexif().get(ExifTags.Base.Orientation, 1))
    except Exception:  # damaged tags can raise anything
        doubts.append("the EXIF tags are damaged, so the picture may not be upright")
        return image
    return image if turn is None else image.transpose(turn)


def _vanishes_on_white(image: Image.Image) -> bool:
    """Whether its transparency holds a shape that a white ground would hide."""
    if not image.has_transparency_data:
        return False
    pixels = np.asarray(image.convert("RGBA"), np.float32) / 255
    opacity = pixels[..., 3]
    darkness = opacity * (1 - pixels[..., :3].min(-1))
    return bool(np.ptp(opacity) > _FAINT and darkness.max() < _FAINT * opacity.max())


def _has_more_pages(image: Image.Image) -> bool:
    try:  # a camera's JPEG may hold a preview, which is no page
        return image.format != "MPO" and getattr(image, "is_animated", False)
    except Exception:  # a later page is damaged
        return True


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


def scale_without_strays(extremes: list[Range], bulks: list[Range], integer: bool) -> Range:
    """``full_scale``, unless stuck pixels, a mark for no data or an odd file would set it."""
    full, spans = full_scale(extremes, integer), [high - low for low, high in bulks if low < high]
    if not spans:
        return full
    widest = 4 * _STRAY * statistics.median_low(spans)
    usual = full_scale([x for x in bulks if 0 < x[1] - x[0] <= widest], integer)
    return usual if full[1] - full[0] >= _STRAY * (usual[1] - usual[0]) else full


def as_png(pixels: np.ndarray) -> bytes:
    """From channels first. The file is marked, so that no run takes it for data."""
    mark, encoded = PngInfo(), io.BytesIO()
    mark.add_text(*_MARK)
    image = Image.fromarray(pixels[0] if len(pixels) == 1 else pixels.transpose(1, 2, 0))
    image.save(encoded, "png", pnginfo=mark)
    return encoded.getvalue()
