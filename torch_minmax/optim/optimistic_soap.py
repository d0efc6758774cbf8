"""SOAP with optimism: an ordinary optimiser for one player, to put in the place of each Adam."""

import math
from collections.abc import Callable, Container, Mapping
from operator import itemgetter
from typing import Any, ClassVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..errors import check_choice, check_count, check_number, refuse_capture
from ..groups import Group, Params, check_parameter
from ..numerics import axes
from ..numerics.segments import scale_
from ..oracle.ranks import Team, copy_from_first_rank
from .soap import rule
from .soap.plan import Member, Plan
from .soap.state import SoapState, axes_of, working_dtype

# Groups that agree in these can share a plan.
_SHARED = itemgetter("eps", "optimism", "memory", "maximize", "anneal_after", "basis_every")
_BASIS_EVERY = 10  # at first, if ``basis_every`` is None
_SETTLED = (100, 400)  # the steps after which the bases are then updated half as often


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

    **No step moves an entry by more than 10 times** ``lr``, apart from weight decay. An entry whose
    gradient has always been zero, as in an embedding's padding row, stays put.

    **Shapes.** A weight is read as torch's layers have it: outputs, inputs, and then a kernel's
    positions. The exceptions are shapes that few convolutions have:

    - ``(1, 1, d)`` is a vector and ``(1, n, d)`` or ``(1, n, n, d)`` a matrix, if ``d`` ≥ 32.
    - ``(e, m, n)`` is a stack of matrices, if ``m`` and ``n`` are at least 32 and above ``e``.
    - ``(1, m, n, k, k)`` is a kernel, if ``n`` is at least 8 and above ``k``.

    Where that is wrong, give the weight a group with a ``"layout"`` before its first step. It has
    a letter for each dimension: ``o`` for outputs, ``i`` for inputs, ``k`` for positions, and
    ``s`` for a stack, whose members share their bases and are never mixed. So a transposed
    convolution is ``"iokk"``, a depthwise one ``"sskk"``, and a short token ``"sso"``. The group's
    vectors ignore it.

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
        basis_every: the steps between updates of the eigenbases. With None that is 10, then 20
            after step 100, and 40 after step 400.
        max_side: a longer dimension is not rotated.
        process_group: ranks that hold the same weights and gradients, as under
            ``DistributedDataParallel``. Ranks with different processors or libraries round
            differently, and slowly drift apart. Given a group, each step broadcasts the weights
            from its first rank, and their state when the bases change. Without one, nothing is
            sent. A distributed min-max optimiser does this for its base by itself.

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
        basis_every: int | None = None,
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
        self._team, self._plans = Team(process_group), {}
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
                    axes_of(p, group, {})
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step against ``.grad``. A closure is called first, and its result is returned."""
        refuse_capture(self)
        with torch.enable_grad():
            loss = None if closure is None else closure()
        gradients = {}
        for group in self.param_groups:
            for p in group["params"]:
                check_parameter(p)  # it may have been sharded since the last step
                if (gradient := p.grad) is not None:
                    gradients[p] = gradient.to_dense()
        with torch.no_grad(), torch._C._DisableAutocast():  # Lightning steps inside its autocast
            updates = self._updates(gradients)
            for group in self.param_groups:
                _apply(updates, group)
        if self._team.group is not None:
            copy_from_first_rank([*gradients, *self._renewed(gradients)], self._team.group)
        return loss

    # What follows is also how a min-max optimiser uses this class as its base.

    def _updates(
        self, gradients: Mapping[Tensor, Tensor], keep: rule.Keep = lambda _: None
    ) -> dict[Tensor, Tensor]:
        """Advance the state, and return what each parameter should lose at a rate of 1.

        It leaves out weight decay, and changes neither the weights nor the gradients. ``keep`` is
        given each buffer of the state before that changes.
        """
        updates: dict[Tensor, Tensor] = {}
        for plan, members in self._plans_of(gradients):
            group, step = members[0].group, members[0].state["step"] + 1
            for member in members:
                member.state["step"] = step
            gain = self._gain(step, group)
            gains = [gain * self._share(x.axes, x.group) for x in members]
            own = [gradients[p] for p in plan.params]
            pieces = rule.advance(plan, own, group, gains, self._due(step, group), keep)
            updates.update(zip(plan.params, pieces, strict=True))
        return updates

    def _plans_of(self, params: Container[Tensor]) -> list[tuple[Plan, list[Member]]]:
        """Parameters share a plan if they have the same settings, and have taken as many steps."""
        alike: dict[Any, list[Member]] = {}
        for group in self.param_groups:
            settings = *_SHARED(group), *map(float, group["betas"])
            for p in dict.fromkeys(group["params"]):  # a tied weight may be listed twice
                if p in params and p.numel():
                    state = self.state[p]
                    kind = settings, p.device, working_dtype(p), state.get("step", -1)
                    member = Member(p, group, state, axes_of(p, group, state))
                    alike.setdefault(kind, []).append(member)
        return [self._plan(members) for members in alike.values()]

    def _renewed(self, params: Container[Tensor]) -> list[Tensor]:
        """The state of those among them whose bases the last step updated."""
        found = []
        for plan, (first, *_) in self._plans_of(params):
            due = self._due(first.state["step"], first.group)
            if plan.stacks and (due.step == 0 or due.refine):
                found += [x for x in plan.moments.values() if x.is_floating_point()]
                found += [x for stack in plan.stacks for x in (*stack.bases, *stack.factors)]
        return found

    def _gain(self, step: float, group: Group) -> float:
        """Adam's correction for moments that start at zero, times the annealing."""
        late = group["anneal_after"] is not None and step > group["anneal_after"]
        return rule.correction(step, group) * (
            math.sqrt(group["anneal_after"] / step) if late else 1
        )

    def _share(self, layout: axes.Axes, group: Group) -> float:
        """A layer's share of the rate."""
        inputs, share = layout.sizes.get("i", 1), 1.0
        if inputs > 64:
            share = math.sqrt(64 / inputs) if inputs <= group["max_side"] else 64 / inputs
        if "k" in layout.sizes:
            at_pixels = "i" in layout.sizes and inputs <= 4 and not group["rotate_positions"]
            share /= math.sqrt(layout.sizes["k"]) * (4 if at_pixels else 1)
        return share

    def _due(self, step: float, group: Group) -> rule.Due:
        slower = 1 if group["basis_every"] else 2 ** sum(step > x for x in _SETTLED)
        learns = step % (slower * self._factor_every) == 0
        refines = step > 0 and step % (group["basis_every"] or slower * _BASIS_EVERY) == 0
        return rule.Due(step, self._factor_decay if learns else None, refines)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_team": self._team}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._team = Team.of(getattr(self, "_team", ()))


def _apply(updates: Mapping[Tensor, Tensor], group: Group) -> None:
    params = [p for p in dict.fromkeys(group["params"]) if p in updates]
    if not params:
        return
    pieces = [updates[p] for p in params]
    if group["weight_decay"]:
        torch._foreach_add_(pieces, params, alpha=group["weight_decay"])
    if isinstance(lr := group["lr"], Tensor):  # reading it would wait for its device
        scale_(pieces, [lr] * len(pieces))
        torch._foreach_sub_(params, pieces)
    else:
        torch._foreach_sub_(params, pieces, alpha=lr)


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
    check_count("max_side", group["max_side"], least=0)
    for name in ("maximize", "rotate_positions"):
        check_choice(name, group[name], (False, True))
    for name in ("anneal_after", "basis_every"):
        if group[name] is not None:
            check_count(name, group[name])
