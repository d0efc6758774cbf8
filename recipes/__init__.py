"""The recipe scripts, and the ``torch-minmax`` command that runs them.

A copy of a script may import the names in ``__all__``. Every submodule is internal.
"""

from importlib import import_module
from typing import Any

# They are imported on demand, so that ``torch-minmax --help`` does not wait for torch.
_MODULES = {
    "ImageData": ".scoring.image_data",
    "PatchCritic": ".patch_critic",
    "Run": ".training.run",
    "load_generator": ".sampling",
    "run_script": ".cli",
}
__all__ = ["ImageData", "PatchCritic", "Run", "load_generator", "run_script"]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name], __name__), name)
