"""The shipped configs. Listing them needs nothing but the standard library."""

from importlib.resources import files
from pathlib import Path

# The recipes that train with an optimiser, and the script of each.
SCRIPTS = {
    "dirac": "dirac",
    "mixture": "mixture",
    "cifar10": "cifar10",
    "images": "cifar10",
    "self-play": "self_play",
}


def shipped() -> dict[str, Path]:
    folder = Path(str(files("torch_minmax.configs")))
    return dict(sorted((path.stem, path) for path in folder.glob("*.yaml")))
