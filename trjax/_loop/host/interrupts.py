"""Ctrl-C as a request to end a solve, in place of an exception that would lose it.

Python runs a signal's handler in the main thread, which may be waiting for XLA while the callbacks
run in another. So they watch the wake-up socket too, which the interpreter writes to at once.
"""

import atexit
import contextlib
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple


class _Handler(NamedTuple):
    """Each keeps its own predecessor, so a later handler that calls this one closes no circle."""

    previous: Callable[[int, Any], Any]

    def __call__(self, number: int, frame: Any) -> None:
        if not INTERRUPTS.claim():
            self.previous(number, frame)


class _Interrupts:
    is_solving = False
    error: BaseException | None = None
    """What a callback has raised, until the caller can raise it again."""

    def __init__(self) -> None:
        self._is_pressed = self._is_handled = self._has_caller = self._stays = False
        self._sockets: tuple[socket.socket, ...] = ()

    @contextlib.contextmanager
    def around_call(self) -> Iterator[None]:
        """Outside `jit` the program runs within this. Under it, `begin` and `end` must do."""
        if self._has_caller or not _is_main_thread():
            yield
            return
        self._has_caller = True
        self._listen()
        try:
            yield
        except BaseException:
            self.end()
            raise
        finally:
            self._has_caller, error, self.error = False, self.error, None
            self._leave()
        if error is not None:
            raise error

    def stay(self) -> None:
        """Keep listening, for a program that runs after the call that traced it.

        XLA starts a program in its own threads if an input is not ready, and only the main thread
        may set a handler.
        """
        self._stays = True

    def release(self) -> None:
        self._stays = False
        self._restore()

    def begin(self) -> None:
        self.is_pressed()
        self._is_pressed = self._is_handled = False
        self.is_solving = True
        self._listen()

    def end(self) -> None:
        self.is_pressed()
        self.is_solving = False
        self._leave()

    def defer(self, error: Exception) -> None:
        """Within a program, an exception would reach the user as one of XLA's."""
        if not self._has_caller:
            self.end()
            raise error
        self.error = self.error or error

    def is_pressed(self) -> bool:
        with contextlib.suppress(OSError):
            for reader in self._sockets[:1]:
                while numbers := reader.recv(4096):
                    if signal.SIGINT in numbers and self.is_solving:
                        self._is_pressed = True
        return self._is_pressed

    def claim(self) -> bool:
        """The first Ctrl-C of a solve is ours, even if its handler runs only after the solve."""
        is_ours = (self.is_solving or self._is_pressed) and not self._is_handled
        self._is_pressed = self._is_handled = True
        if not self.is_solving:
            self._restore()
        return is_ours

    def _listen(self) -> None:
        current = signal.getsignal(signal.SIGINT)
        if not _is_main_thread() or not callable(current):
            return
        if not isinstance(current, _Handler):
            signal.signal(signal.SIGINT, _Handler(current))
        if not self._sockets:
            self._sockets = socket.socketpair()
            for end in self._sockets:
                end.setblocking(False)
        ours = self._sockets[1].fileno()
        other = signal.set_wakeup_fd(ours, warn_on_full_buffer=False)
        if other not in (-1, ours):  # An event loop needs its own.
            self._close(other)

    def _leave(self) -> None:
        is_owed = self._is_pressed and not self._is_handled
        if _is_main_thread() and not (self._has_caller or is_owed):
            self._restore()

    def _restore(self) -> None:
        if self._stays:
            return
        current = signal.getsignal(signal.SIGINT)
        if isinstance(current, _Handler):
            signal.signal(signal.SIGINT, current.previous)
        if self._sockets:
            other = signal.set_wakeup_fd(-1)
            self._close(-1 if other == self._sockets[1].fileno() else other)

    def _close(self, descriptor: int) -> None:
        signal.set_wakeup_fd(descriptor)
        sockets, self._sockets = self._sockets, ()
        for end in sockets:
            end.close()


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


INTERRUPTS = _Interrupts()
atexit.register(INTERRUPTS.release)
