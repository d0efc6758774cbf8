"""Figures that the recipes share. They use no pyplot, and so need no display."""

import colorsys
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch import Tensor

from .data.images import as_bytes

# The first five are TensorBoard's, which it gives to runs in the order that they began.
COLOURS = {
    "Adam": "#425066",
    "HGD": "#12b5cb",
    "ConsensusOpt": "#e52592",
    "ExtraGradient": "#f9ab00",
    "SecondOrderPerseus": "#9334e6",
    "OptimisticSOAP": "#7cb342",
    "GDA": "#8c564b",
}
CARD = 3.6, 2.15  # in inches: the picture that fills a card of TensorBoard without being shrunk
_SIDE = 256  # of a picture of points, in pixels


def colour(label: str) -> Any:
    """An optimiser's, the same in every picture. Any other name has a hue of its own."""
    name = label.partition(" (")[0]
    return COLOURS.get(name) or colorsys.hsv_to_rgb(zlib.crc32(name.encode()) / 2**32, 0.8, 0.7)


def panels(
    rows: int, columns: int, size: tuple[float, float] = (4.4, 3.4), **layout: Any
) -> tuple[Figure, Any]:
    """A figure, and its axes as a flat array."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **layout).flatten()


def log_scale(axes: Any) -> None:
    """A logarithmic y axis down to 1e-12, so that one exact solve does not squash the rest."""
    if not axes.dataLim.ymax > 0:
        return
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    if low < 1e-12 < high:
        axes.set_ylim(1e-12, 3 * axes.dataLim.ymax)


def as_image(figure: Figure) -> Tensor:
    """The figure's pixels, as uint8 with channels first."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return torch.from_numpy(np.array(canvas.buffer_rgba())[..., :3]).permute(2, 0, 1)


def picture(samples: Tensor, real: Tensor | None) -> Tensor:
    """Images in a grid, or points over the real ones in grey. As uint8, with channels first."""
    if samples.dim() == 4:
        from torchvision.utils import make_grid  # slow to import

        return make_grid(as_bytes(samples), math.ceil(math.sqrt(len(samples))))
    # Dots are drawn by hand, since a figure for each measure would take as long as the training.
    assert real is not None
    real, samples = (x.reshape(len(x), -1)[:, [0, -1]].float().cpu() for x in (real, samples))
    low, high = real.aminmax(dim=0)
    centre, reach = (low + high) / 2, 0.65 * (high - low).max()
    image = torch.ones(3, _SIDE, _SIDE)
    for points, shade, radius in ((real, (0.85, 0.85, 0.85), 5), (samples, (0.1, 0.35, 0.7), 1)):
        x, y = ((points - centre) / reach * _SIDE / 2 + _SIDE / 2).floor().T
        inside = (x >= 0) & (x < _SIDE) & (y >= 0) & (y < _SIDE)
        hits = torch.zeros(1, _SIDE, _SIDE)
        hits[0, _SIDE - 1 - y[inside].long(), x[inside].long()] = 1
        dots = torch.max_pool2d(hits, 2 * radius + 1, stride=1, padding=radius)
        image = image.lerp(torch.tensor(shade)[:, None, None], dots)
    return (255 * image).byte()


def phase_portrait(
    axes: Any,
    field: Callable[[Tensor, Tensor], Any],
    paths: Mapping[str, Sequence[Sequence[float]]],
    reach: float,
) -> None:
    """Paths over the descent-ascent flow of a game in two variables. ``field`` gives ``ξ``."""
    ticks = torch.linspace(-reach, reach, 16, dtype=torch.float64)
    x, y = torch.meshgrid(ticks, ticks, indexing="xy")
    first, second = field(x, y)
    speed = torch.hypot(first, second).clamp(min=1e-12)
    axes.quiver(x, y, -first / speed, -second / speed, color="0.82", pivot="middle")
    for label, path in paths.items():
        points = np.array(path)
        axes.plot(*points.T, color=colour(label), linewidth=1.2, label=label, zorder=3)
        axes.plot(*points[-1], "o", color=colour(label), markersize=5, zorder=4)
    axes.plot(0, 0, "k+", zorder=5)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), xlabel="x", ylabel="y", aspect="equal")
