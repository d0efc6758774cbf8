"""SOAP with optimism: an ordinary optimiser for one player, to put in the place of each Adam."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..errors import check_choice, check_count, check_number
from ..groups import Group, Params, check_parameter
from ..numerics import kronecker
from .core import saving

State = dict[str, Any]
Map = Callable[[Tensor], Tensor]


class OptimisticSOAP(Optimizer):
    """``z ← z − lr (u + optimism (u − m))``, and then ``m ← memory · m + (1 − memory) u``.

    ``u`` is SOAP's update: Adam's, taken in the eigenbases of a layer's outputs and of its inputs.
    A vector is not rotated. Pushing away from ``m``, the average of the
    earlier updates, damps the cycles of a game. Three rules scale ``u``, so that one rate serves:

    - A layer with ``n`` > 64 inputs, its second dimension, takes ``√(64 / n)`` of the rate, or
      ``64 / n`` if they are too many to rotate.
    - A kernel with ``k`` positions takes ``1 / √k`` of that. Without ``rotate_positions``, that is
      then divided by 4 if ``n`` ≤ 4, as at an image's colours.
    - At step ``t`` > ``anneal_after``, a parameter takes ``√(anneal_after / t)`` of that.

    Args:
        params: one player's parameters, or groups of them. A group may set any argument below.
        lr: the step size. Adam's rates do not carry over, so start with the default.
        optimism: how hard to push away from ``m``. With 0 this is SOAP.
        memory: the decay of ``m``, which starts at zero.
        betas: the decays of the momentum and of the squared gradients, as in Adam.
        eps: added to the root of the squared gradients, as in Adam.
        weight_decay: decoupled, as in AdamW: each step first multiplies by ``1 − lr weight_decay``.
        maximize: ascend instead.
        anneal_after: the step from which updates shrink by themselves, or None for never.
        rotate_positions: rotate a kernel's positions too. It helps a GAN whose discriminator has a
            gradient penalty, and harms one whose discriminator has none.
        basis_every: the steps between updates of the eigenbases.
        max_side: a longer dimension is not rotated.

    >>> x, y = torch.ones(3, requires_grad=True), torch.ones(3, requires_grad=True)
    >>> opt_x, opt_y = OptimisticSOAP([x], lr=0.1), OptimisticSOAP([y], lr=0.1, maximize=True)
    >>> for opt in [opt_x, opt_y] * 1000:
    ...     opt.zero_grad()
    ...     (x @ y).backward()
    ...     opt.step()
    >>> bool(x.norm() + y.norm() < 0.5)
    True

    SOAP is from Vyas et al. (2024), *SOAP: Improving and Stabilizing Shampoo using Adam*.
    """

    _factor_decay: ClassVar[float] = 0.9
    _factor_every: ClassVar[int] = 2
    _holds_unreached: ClassVar[bool] = True

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 4e-3,
        optimism: float = 1.0,
        memory: float = 0.9,
        *,
        betas: tuple[float, float] = (0.0, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        maximize: bool = False,
        anneal_after: int | None = 500,
        rotate_positions: bool = False,
        basis_every: int = 10,
        max_side: int = 512,
    ) -> None:
        settings = {
            "lr": lr,
            "optimism": optimism,
            "memory": memory,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "maximize": maximize,
            "anneal_after": anneal_after,
            "rotate_positions": rotate_positions,
            "basis_every": basis_every,
            "max_side": max_side,
        }
        _check_settings(settings)
        super().__init__(params, settings)  # type: ignore[arg-type]

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        try:
            _check_settings(group := self.param_groups[-1])
            for p in group["params"]:
                check_parameter(p)
                if p.layout != torch.strided:
                    raise TypeError("sparse parameters are not supported: only gradients may be")
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step against ``.grad``. A closure is called first, and its result is returned."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            kinds: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}
            for p in dict.fromkeys(group["params"]):  # a tied weight may be listed twice
                if p.grad is not None and p.numel():
                    kinds.setdefault((p.device, p.dtype), []).append(p)
            for (device, _), params in kinds.items():
                # Lightning steps inside its autocast region, which would round the rotations.
                kind = device.type if torch.amp.is_autocast_available(device.type) else "cpu"
                with torch.no_grad(), torch.autocast(kind, enabled=False):
                    self._step(params, group)
        return loss

    def _step(self, params: list[Tensor], group: Group) -> None:
        states = [self.state[p] for p in params]
        gradients = [_gradient(p, group["maximize"]) for p in params]
        for state, gradient in zip(states, gradients, strict=True):
            if not state:  # step 0 is Adam's first, since there are no bases yet
                state.update(step=-1, exp_avg_sq=gradient.new_zeros(gradient.shape), bases={})
                if gradient.dim() > 1 and self._holds_unreached:
                    state["reached"] = torch.zeros_like(state["exp_avg_sq"], dtype=torch.bool)
            state["step"] += 1
        updates = _soap(gradients, states, group)
        for state, gradient, update in zip(states, gradients, updates, strict=True):
            if "reached" in state:  # rotation leaks into entries that never had a gradient
                update.mul_(state["reached"].logical_or_(gradient))
        pairs = zip(params, states, strict=True)
        gains = [self._gain(p, state["step"], group) for p, state in pairs]
        if group["optimism"]:
            torch._foreach_mul_(updates, gains)
            averages, gains = _moments(states, "update_avg"), [1.0] * len(gains)
            pushed = torch._foreach_lerp(updates, averages, -group["optimism"])
            torch._foreach_lerp_(averages, updates, 1 - group["memory"])
            updates = list(pushed)
        lr = group["lr"]
        if group["weight_decay"]:
            torch._foreach_mul_(params, 1 - lr * group["weight_decay"])
        for p, update, gain in zip(params, updates, gains, strict=True):
            if p.dim() > 2:
                p = p.movedim(1, -1)
                update = update.view(p.shape)
            if isinstance(lr, Tensor):  # reading it would wait for its device
                p.sub_(update * lr.reshape(()).to(update.device), alpha=gain)
            else:
                p.sub_(update, alpha=lr * gain)
        for state, gradient in zip(states, gradients, strict=True):
            self._update_bases(state, gradient, group)

    def _gain(self, p: Tensor, step: int, group: Group) -> float:
        """Adam's correction for moments that start at zero, times the three rules."""
        first, second = (float(decay) ** max(step, 1) for decay in group["betas"])
        gain = math.sqrt(1 - second) / (1 - first)
        if p.dim() > 1:
            gain *= min(1, 64 / p.shape[1]) ** (0.5 if p.shape[1] <= group["max_side"] else 1)
        if p.dim() > 2:
            at_pixels = p.shape[1] <= 4 and not group["rotate_positions"]
            gain /= math.sqrt(math.prod(p.shape[2:])) * (4 if at_pixels else 1)
        if group["anneal_after"] is not None and step > group["anneal_after"]:
            gain *= math.sqrt(group["anneal_after"] / step)
        return gain

    def _linearised(self, p: Tensor, state: State, group: Group) -> tuple[float, Map, Map]:
        """For ``SecondOrderPerseus``: the newest gradient's weight in a step, and the rotations.

        The first rotation takes a tensor of ``p``'s shape to the entries of ``exp_avg_sq``, in
        their order. The second takes it back.
        """
        gain = self._gain(p, state["step"], group) * (1 + group["optimism"])

        def rotate(x: Tensor) -> Tensor:
            return kronecker.rotate(_arranged(x), state["bases"])

        def rotate_back(x: Tensor) -> Tensor:
            x = x.to(_working_dtype(p)).reshape(state["exp_avg_sq"].shape)
            x = kronecker.rotate(x, state["bases"], back=True) * state.get("reached", 1)
            return x.view(p.movedim(1, -1).shape).movedim(-1, 1) if p.dim() > 2 else x

        return gain * (1 - float(group["betas"][0])), rotate, rotate_back

    def _update_bases(self, state: State, gradient: Tensor, group: Group) -> None:
        step = state["step"]
        if step == 0:
            sides = dict(enumerate(gradient.shape)) if gradient.dim() > 1 else {}
            if len(sides) == 3 and not group["rotate_positions"]:
                del sides[1]
            sides = {dim: n for dim, n in sides.items() if 1 < n <= group["max_side"]}
            state["factors"] = {dim: gradient.new_zeros(n, n) for dim, n in sides.items()}
        if step % self._factor_every == 0:
            kronecker.accumulate(state["factors"], gradient, self._factor_decay)
        if step == 0:
            state["bases"] = {dim: kronecker.eigenbasis(x) for dim, x in state["factors"].items()}
            for name in state.keys() & {"exp_avg", "exp_avg_sq"}:  # they start with the bases
                state[name].zero_()
        elif step % group["basis_every"] == 0:
            state["exp_avg_sq"] = kronecker.refine(
                state["factors"], state["bases"], state["exp_avg_sq"]
            )

    def state_dict(self) -> dict[str, Any]:
        """As in ``torch.optim``, with a format version."""
        return {**super().state_dict(), "format_version": saving.FORMAT_VERSION}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        given: dict[Tensor, State] = {}

        def before(_: Any, saved: dict[str, Any]) -> None:
            # torch's distributed checkpoints keep only the state and the groups.
            saving.check_version(saved.get("format_version", saving.FORMAT_VERSION))
            if any("basis_every" not in group for group in saved["param_groups"]):
                raise ValueError(
                    "the state dict is not OptimisticSOAP's, and another optimiser's moments do "
                    "not carry over: load the model's weights alone"
                )
            sizes = [[len(x["params"]) for x in g] for g in (saved["param_groups"], groups)]
            if sizes[0] == sizes[1]:  # or else torch says that they differ
                by_parameter = saving.by_parameter(saved, groups).items()
                given.update({p: _restored(state, p) for p, state in by_parameter if state})

        groups = self.param_groups
        # torch rounds the state to its parameter's dtype, so ours replaces what it loaded.
        with (
            self.register_load_state_dict_pre_hook(before),
            self.register_load_state_dict_post_hook(lambda _: self.state.update(given), True),
        ):
            super().load_state_dict(state_dict)


