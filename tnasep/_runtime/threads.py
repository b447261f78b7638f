"""BLAS's threads during a solve."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg.cython_blas  # noqa: F401  (loads the library before its threads are limited)
from threadpoolctl import ThreadpoolController


class _Limit:
    """BLAS has one setting for the process. Of overlapping solves, the first lowers it and the last restores it."""

    lock = threading.Lock()
    holders = 0
    limiter: Any = None


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Blocks are too small for threaded BLAS; independent solves share the cores instead."""
    with _Limit.lock:
        if not _Limit.holders:
            _Limit.limiter = _controller().limit(limits=1, user_api="blas")
        _Limit.holders += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.holders -= 1
            if not _Limit.holders:
                _Limit.limiter.restore_original_limits()
