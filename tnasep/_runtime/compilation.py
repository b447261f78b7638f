"""The one decorator of compiled code."""

from __future__ import annotations

from functools import partial
from typing import Any

from numba import njit

from .kernel_cache import attach_cache


def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile on first use, cache on disk and release the GIL. Used bare, or with numba's options."""
    if function is None:
        return partial(kernel, **options)
    compiled = njit(nogil=True, **options)(function)
    attach_cache(compiled)
    return compiled
