"""A ``torch.optim`` base: an ordinary optimiser, built on the parameters that it steps."""

import contextlib
import copy
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor
from torch.optim import Optimizer, SparseAdam

from ...groups import Group

Base = Callable[..., Optimizer]
State = dict[Any, Any]


def build(base: Base, params: list[Tensor], lr: float | Tensor) -> Optimizer:
    if not callable(base):
        raise TypeError(
            f"base is a {type(base).__name__}: give a torch.optim class or a functools.partial "
            "of one, as in base=torch.optim.Adam"
        )
    chosen = getattr(base, "keywords", {})
    if "lr" in chosen or chosen.get("maximize"):
        raise ValueError("base sets lr or maximize: set them on the min-max optimiser's groups")
    # Some refuse a rate of 0, with which a warm-up may start. Steps read the groups' own.
    built = base(params, lr=1.0 if isinstance(lr, Tensor) else float(lr) or 1.0)
    if not isinstance(built, Optimizer) or not _steps_from_gradients(built):
        raise TypeError(
            f"base built a {type(built).__name__}: give an optimiser that steps from .grad alone "
            "and wraps no other, such as torch.optim.Adam"
        )
    if len(built.param_groups) != 1:
        raise ValueError(
            "base splits the parameters into groups of its own: make those groups of the min-max "
            "optimiser, each with its settings or its own 'base'"
        )
    return built


def _steps_from_gradients(base: Optimizer) -> bool:
    """A wrapped optimiser would keep groups and state that we could neither set nor save."""
    arguments = inspect.signature(base.step).parameters.values()
    required = any(x.default is x.empty and x.kind is x.POSITIONAL_OR_KEYWORD for x in arguments)
    return not required and not any(isinstance(x, Optimizer) for x in vars(base).values())


def settings(base: Optimizer) -> dict[str, Any]:
    """What the base expects in each group, beside what is ours to set."""
    found = {**base.defaults, **base.param_groups[0]}
    ours = ("params", "param_names", "lr", "maximize")
    return {key: copy.deepcopy(value) for key, value in found.items() if key not in ours}


@contextlib.contextmanager
def bound(base: Optimizer, groups: Sequence[Group], state: State) -> Iterator[Optimizer]:
    """The base, working on our groups and state."""
    # The direction already has each player's sign, so the base sees copies with maximize off.
    idle, copies = base.param_groups, [{**group, "maximize": False} for group in groups]
    try:
        base.param_groups, base.state = copies, state  # type: ignore[assignment]
        yield base
        for group, changed in zip(groups, base.param_groups, strict=True):  # it may keep counts
            group.update({key: value for key, value in changed.items() if key != "maximize"})
    finally:
        base.param_groups = idle


def step(
    base: Optimizer | None, groups: Sequence[Group], state: State, gradients: dict[Tensor, Tensor]
) -> None:
    """Step ``groups`` against ``gradients``, and leave each ``.grad`` as it was."""
    if base is None:
        for group in groups:
            for p in gradients.keys() & set(group["params"]):
                p.sub_(group["lr"] * gradients[p])
        return
    own, sparse = {p: p.grad for x in groups for p in x["params"]}, isinstance(base, SparseAdam)
    try:
        for p in own:
            p.grad = gradients[p].to_sparse(1) if sparse and p in gradients else gradients.get(p)
        with bound(base, groups, state):
            base.step()
    except RuntimeError as error:
        _name_resized(own, state, error)
        raise
    finally:
        for p, gradient in own.items():
            p.grad = gradient


def _name_resized(params: Any, state: State, error: Exception) -> None:
    if "size" in str(error) or "shape" in str(error):
        for p in params:
            moments = [x for x in state.get(p, {}).values() if isinstance(x, Tensor) and x.dim()]
            if moments and all(x.shape != p.shape for x in moments):
                raise RuntimeError(
                    f"a parameter now has shape {tuple(p.shape)}, and its base's state has "
                    f"{tuple(moments[0].shape)}: after resizing it, delete opt.state[parameter]"
                ) from error


def own_entries(base: Optimizer, groups: Sequence[Group]) -> dict[str, Any]:
    """What the base adds to a state dict, beside the state and the groups."""
    with bound(base, groups, {}):
        return {k: x for k, x in base.state_dict().items() if k not in ("state", "param_groups")}


def load(base: Optimizer, groups: Sequence[Group], saved: State, entries: dict[str, Any]) -> State:
    """The state of ``groups``, after the base's own casts and migrations. It updates them too."""
    params = [p for group in groups for p in group["params"]]
    state = {index: saved[p] for index, p in enumerate(params) if p in saved}
    with bound(base, groups, {}):
        base.load_state_dict({**base.state_dict(), **entries, "state": state})
    return base.state