def _soap(gradients: list[Tensor], states: list[State], group: Group) -> list[Tensor]:
    """Adam's update in each parameter's bases, without its bias correction."""

    def rotate(tensors: Any, back: bool = False) -> list[Tensor]:
        pairs = zip(tensors, states, strict=True)
        return [kronecker.rotate(x, state["bases"], back=back) for x, state in pairs]

    first, second = map(float, group["betas"])
    rotated, squares = rotate(gradients), _moments(states, "exp_avg_sq")
    torch._foreach_mul_(squares, second)
    torch._foreach_addcmul_(squares, rotated, rotated, 1 - second)
    if first:
        momenta = _moments(states, "exp_avg")
        torch._foreach_lerp_(momenta, gradients, 1 - first)
        rotated = rotate(momenta)
    roots = torch._foreach_sqrt(squares)
    torch._foreach_add_(roots, group["eps"])
    rotated = list(torch._foreach_div(rotated, roots))
    del roots
    return rotate(rotated, back=True)


def _moments(states: list[State], name: str) -> list[Tensor]:
    """A moving average takes no memory until a setting asks for it."""
    for state in states:
        if name not in state:
            state[name] = torch.zeros_like(state["exp_avg_sq"])
    return [state[name] for state in states]


def _gradient(p: Tensor, maximize: bool) -> Tensor:
    assert p.grad is not None
    gradient = _arranged(p.grad if p.grad.layout == torch.strided else p.grad.to_dense())
    return -gradient if maximize else gradient


