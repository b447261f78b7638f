"""Machine code on disk.

numba's own cache is stamped with a kernel's file alone, and its index takes no lock. Here each entry is one file,
named by the fingerprint of what went into it and put in place in one step. So any number of processes, installs and
versions can share a folder.

This module holds all our use of numba's private cache interface.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize, sigutils
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from .fingerprint import fingerprint

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def folders() -> Iterator[Path]:
    """Where entries are looked for. A new one goes to the first folder that takes it."""
    if numba.config.CACHE_DIR:  # type: ignore[attr-defined]
        yield Path(numba.config.CACHE_DIR, "tnasep")  # type: ignore[attr-defined]
        return
    yield Path(__file__).parent.parent / "__pycache__" / "tnasep"
    import platformdirs

    yield platformdirs.user_cache_path("tnasep", appauthor=False)


class _Notice:
    """Tells the user, once in a process, why a call takes longer."""

    wanted = True

    def give(self) -> None:
        if self.wanted and os.environ.get("TNASEP_COMPILE_NOTICE") != "0" and sys.stderr is not None:
            folder = next(filter(_is_writable, folders()), None)
            sequel = (
                f"This happens only once: the code is kept in {folder}. `tnasep compile` does it for all methods."
                if folder
                else "No folder can keep the code: set NUMBA_CACHE_DIR to a writable one, and this happens only once."
            )
            print(f"tnasep: compiling for this processor, which can take a minute. {sequel}", file=sys.stderr)
        self.wanted = False


_NOTICE = _Notice()


def attach_cache(compiled: Any) -> None:
    compiled._cache = _KernelCache(compiled)


class _KernelCache(NullCache):
    def __init__(self, compiled: Any) -> None:
        self.compiled = compiled

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._entry_name(signature, context)
        for folder in folders():
            if content := _read(folder / name):
                _register_symbols(context, content)
                return CompileResult._rebuild(context, *pickle.loads(content))
        _NOTICE.give()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        name, content = self._entry_name(signature, result.target_context), serialize.dumps(result._reduce())
        for folder in folders():
            with suppress(OSError):
                return _write(folder / name, content)

    def _entry_name(self, signature: Any, context: Any) -> str:
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
        switches = [repr(getattr(numba.config, name)) for name in ("OPT", "BOUNDSCHECK", "DEBUGINFO_DEFAULT")]
        machine = versions, switches, context.codegen().magic_tuple()
        arguments, _ = sigutils.normalize_signature(signature)
        return f"{self.compiled.__name__}-{fingerprint(self.compiled, tuple(arguments), machine)[:32]}.kernel"


def _register_symbols(context: Any, content: bytes) -> None:
    """Those that machine code links to. numba would load its whole compiler for them, which takes half a second."""
    rtsys.initialize(context)
    if b"_numba_hashsecret" in content:  # the only symbols that a module of the compiler adds
        context.refresh()


def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)


def _read(path: Path) -> bytes | None:
    """The content of an entry, or None if it is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if hashlib.sha256(content).digest() == checksum else None


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
