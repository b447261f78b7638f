"""Ctrl-C that is safe during compiled code.

To hand arrays and named tuples back, numba calls a little Python, and does not expect that to raise. An
interrupt at just that moment would crash the interpreter, and a notebook with it, so it is put off briefly.
"""

from __future__ import annotations

import _thread
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def interruptible() -> Iterator[None]:
    usual = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return

    def handler(number: int, frame: FrameType | None) -> None:
        if _is_returning(frame):
            threading.Timer(1e-3, _thread.interrupt_main).start()
        else:
            usual(number, frame)

    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


def _is_returning(frame: FrameType | None) -> bool:
    while frame:
        if frame.f_code.co_name == "_numba_unpickle" or frame.f_globals.get("__name__", "").startswith("namedtuple_"):
            return True
        frame = frame.f_back
    return False
