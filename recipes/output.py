"""A run's folder: claiming it, and writing to it so that a kill at any moment loses nothing."""

import contextlib
import io
import json
import math
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from matplotlib.figure import Figure

from .config.loading import dump, load_saved, plain
from .config.schema import Config, GanConfig
from .errors import InputError, checking_input

_CONFIG, _DIGEST, _LOCK, _PARTIAL = "config.yaml", "data.sha256", ".lock", ".partial"
# A run may be resumed with other values of these.
_FREE_KEYS = {
    *("steps", "seconds", "device", "log_every", "measure_every", "checkpoint_every"),
    *("fid_images", "field_batches", "spectrum", "data", "auto"),
}


def write_atomically(path: Path, content: bytes) -> None:
    """Readers find the old file or the new one, never a part."""
    partial = path.with_name(path.name + _PARTIAL)
    with partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    for pause in (0.01, 0.1, 0.5, 1.5, 0):  # on Windows it fails while a reader holds the file
        with contextlib.suppress(PermissionError):
            return os.replace(partial, path)
        time.sleep(pause)
    warnings.warn(
        f"{path} could not be replaced, so its new contents are in {partial.name}: close the "
        "program that has it open, and rename that file if the run does not write it again",
        stacklevel=2,
    )


def save_figure(figure: Figure, path: Path) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    write_atomically(path, buffer.getvalue())


def save_summary(summary: dict[str, Any], folder: Path) -> None:
    write_atomically(folder / "summary.json", json.dumps(_finite(summary), indent=2).encode())


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def holds_run(folder: Path) -> bool:
    """A user's own config.yaml may lie beside their images, so it takes a second sign."""
    signs = "summary.json", "*/events.out.tfevents.*"
    return (folder / _CONFIG).is_file() and any(any(folder.glob(sign)) for sign in signs)


def check_folder(folder: Path, config: Config) -> None:
    """Refuse a folder unless it is new, empty, or this same run's."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise InputError(f"{folder} is a file: give --out a folder")
    if not (folder / _CONFIG).exists():
        if {path.name for path in folder.iterdir()} - {_LOCK, _CONFIG + _PARTIAL}:
            raise InputError(f"{folder} holds other files: give --out a new or empty folder")
        return
    old, new = _described(load_saved(folder)), _described(config)
    for before, now in zip(old, new, strict=False):
        if changed := [x for x in now if x not in _FREE_KEYS and before.get(x, now[x]) != now[x]]:
            raise InputError(
                f"{folder} holds another run, which differs in {changed[0]!r}: give --out a new "
                f"folder, or resume that run from {folder}"
            )
        unit = "seconds" if before.get("seconds") else "steps"
        if now.get(unit, 0) < before.get(unit, 0):
            raise InputError(
                f"{folder} holds another run, of {before[unit]:,} {unit}: give --out a new folder"
            )


def _described(config: Config) -> list[dict[str, Any]]:
    """Each optimiser's run as it resolves, so that a preset which no run uses may differ."""
    seed = {"seed": "several"} if isinstance(config.seed, list) else {}  # more may be added
    if not isinstance(config, GanConfig):
        return [plain(config) | seed]
    return [
        plain(config.for_optimizer(name))
        | {"optimizer": (config.optimizer.name, config.arguments(name)), "presets": None, **seed}
        | {"having seconds": config.seconds is not None}
        for name in config.presets
    ]


def _check_data(folder: Path, config: Config, digest: str | None) -> None:
    """Data are known by their content, or by their path where the run has no digest of them."""
    new = getattr(config, "data", None)
    if digest is not None and (folder / _DIGEST).exists():
        if (folder / _DIGEST).read_text().strip() == digest:
            return
    elif (old := getattr(load_saved(folder), "data", None)) == new:
        return
    elif old is not None and not Path(old).exists():
        warnings.warn(f"taking {new} for the data that the run had at {old}", stacklevel=2)
        return
    raise InputError(
        f"{folder} holds a run on other data than {new or 'CIFAR-10'} has now (files were added, "
        "removed or replaced): give --out a new folder, or --data the data that the run began with"
    )


@contextlib.contextmanager
def claim(folder: Path, config: Config, digest: str | None = None) -> Iterator[None]:
    """Hold the folder against other processes, with the config and the data's digest in it."""
    check_folder(folder, config)
    if (folder / _CONFIG).exists() and not isinstance(config.seed, list):  # seeds check their own
        _check_data(folder, config, digest)
    with checking_input():
        folder.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(folder / _LOCK, timeout=0).acquire()
    except Timeout:
        raise InputError(f"{folder} is in use by a running job: give --out a new folder") from None
    with held:
        write_atomically(folder / _CONFIG, dump(config).encode())
        if digest is not None:
            write_atomically(folder / _DIGEST, digest.encode())
        yield
