"""Writing a trained generator's samples, one PNG each."""

from pathlib import Path

import torch

from torch_minmax import moving_average
from torch_minmax.errors import check_count

from ..config.loading import load
from ..config.schema import ImageConfig
from ..data.decoding import as_png
from ..data.images import as_bytes
from . import checkpoint
from .networks import image_networks, recompute_batch_norm

_CHUNK = 256


@torch.no_grad()
def write_samples(run: Path, out: Path, count: int, seed: int, average: bool) -> None:
    """Sample ``i`` depends on the seed and not on ``count``."""
    check_count("--count", count)
    check_count("--seed", seed, least=0)
    config, saved = _open(run)
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise ValueError(f"{out} is not empty: give --out a new or empty folder")
    generator = image_networks(config)[0]
    if average:
        averaged = moving_average(generator)
        averaged.load_state_dict(saved["average"])
        generator = averaged.module
    else:
        generator.load_state_dict(saved["generator"])
    recompute_batch_norm(generator, config.latent)
    generator.eval()
    out.mkdir(parents=True, exist_ok=True)
    random = torch.Generator().manual_seed(seed)
    for first in range(0, count, _CHUNK):
        images = as_bytes(generator(torch.randn(_CHUNK, config.latent, generator=random)))
        for index, image in zip(range(first, count), images, strict=False):
            (out / f"{index:06d}.png").write_bytes(as_png(image.numpy()))


def _open(run: Path) -> tuple[ImageConfig, dict]:  # type: ignore[type-arg]
    """``run`` is a run's folder, or that of one of its optimisers."""
    inner = (run / "checkpoint.pt").is_file()
    folder = run.resolve().parent if inner else run
    if not (folder / "config.yaml").is_file():
        raise ValueError(f"{run} holds no run: give the folder that 'torch-minmax run' wrote")
    config = load(folder / "config.yaml")
    if not isinstance(config, ImageConfig):
        raise ValueError(
            f"{run} is a {config.recipe} run, which draws no images: give an images run"
        )
    found = [run / "checkpoint.pt"] if inner else sorted(run.glob("*/checkpoint.pt"))
    if not found:
        raise ValueError(f"{run} has no checkpoint yet: let it train for checkpoint_every steps")
    if len(found) > 1:
        raise ValueError(f"{run} holds several optimisers' runs: name one, as in {found[0].parent}")
    return config, checkpoint.load(found[0])
