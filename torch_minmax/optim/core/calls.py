"""Messages for what a user of ``torch.optim`` types first. Python's own would not show the fix."""

import inspect
from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn

_RATE_LIKE = 0.1  # a number below this is more often a rate than any other second argument


def check_call(kind: Any, arguments: tuple[Any, ...], keywords: Iterable[str]) -> None:
    name, second = kind.__name__, arguments[1] if len(arguments) > 1 else None
    is_network = isinstance(second, nn.Module | Iterable) and not isinstance(second, Tensor | str)
    if is_network:
        raise TypeError(f"{name} takes all networks in one argument: {name}(players(G, D), ...)")
    signatures = [inspect.signature(each.__init__).parameters for each in kind.__mro__]
    if unknown := set(keywords).difference(*signatures):
        raise TypeError(
            f"{name} has no argument {min(unknown)!r}: a base's settings go in "
            "base=functools.partial(...), and a constraint in a parameter group"
        )
    meant = [*signatures[0]][2]
    if meant in ("lipschitz", "gamma") and isinstance(second, float) and 0 < second < _RATE_LIKE:
        raise TypeError(
            f"the second argument of {name} is {meant}, and not the rate: write "
            f"{meant}={second:g} if you mean that, and otherwise see help({name})"
        )
