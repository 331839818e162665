"""A child process for code that cannot be interrupted or that may end its process."""

import multiprocessing
import os
import signal
import traceback
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, Self, TypeVar

T = TypeVar("T")


class WorkerDiedError(Exception):
    """The process ended during a call."""


class RemoteError(Exception):
    """The called function raised. The message is its traceback."""


class Worker:
    """Calls module-level functions in one long-lived process, replaced only when it is lost.

    Processes are forked from a server that has imported `preload`, which makes a restart cheap.
    Those modules must not start threads on import (so must not compute with JAX), and all workers
    share the server that the first one starts.
    """

    def __init__(self, preload: Sequence[str] = ()) -> None:
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload(list(preload))
        self._child: tuple[BaseProcess, Connection] | None = None

    def call(self, function: Callable[..., T], *args: Any, timeout: float | None = None) -> T:
        """Return `function(*args)`, or kill the process and raise `TimeoutError` if it is late."""
        connection = self._connect()
        try:
            connection.send((function, args))
            reply = connection.recv() if connection.poll(timeout) else None
        except (EOFError, ConnectionError):
            self.kill()
            raise WorkerDiedError("the worker process ended") from None
        if reply is None:
            self.kill()
            raise TimeoutError(f"no answer in {timeout:g} s")
        result, error = reply
        if error is not None:
            raise RemoteError(error)
        return result

    def kill(self) -> None:
        if self._child is not None:
            process, connection = self._child
            process.kill()
            process.join()
            connection.close()
            self._child = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def _connect(self) -> Connection:
        if self._child is None:
            ours, theirs = self._context.Pipe()
            process = self._context.Process(target=_serve, args=(theirs,), daemon=True)
            process.start()
            # While this copy is open, the child's death would not read as the end of the pipe.
            theirs.close()
            self._child = process, ours
        return self._child[1]


def _serve(connection: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides when to stop.
    os.dup2(2, 1)  # Compiled libraries print, and standard output is for the report.
    while True:
        try:
            function, args = connection.recv()
        except EOFError:
            return
        try:
            connection.send((function(*args), None))
        except Exception:  # noqa: BLE001 (the parent raises it again)
            connection.send((None, traceback.format_exc()))
