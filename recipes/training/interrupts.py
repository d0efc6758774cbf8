"""Ctrl-C and SIGTERM, put off until a step is over."""

import contextlib
import signal
import threading
from collections.abc import Iterator

from .ranks import world_size


@contextlib.contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """The numbers of the signals that have come. A second one of a kind acts at once."""
    received: list[int] = []
    # Only the main thread can take signals. An ignored one stays so, as under nohup.
    before = {
        number: signal.getsignal(number)
        for number in (signal.SIGINT, signal.SIGTERM)
        if threading.current_thread() is threading.main_thread()
        and signal.getsignal(number) not in (signal.SIG_IGN, None)
    }

    def note(number: int, _: object) -> None:
        received.append(number)
        if world_size() == 1:  # torchrun passes on the signal that its ranks have already had
            signal.signal(number, before[signal.Signals(number)])

    try:
        for number in before:
            signal.signal(number, note)
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
