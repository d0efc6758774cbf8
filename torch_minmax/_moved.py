"""A pickle names its class's module, so the old names of moved modules still import."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_NEWTON = (
    "cubic_newton",
    "gradient_norm",
    "higher_order_mirror_prox",
    "hybrid_newton",
    "perseus",
    "restarted_mirror_prox",
    "restarted_perseus",
)
_MOVED = {
    "torch_minmax.solver": "torch_minmax.solving.solver",
    "torch_minmax.optim.newton.over_base": "torch_minmax.optim.newton.perseus",
    **{f"torch_minmax.optim.{name}": f"torch_minmax.optim.newton.{name}" for name in _NEWTON},
}


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_MOVED[module.__name__])


sys.meta_path.append(_Forwarder())
