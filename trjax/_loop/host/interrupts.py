"""What passes between a running solve and the Python call that waits for it: Ctrl-C, and errors.

A program finds its caller by a ticket. One that runs after its call has returned, as under `jit`,
has none, and so leaves both to JAX.
"""

import contextlib
import itertools
import signal
import socket
import threading
from collections.abc import Iterator
from typing import Any


class Caller:
    def __init__(self) -> None:
        self.is_solving = self._is_pressed = False
        self.error: Exception | None = None
        """What a callback has raised. From within the program it would come as one of XLA's."""
        self._wakeups: socket.socket | None = None

    def wants_end(self) -> bool:
        with contextlib.suppress(OSError):
            while self._wakeups and (numbers := self._wakeups.recv(4096)):
                self._is_pressed |= self.is_solving and signal.SIGINT in numbers
        return self._is_pressed or self.error is not None

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Take the first Ctrl-C of the solve as a request to end it, and pass on any other."""
        previous, is_taken = signal.getsignal(signal.SIGINT), False
        if threading.current_thread() is not threading.main_thread() or not callable(previous):
            yield
            return

        def handle(number: int, frame: Any) -> None:
            nonlocal is_taken
            # The handler may get its turn only once the solve has ended.
            if is_taken or not (self.is_solving or self._is_pressed):
                previous(number, frame)
            else:
                self._is_pressed = is_taken = True

        with contextlib.ExitStack() as undo:
            undo.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, handle))
            # No handler runs while the main thread waits for XLA, but Python writes here at once.
            self._wakeups, writer = map(undo.enter_context, socket.socketpair())
            self._wakeups.setblocking(False)
            writer.setblocking(False)
            other = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
            if other == -1:
                undo.callback(signal.set_wakeup_fd, -1)
            else:  # An event loop needs its own.
                signal.set_wakeup_fd(other)
            yield


CALLERS: dict[int, Caller] = {}
_TICKETS = itertools.count()


@contextlib.contextmanager
def waiting() -> Iterator[int]:
    """The ticket for a program that starts and ends within this."""
    ticket = next(_TICKETS) % 2**31
    caller = CALLERS[ticket] = Caller()
    try:
        with caller.listening():
            yield ticket
    finally:
        del CALLERS[ticket]
    if caller.error is not None:
        raise caller.error
