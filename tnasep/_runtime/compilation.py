"""The one decorator of compiled code."""

from __future__ import annotations

from functools import partial
from typing import Any

from numba import njit
from numba.core.registry import CPUDispatcher

from .budget import uncounted
from .interrupts import fragile, has_pending, interruptible, is_guarded, raise_pending
from .kernel_cache import attach_cache

_call = CPUDispatcher.__call__


def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile on first use, cache on disk and release the GIL. Used bare, or with numba's options."""
    if function is None:
        return partial(kernel, **options)
    compiled = njit(nogil=True, **options)(function)
    if isinstance(compiled, CPUDispatcher):  # it is not under NUMBA_DISABLE_JIT
        compiled.__class__ = _Kernel
        attach_cache(compiled)
    return compiled


class _Abandoned(BaseException):
    """Leaves the compiler for a signal's exception, which numba might take for a fault in the code."""


class _Kernel(CPUDispatcher):
    """Safe from signals when Python calls it. Calls between kernels do not pass through here."""

    @fragile
    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if not is_guarded():
            with interruptible():
                return self(*arguments, **keywords)
        try:
            result = _call(self, *arguments, **keywords)
        except _Abandoned:
            result = None
        raise_pending()
        return result

    def compile(self, signature: Any) -> Any:
        """numba calls this for each kernel that it meets, so a signal waits for one of them at most."""
        with uncounted():
            entry_point = super().compile(signature)
        if has_pending():
            raise _Abandoned
        return entry_point