def _arranged(x: Tensor) -> Tensor:
    """In float32 or better. A kernel's dimensions are outputs, positions and inputs."""
    if x.dim() > 2:  # inputs come last, so that a channels_last kernel needs no copy
        x = x.movedim(1, -1).flatten(1, -2)
    return x.to(_working_dtype(x))


def _working_dtype(p: Tensor) -> torch.dtype:
    return torch.float64 if p.dtype == torch.float64 else torch.float32


def _restored(state: State, p: Tensor) -> State:
    """A copy of a saved state, on its parameter's device."""
    shape = (p.shape[0], math.prod(p.shape[2:]), p.shape[1]) if p.dim() > 2 else p.shape
    if state["exp_avg_sq"].shape != shape:
        raise ValueError(
            "the state dict is for parameters of other shapes: "
            "build the optimiser on the same model before loading"
        )

    def moved(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: moved(each) for key, each in value.items()}
        if not isinstance(value, Tensor):
            return value
        dtype = _working_dtype(p) if value.is_floating_point() else value.dtype
        return value.to(p.device, dtype, copy=True)

    return moved(state)


def _check_settings(group: Group) -> None:
    for name in ("lr", "optimism", "weight_decay"):
        check_number(name, group[name])
    check_number("eps", group["eps"], positive=True)
    betas = group["betas"]
    if not isinstance(betas, tuple | list) or len(betas) != 2:
        raise ValueError(f"betas is {betas!r}: give two numbers from 0 to below 1")
    for name, decay in (
        ("memory", group["memory"]),
        ("betas[0]", betas[0]),
        ("betas[1]", betas[1]),
    ):
        check_number(name, decay, at_most=1)
        if decay == 1:
            raise ValueError(f"{name} is 1, so its average would never move: give less")
    check_count("basis_every", group["basis_every"])
    check_count("max_side", group["max_side"], least=0)
    for name in ("maximize", "rotate_positions"):
        check_choice(name, group[name], (False, True))
    if group["anneal_after"] is not None:
        check_count("anneal_after", group["anneal_after"])
