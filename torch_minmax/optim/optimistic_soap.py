"""SOAP with optimism: an ordinary optimiser for one player, to put in the place of each Adam."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..errors import check_choice, check_count, check_number
from ..groups import Group, Params, check_parameter
from ..numerics import axes, kronecker
from ..oracle.ranks import Team, copy_from_first_rank
from .core.soap_state import SoapState, State, axes_of, check_rotated, working_dtype


class OptimisticSOAP(SoapState):
    """``z ← z − lr (u + optimism (u − m))``, and then ``m ← memory · m + (1 − memory) u``.

    ``u`` is SOAP's update: Adam's, taken in the eigenbases of a layer's outputs and of its inputs.
    A vector is not rotated. Pushing away from ``m``, the average of the
    earlier updates, damps the cycles of a game. Three rules scale ``u``, so that one rate serves:

    - A layer with ``n`` > 64 inputs takes ``√(64 / n)`` of the rate, or
      ``64 / n`` if they are too many to rotate.
    - A kernel with ``k`` positions takes ``1 / √k`` of that. Without ``rotate_positions``, that is
      then divided by 4 if ``n`` ≤ 4, as at an image's colours.
    - At step ``t`` > ``anneal_after``, a parameter takes ``√(anneal_after / t)`` of that.

    The defaults assume that the players take turns, each stepping from a gradient taken after the
    other's step. In a loop that updates both at once, make them take turns, or use this as the
    base of ``ExtraGradient``.

    An entry whose gradient has always been zero, as in an embedding's padding row, stays put.

    **Shapes.** A weight is read as torch's layers have it: outputs, inputs, and then a kernel's
    positions. The exceptions are shapes that few convolutions have:

    - ``(1, 1, d)`` is a vector and ``(1, n, d)`` or ``(1, n, n, d)`` a matrix, if ``d`` ≥ 32.
    - ``(e, m, n)`` is a stack of matrices, if ``m`` and ``n`` are at least 32 and above ``e``.
    - ``(1, m, n, k, k)`` is a kernel, if ``n`` is at least 8 and above ``k``.

    Where that is wrong, give the weight a group with a ``"layout"`` before its first step. It has
    a letter for each dimension: ``o`` for outputs, ``i`` for inputs, ``k`` for positions, and
    ``s`` for a stack, whose members share their bases and are never mixed. So a transposed
    convolution is ``"iokk"``, a depthwise one ``"sskk"``, and a short token ``"sso"``. The group's
    vectors ignore it. A state from a release without layouts goes on as that release read it.

    Args:
        params: one player's parameters, or groups of them. A group may set any argument below
            but the last.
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
        process_group: ranks that hold the same weights and gradients, as under
            ``DistributedDataParallel``. Rotation magnifies rounding, so ranks with different
            processors or libraries drift apart. Given a group, each step broadcasts the rotated
            weights from its first rank, and their state when the bases change. Without one,
            nothing is sent. A distributed min-max optimiser does this for its base by itself.

    >>> x, y = torch.ones(3, requires_grad=True), torch.ones(3, requires_grad=True)
    >>> opt_x, opt_y = OptimisticSOAP([x], lr=0.1), OptimisticSOAP([y], lr=0.1, maximize=True)
    >>> for opt in [opt_x, opt_y] * 1000:
    ...     opt.zero_grad()
    ...     (x @ y).backward()
    ...     opt.step()
    >>> bool(x.norm() + y.norm() < 0.5)
    True

    SOAP is from Vyas et al. (2024), *SOAP: Improving and Stabilizing Shampoo using Adam*. The
    optimism against a moving average is from Ramirez et al. (2023), *Omega: Optimistic EMA
    Gradients*, where it acts on the gradient and ``m`` starts at the first one. It is also the νPI
    controller of Sohrabi et al. (2024), *On PI Controllers for Updating Lagrange Multipliers in
    Constrained Optimization*, with ``ν = memory``, ``κᵢ = 1`` and ``κₚ = optimism / (1 − ν)``.
    """

    _factor_decay: ClassVar[float] = 0.9
    _factor_every: ClassVar[int] = 2
    _team = Team()  # for pickles that have none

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
        process_group: Any = None,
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
        if process_group is not None and not isinstance(process_group, dist.ProcessGroup):
            raise TypeError(
                f"process_group is {process_group!r}: give a group that this rank is in, "
                "such as torch.distributed.group.WORLD"
            )
        self._team = Team(process_group)
        super().__init__(params, settings)  # type: ignore[arg-type]

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        try:
            _check_settings(group := self.param_groups[-1])
            for p in group["params"]:
                check_parameter(p)
                if p.layout != torch.strided:
                    raise TypeError("sparse parameters are not supported: only gradients may be")
                if not is_lazy(p):
                    axes_of(p, group, None)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step against ``.grad``. A closure is called first, and its result is returned."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for p in group["params"]:  # they may have been sharded since the last step
                check_parameter(p)
                check_rotated(p, group, self.state.get(p))
        stepped = []
        for group in self.param_groups:
            kinds: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}
            for p in dict.fromkeys(group["params"]):  # a tied weight may be listed twice
                if p.grad is not None and p.numel():
                    kinds.setdefault((p.device, p.dtype), []).append(p)
                    stepped.append((p, group))
            for (device, _), params in kinds.items():
                # Lightning steps inside its autocast region, which would round the rotations.
                kind = device.type if torch.amp.is_autocast_available(device.type) else "cpu"
                with torch.no_grad(), torch.autocast(kind, enabled=False):
                    self._step(params, group)
        if self._team.group is not None:
            tensors = [x for p, g in stepped for x in self._rank_dependent(p, self.state[p], g)]
            copy_from_first_rank(tensors, self._team.group)
        return loss

    def _step(self, params: list[Tensor], group: Group) -> None:
        states = [self.state[p] for p in params]
        layouts = [axes_of(p, group, state) for p, state in zip(params, states, strict=True)]
        gradients = [_gradient(p, x, group) for p, x in zip(params, layouts, strict=True)]
        for p, state in zip(params, states, strict=True):
            if not state:  # step 0 is Adam's first, since there are no bases yet
                state.update(self._new_state(p, group))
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
        if isinstance(lr, Tensor):  # reading it would wait for its device
            lr = lr.reshape(()).to(params[0].device)
        if group["weight_decay"]:
            torch._foreach_mul_(params, 1 - lr * group["weight_decay"])
        for p, layout, update, gain in zip(params, layouts, updates, gains, strict=True):
            p = layout.sort(p)
            if update.shape != p.shape:
                update = update.view(p.shape)
            if isinstance(lr, Tensor):
                p.sub_(update * lr, alpha=gain)
            else:
                p.sub_(update, alpha=lr * gain)
        for state, gradient in zip(states, gradients, strict=True):
            self._update_bases(state, gradient, group)

    def _gain(self, p: Tensor, step: int, group: Group) -> float:
        """Adam's correction for moments that start at zero, times the three rules."""
        first, second = (float(decay) ** max(step, 1) for decay in group["betas"])
        gain = math.sqrt(1 - second) / (1 - first)
        sizes = axes_of(p, group, self.state.get(p)).sizes
        if "i" in sizes:
            gain *= min(1, 64 / sizes["i"]) ** (0.5 if sizes["i"] <= group["max_side"] else 1)
        if "k" in sizes:
            at_pixels = "i" in sizes and sizes["i"] <= 4 and not group["rotate_positions"]
            gain /= math.sqrt(sizes["k"]) * (4 if at_pixels else 1)
        if group["anneal_after"] is not None and step > group["anneal_after"]:
            gain *= math.sqrt(group["anneal_after"] / step)
        return gain

    def _update_bases(self, state: State, gradient: Tensor, group: Group) -> None:
        step = state["step"]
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

    def _rank_dependent(self, p: Tensor, state: State, group: Group) -> list[Tensor]:
        """What the last step of ``p`` may have left unlike on ranks that round differently."""
        if not state.get("bases"):
            return []
        if state["step"] % group["basis_every"]:
            return [p]
        moments = [state[name] for name in ("exp_avg_sq", "update_avg") if name in state]
        return [p, *moments, *state["bases"].values(), *state["factors"].values()]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_team": self._team}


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


