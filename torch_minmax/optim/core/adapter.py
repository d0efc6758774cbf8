"""Running one of ``torch.optim``'s optimisers on a min-max optimiser's groups and state."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer, SparseAdam

from ...groups import Group
from ...oracle.snapshot import Snapshot

Base = Callable[..., Optimizer]
State = dict[Any, Any]


@contextlib.contextmanager
def bound(base: Optimizer, groups: Sequence[Group], state: State) -> Iterator[Optimizer]:
    """The base, working on our groups and state."""
    # The direction already has each player's sign, so the base sees copies with maximize off.
    idle, copies = base.param_groups, [{**group, "maximize": False} for group in groups]
    for each in copies if "momentum" not in base.defaults else ():
        if "momentum" in each and "betas" in each:  # a scheduler set it, for bases of two kinds
            each["betas"] = (each["momentum"], *each["betas"][1:])
    try:
        base.param_groups, base.state = copies, state  # type: ignore[assignment]
        yield base
        for group, changed in zip(groups, base.param_groups, strict=True):  # it may keep counts
            group.update({key: value for key, value in changed.items() if key != "maximize"})
    finally:
        base.param_groups = idle


def save(snapshot: Snapshot, groups: Sequence[Group], state: State) -> None:
    """Add all that a base may change when it steps these groups, but for the weights."""
    entries = [state[p] for group in groups for p in group["params"] if p in state]
    shared = [x for x in state.values() if isinstance(x, Tensor)]  # such as MADGRAD's count
    settings = [x for group in groups for key, x in group.items() if _is_mutable(key, x)]
    snapshot.add((*entries, *shared, *settings))
    for container in (state, *groups):
        snapshot.add_shallow(container)


def step(
    base: Optimizer | None,
    groups: Sequence[Group],
    state: State,
    gradients: Mapping[Tensor, Tensor],
) -> None:
    """Step the weights in place against ``gradients``, and leave each ``.grad`` as it was."""
    if base is None:
        for group in groups:
            for p in gradients.keys() & set(group["params"]):
                p.data.sub_(group["lr"] * gradients[p])
        return
    own, sparse = {p: p.grad for x in groups for p in x["params"]}, isinstance(base, SparseAdam)
    try:
        with bound(base, groups, state), contextlib.ExitStack() as stack:
            for p in own:
                given = gradients.get(p)
                p.grad = given.to_sparse(1) if sparse and given is not None else given
                # A graph is used only once its point has been written back, so it stays valid.
                stack.enter_context(torch.autograd._unsafe_preserve_version_counter(p))
            base.step()
    except RuntimeError as error:
        _name_resized(own, state, error)
        raise
    finally:
        for p, gradient in own.items():
            p.grad = gradient


def keeps_own_weights(kind: Base, instance: Optimizer) -> bool:
    """Whether the base steps from weights in its state, and ignores a move of the real ones.

    Master weights, dual averaging and schedule-free methods do. None of torch's does, and any other
    is tried on a small matrix.
    """
    if type(instance).step.__module__.startswith(("torch.", "torch_minmax.")):
        return False

    def end(move: float) -> float:
        p = torch.ones(2, 2, device="cpu", requires_grad=True)
        base = kind([p], lr=1e-3)
        getattr(base, "train", lambda: None)()
        for shift in (0.0, move):
            p.data.add_(shift)
            p.grad = torch.eye(2, device="cpu")
            base.step()
        return float(p.data.mean())

    try:
        with torch.random.fork_rng(devices=[]):
            return end(1.0) - end(0.0) < 0.9
    except Exception:  # it needs its own kind of parameter or device, so there is no telling
        return False


def _is_mutable(key: str, setting: Any) -> bool:
    return key != "params" and type(setting) in (Tensor, list, dict)


def _name_resized(params: Any, state: State, error: Exception) -> None:
    if "size" in str(error) or "shape" in str(error):
        for p in params:
            moments = [x for x in state.get(p, {}).values() if isinstance(x, Tensor) and x.dim()]
            if moments and all(x.shape != p.shape for x in moments):
                raise RuntimeError(
                    f"a parameter now has shape {tuple(p.shape)}, and its base's state has "
                    f"{tuple(moments[0].shape)}: after resizing it, delete opt.state[parameter]"
                ) from error
