"""Answer Ctrl-C promptly. Python acts on a signal only between its own steps, and a compiled loop is one step."""

from __future__ import annotations

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

_GRACE = 1.0  # seconds for the program to end in its own way
_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_clean_ups: list[Callable[[], None]] = []
_must_finish = threading.RLock()


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@cache
def end_soon_after_a_signal() -> None:
    """For the command line, whose process is popopt's own."""
    if _is_main_thread():
        listening, told = socket.socketpair()
        told.setblocking(False)
        signal.set_wakeup_fd(told.fileno(), warn_on_full_buffer=False)
        threading.Thread(target=_watch, args=(listening, told), daemon=True).start()


def _watch(listening: socket.socket, _kept_open: socket.socket) -> None:
    while (number := listening.recv(1)[0]) not in _SIGNALS:
        pass
    time.sleep(_GRACE)
    with _must_finish:
        for clean_up in _clean_ups[::-1]:
            with suppress(Exception):
                clean_up()
        print("\nInterrupted.", file=sys.stderr, flush=True)
        os._exit(128 + number)


@contextmanager
def if_cut_short(clean_up: Callable[[], None]) -> Iterator[None]:
    """What must still be done if the process is ended inside the block."""
    _clean_ups.append(clean_up)
    try:
        yield
    finally:
        _clean_ups.remove(clean_up)


@contextmanager
def uninterrupted() -> Iterator[None]:
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in _SIGNALS if _is_main_thread()}
    try:
        with _must_finish:
            yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