def _gradient(p: Tensor, layout: axes.Axes, group: Group) -> Tensor:
    assert p.grad is not None
    gradient = layout.arrange(p.grad if p.grad.layout == torch.strided else p.grad.to_dense())
    gradient = gradient.to(working_dtype(gradient))
    return -gradient if group["maximize"] else gradient


def _check_settings(group: Group) -> None:
    for name in ("lr", "optimism", "weight_decay"):
        check_number(name, group[name])
    check_number("eps", group["eps"], positive=True)
    betas = group["betas"]
    if not isinstance(betas, tuple | list) or len(betas) != 2:
        raise ValueError(f"betas is {betas!r}: give two numbers from 0 to below 1")
    decays = {"memory": group["memory"], "betas[0]": betas[0], "betas[1]": betas[1]}
    for name, decay in decays.items():
        check_number(name, decay, at_most=1)
        if decay == 1:
            raise ValueError(f"{name} is 1, so its average would never move: give less")
    axes.check_layout(group.get("layout"))
    check_count("basis_every", group["basis_every"])
    check_count("max_side", group["max_side"], least=0)
    for name in ("maximize", "rotate_positions"):
        check_choice(name, group[name], (False, True))
    if group["anneal_after"] is not None:
        check_count("anneal_after", group["anneal_after"])
