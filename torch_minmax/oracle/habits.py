"""What an optimiser has learnt about its user's loop. It is not saved, and is learnt again."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Habits:
    shared: set[Any] = field(default_factory=set)  # generators from which other threads draw
    repeatable: set[Any] = field(default_factory=set)  # the code of closures that were seen to be
    given: set[int] = field(default_factory=set)  # the ids of all parameters that it has held
