"""A trained generator, and its samples."""

import os
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_minmax.errors import check_count
from torch_minmax.methods import match_name

from .config.catalogue import SCRIPTS
from .config.loading import load_saved
from .config.schema import ImageConfig, NetworkConfig
from .data.decoding import as_png
from .data.images import as_bytes
from .errors import checking_input
from .training import buffers, checkpoint

_CHUNK = 256


def load_generator(
    run_folder: str | os.PathLike[str],
    optimizer: str | None = None,
    average: bool = False,
    *,
    into: nn.Module | None = None,
) -> nn.Module:
    """A mixture or image run's generator, on the CPU and in ``eval`` mode, ready to sample from.

    It takes noise of shape ``(count, latent)``. Batch norm's statistics are recomputed, and so
    are the average's vectors for spectral norm.

    Args:
        run_folder: the folder that the run wrote, or one optimiser's within it.
        optimizer: which optimiser's generator, if the run has several.
        average: take the moving average of the weights, and not the last ones.
        into: a new generator to load the weights into, if your script builds its own kind.
    """
    config, path = _find(Path(run_folder), optimizer)
    saved = checkpoint.load(path)
    if into is None and not _is_surely_shipped(saved, config):
        raise ValueError(
            f"{run_folder} was trained with a generator of your own: build one as your script "
            "does, and call load_generator(run_folder, into=that)"
        )
    generator, weights = _shipped(config) if into is None else into, saved["generator"]
    if average:
        weights = {name: saved["average"][f"module.{name}"] for name in weights}
    generator.load_state_dict(weights)
    if average:
        buffers.refit_spectral_norm(generator)
    noise = _noise(config, generator)
    try:
        buffers.refit_batch_norm(generator, lambda G: [G(x) for x in noise.split(128)])
    except (RuntimeError, TypeError) as error:  # it needs labels, say
        generator.load_state_dict(weights)
        warnings.warn(f"batch norm keeps its saved statistics, since {error}", stacklevel=2)
    return generator.eval().requires_grad_(False)


@torch.no_grad()
def is_as_shipped(generator: nn.Module, config: Any) -> bool:
    """Whether the shipped script's generator, given these weights, computes the same."""
    try:
        with torch.random.fork_rng(devices=[]):
            own, shipped = buffers.copy_of(generator), _shipped(config)
            shipped.load_state_dict(own.state_dict())
            noise = _noise(config, own)[:64]
            # On the CPU and in float64, where neither TF32 nor a memory layout changes a result.
            noise = noise.cpu().double()
            first, second = (x.cpu().double().eval()(noise) for x in (own, shipped))
            return repr(own) == repr(shipped) and torch.allclose(first, second, atol=1e-5)
    except Exception:  # a user's networks and settings can fail to fit in any way
        return False


def _is_surely_shipped(saved: dict[str, Any], config: Any) -> bool:
    if "own_generator" not in saved or "as_shipped" in saved:
        return saved.get("as_shipped", True)
    # An older run has only the generator's repr, which says nothing of a script's own classes.
    shipped = _shipped(config)
    is_plain = all(type(x).__module__.startswith("torch.") for x in shipped.modules())
    return is_plain and saved["own_generator"] == repr(shipped)


def _shipped(config: Any) -> nn.Module:
    with torch.random.fork_rng(devices=[]):
        return import_module(f".{SCRIPTS[config.recipe]}", __package__).generator(config)


def _noise(config: Any, generator: nn.Module) -> torch.Tensor:
    noise = torch.randn(1024, config.latent, generator=torch.Generator().manual_seed(0))
    return noise.to(next(generator.parameters()))


def write_samples(
    run: Path, out: Path, count: int, seed: int, optimizer: str | None, average: bool
) -> None:
    """One PNG each. Sample ``i`` depends on the seed and not on ``count``."""
    with checking_input():
        check_count("--count", count)
        check_count("--seed", seed, least=0)
        config, _ = _find(run, optimizer)
        if not isinstance(config, ImageConfig):
            raise ValueError(f"{run} is a mixture run, which draws no images: give an images run")
        if out.exists() and (not out.is_dir() or any(out.iterdir())):
            raise ValueError(f"{out} is not empty: give --out a new or empty folder")
        generator = load_generator(run, optimizer, average)
        out.mkdir(parents=True, exist_ok=True)
    random = torch.Generator().manual_seed(seed)
    for first in range(0, count, _CHUNK):
        images = as_bytes(generator(torch.randn(_CHUNK, config.latent, generator=random)))
        for index, image in zip(range(first, count), images, strict=False):
            (out / f"{index:06d}.png").write_bytes(as_png(image.numpy()))


def _find(run: Path, optimizer: str | None) -> tuple[Any, Path]:
    """The run's config, and the checkpoint that is meant."""
    inner = (run / "checkpoint.pt").is_file()
    folder = run.resolve().parent if inner else run
    if not (folder / "config.yaml").is_file():
        raise ValueError(f"{run} holds no run: give the folder that 'torch-minmax run' wrote")
    config = load_saved(folder)
    if isinstance(config.seed, list):
        raise ValueError(f"{run} holds several seeds: give one, as in {run}/seed-{config.seed[0]}")
    if not isinstance(config, NetworkConfig):
        raise ValueError(f"{run} is a {config.recipe} run, which draws no images or points")
    paths = [run.resolve() / "checkpoint.pt"] if inner else sorted(run.glob("*/checkpoint.pt"))
    found = {path.parent.name: path for path in paths}
    if not found:
        raise ValueError(f"{run} has no checkpoint yet: let it train for checkpoint_every steps")
    if optimizer is not None:
        return config, found[match_name(f"optimiser of {run}", optimizer, [*found])]
    if len(found) > 1:
        raise ValueError(
            f"{run} holds several optimisers' runs: give --optimizer, or optimizer= in Python, "
            f"one of {', '.join(found)}"
        )
    return config, paths[0]
