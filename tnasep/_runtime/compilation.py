"""The one decorator of compiled code."""

from __future__ import annotations

from typing import Any

from numba import njit


def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile on first use, cache on disk and release the GIL. Used bare, or with numba's options."""
    decorate = njit(cache=True, nogil=True, **options)
    return decorate if function is None else decorate(function)
