"""A game given as a function of its variables, as ``solve`` takes it, in place of a closure."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from ..groups import FIELD_KEY, Group
from ..oracle import diagnose, double_backward
from ..oracle.decompositions import make_exact
from ..oracle.derivatives import Derivatives, Field
from ..oracle.graph import nodes_between
from ..oracle.layout import Layout


def groups_of(variables: Sequence[Tensor], is_field: bool) -> list[Group]:
    """A field has no players: all its variables are the first's."""
    if is_field:
        return [{"params": [x], "player": 0, FIELD_KEY: True} for x in variables]
    return [{"params": [x], "player": i} for i, x in enumerate(variables)]


@torch.enable_grad()
def differentiate(
    function: Callable[..., Any], variables: Sequence[Tensor], *, graph: bool
) -> Derivatives:
    """``function`` returns a ``Field``, or what a closure would. The variables need gradients."""
    with double_backward.ClosureMode(graph):
        returned = function(*variables)
    groups = groups_of(variables, isinstance(returned, Field))
    layout = Layout(groups)
    if not isinstance(returned, Field):
        returned = diagnose.as_losses(returned, len(variables))
        if diagnose.resting(returned):
            raise ValueError("a loss is None: give solve a loss for every player")
        diagnose.inspect_losses(returned, groups, layout, graph)
    if graph:
        # A network that computed the function's other tensors is not differentiated twice.
        nodes = nodes_between(returned, [get_gradient_edge(x).node for x in variables])
        (make_exact if isinstance(returned, Field) else double_backward.prepare)(nodes)
    return Derivatives(returned, layout, graph=graph)
