"""Walking an autograd graph."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor

Node = Any


def nodes_of(outputs: Iterable[Tensor | None]) -> set[Node]:
    return nodes_below(x.grad_fn for x in outputs if x is not None)


def nodes_below(starts: Iterable[Node]) -> set[Node]:
    seen = {node for node in starts if node is not None}
    waiting = list(seen)
    while waiting:
        for child, _ in waiting.pop().next_functions:
            if child is not None and child not in seen:
                seen.add(child)
                waiting.append(child)
    return seen


def leaves(nodes: Iterable[Node]) -> set[int]:
    """The ids of the leaf tensors among these nodes."""
    return {id(node.variable) for node in nodes if type(node).__name__ == "AccumulateGrad"}


def nodes_between(outputs: Iterable[Tensor], inputs: Iterable[Node]) -> set[Node]:
    """The nodes that run when the outputs are differentiated with respect to the inputs."""
    parents: dict[Node, list[Node]] = {}
    for node in nodes_of(outputs):
        for child, _ in node.next_functions:
            parents.setdefault(child, []).append(node)
    waiting, seen = list(inputs), set[Node]()
    while waiting:
        new = set(parents.get(waiting.pop(), ())) - seen
        seen |= new
        waiting += new
    return seen
