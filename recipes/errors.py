"""Bad input ends the command with one line. Any other exception keeps its traceback."""

import contextlib
from collections.abc import Iterator


class InputError(ValueError):
    """A config, a flag or a file is wrong, and the message says how to put it right."""


class Interrupted(KeyboardInterrupt):
    """Its arguments are the signal's number, and the step that was saved."""


@contextlib.contextmanager
def checking_input() -> Iterator[None]:
    """Around code that only reads and checks what the user gave."""
    try:
        yield
    except (ValueError, OSError) as error:
        raise InputError(str(error)) from error
