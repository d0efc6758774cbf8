"""PyTorch optimisers for GANs and other min-max problems.

The names in ``__all__`` are the whole public interface. Submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

import_module(".migrations", __name__)  # old pickles need it before they need anything else

if TYPE_CHECKING:
    from ._public import *  # noqa: F403
else:  # torch takes seconds to import, which ``torch-minmax --help`` should not wait for

    def __getattr__(name: str) -> Any:
        public = import_module("._public", __name__)
        globals().update({each: getattr(public, each) for each in ("__all__", *public.__all__)})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
