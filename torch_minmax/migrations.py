"""All that earlier releases stored in another form: pickles, state dicts and their settings.

It runs once, on loading, so that no step has to know of them. It is imported with the package, and
therefore imports torch only where it needs to.
"""

import math
import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

Group = dict[str, Any]

# Settings

# Each setting that a method has gained, with the value that gives what it did before.
_IN_FORMAT_2 = {"every": 1, "horizon": None, "shrink": 0.25, "short_step": 0.25}
_BRAKED = {"floor": None, "settle_after": None, "rebalance": None}
_SINCE_FORMAT_2: dict[str, Group] = {
    "MinMaxOptimizer": {"projects_plainly": None},
    "HGD": {"noise_below": None, "settle_after": None},
    "ConsensusOpt": {**_BRAKED, "noisy_every": None},
    "ExtraGradient": {**_BRAKED, "every": 1},
    "SecondOrderPerseus": {**_BRAKED, "noise_below": None, "noisy_every": None},
}


def late_settings(method: type) -> Group:
    """A state dict keeps these in its record, since older distributed checkpoints lack the keys."""
    tables = (_SINCE_FORMAT_2.get(kind.__name__, {}) for kind in method.__mro__)
    return {name: value for table in tables for name, value in table.items()}


def upgrade_groups(method: type, groups: Sequence[Group], defaults: Group) -> None:
    added = {k: x for k, x in _IN_FORMAT_2.items() if k in defaults}
    added |= {k: x for k, x in late_settings(method).items() if k in defaults or x is not None}
    for group in groups:
        group.update({**added, **group})


def keep_plain_projections(groups: Sequence[Group]) -> None:
    """Before format 3, a base saw the whole field of a group that has a constraint."""
    for group in (x for x in groups if x.get("constraint") is not None):
        group["projects_plainly"] = True


# State


def from_version_1(saved: dict[str, Any]) -> None:
    """A state dict whose memory is one entry, with vectors over all trainable parameters."""
    import torch

    for group in saved["param_groups"]:
        if torch.is_tensor(group["lr"]) and group.get("foreach") and not group.get("capturable"):
            group["foreach"] = None  # it was switched on for every base, and takes only numbers
    old = saved["state"].pop("method", None)
    groups = zip(saved["param_groups"], saved["shapes"], strict=True)
    params = [(group["player"], math.prod(x)) for group, shapes in groups for x in shapes]
    if old is None or len(old["trainable"]) != len(params):  # a group was added since its last step
        return
    rows = [(*param, trained) for param, trained in zip(params, old["trainable"], strict=True)]
    owners = torch.cat([torch.full((size,), player) for player, size, trained in rows if trained])
    saved["state"]["method"] = {
        player: {
            **{k: x[owners == player] if torch.is_tensor(x) else x for k, x in old.items()},
            "trainable": [trained for owner, _, trained in rows if owner == player],
        }
        for player in owners.unique().tolist()
    }


def without_critic_features(saved: dict[str, Any], record: Group, shapes: list[Any]) -> None:
    """A ``LinearCritic``'s fixed features were two frozen parameters, which followed its weights.

    ``shapes`` are those of the groups that are to load the state.
    """
    header = saved if "shapes" in saved else record
    memory = record.get("state", saved["state"]).get("method", {})
    for group, then, now in zip(saved["param_groups"], header["shapes"], shapes, strict=False):
        tail = (then or [])[len(now) - 1 :]  # the weights, the slopes and the offsets
        if len(tail) == 3 and all(tail) and tail[0][-1:] == tail[1][:1] == tail[2]:
            del then[-2:], group["params"][len(now) :]
            for entry in (memory.get(key, {}) for key in (group["player"], str(group["player"]))):
                del entry.get("trainable", [])[len(now) :]


def upgrade_soap_states(groups: Sequence[Group], state: Mapping[Any, Any]) -> None:
    """Before format 3, SOAP's momentum was not rotated, and its count was an integer.

    The count is what tells, since distributed checkpoints and pickles carry no version.
    """
    import torch

    from .numerics import axes

    for p, group in {p: each for each in groups for p in each["params"]}.items():
        entry = state.get(p, {})
        if "factors" not in entry or not isinstance(entry.get("step"), int):
            continue
        entry["step"], shape = float(entry["step"]), entry["exp_avg_sq"].shape
        for dim, basis in entry["bases"].items() if "exp_avg" in entry else ():
            entry["exp_avg"] = (entry["exp_avg"].movedim(dim, -1) @ basis).movedim(-1, dim)
        layout = (p.dim() > 1 and group.get("layout")) or axes.guess(p.shape)
        if axes.read(p.shape, layout, False, 0).shape != shape:  # all weights were read plainly
            entry["layout"] = layout = axes.plain(p.dim())
        if "reached" not in entry and not axes.read(p.shape, layout, False, 0).is_vector:
            entry["reached"] = torch.ones(shape, dtype=torch.bool, device=p.device)


# Pickles


def upgrade_pickle(state: dict[str, Any]) -> dict[str, Any]:
    """A min-max optimiser's attributes, with those that it has gained."""
    if "_bases" not in state or "_default" in getattr(state["_bases"], "__dict__", ()):
        keep_plain_projections(state["param_groups"])
    state = {"_team": (), "_bases": ([], None, []), **state}
    if "_default" in getattr(bases := state["_bases"], "__dict__", ()):
        vars(bases).update(default=vars(bases).pop("_default"), blank={}, with_own_weights=[])
    state["_switches"].setdefault("undo", True)
    upgrade_soap_states(state["param_groups"], state["state"])
    return state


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
    """A pickle names its class's module, so the old names of moved modules still import."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_MOVED[module.__name__])


sys.meta_path.append(_Forwarder())
