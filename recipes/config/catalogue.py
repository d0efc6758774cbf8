"""The shipped configs. Listing them needs nothing but the standard library."""

from importlib.resources import files
from pathlib import Path


def shipped() -> dict[str, Path]:
    folder = Path(str(files("torch_minmax.configs")))
    return dict(sorted((path.stem, path) for path in folder.glob("*.yaml")))
