"""BLAS's threads during a solve."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg.cython_blas  # noqa: F401  (loads the library before its threads are limited)
from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Blocks are too small for threaded BLAS; independent solves share the cores instead."""
    with _controller().limit(limits=1, user_api="blas"):
        yield
