"""A digest of all that goes into a kernel's machine code.

numba copies the kernels that a kernel calls, and the constants that it reads, into its machine code. So the digest
follows every global name from the kernel's bytecode, into any file of the package. Paths, dates, comments and line
numbers play no part, and neither does code that the kernel cannot reach.
"""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.extending import is_jitted

_DESCRIBED: dict[int, tuple[CodeType, str]] = {}
"""By identity, and from before the first call: under a profiler numba changes the flags of the code that it calls."""


def fingerprint(compiled: Any, arguments: tuple[Any, ...], machine: tuple[Any, ...]) -> str:
    """The digest of the kernel `compiled`, for these numba types of its `arguments`, on this `machine`."""
    walk = _Walk({_package(__name__), _package(compiled.py_func.__module__)})
    return hashlib.sha256(walk.describe((compiled, arguments, machine)).encode()).hexdigest()


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


class _Walk:
    """Describes values in words. It looks into the code of `packages`, and only names that of any other."""

    def __init__(self, packages: set[str]) -> None:
        self.packages = packages
        self.visited: dict[Any, int] = {}

    def describe(self, value: Any) -> str:
        if isinstance(value, tuple | list):
            return f"{self.describe(type(value))}({','.join(map(self.describe, value))})"
        if isinstance(value, set | frozenset):
            return self.describe(sorted(map(self.describe, value)))
        if isinstance(value, dict):
            return self.describe(list(value.items()))
        if isinstance(value, np.ndarray):
            return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
        if isinstance(value, types.Type):
            return self._numba_type(value)
        if isinstance(value, CodeType):
            return self._code(value)
        if isinstance(value, ModuleType):
            return value.__name__
        if callable(value) and hasattr(value, "__qualname__"):
            return self._callable(value)
        return repr(value)

    def _code(self, code: CodeType) -> str:
        if id(code) not in _DESCRIBED:
            signature = code.co_varnames, code.co_argcount, code.co_kwonlyargcount, code.co_flags
            parts = code.co_code, code.co_exceptiontable, code.co_consts, code.co_names, signature
            _DESCRIBED[id(code)] = code, self.describe(parts)
        return _DESCRIBED[id(code)][1]

    def _numba_type(self, kind: Any) -> str:
        """Its name omits the fields of a named tuple, whose order the machine code relies on."""
        if isinstance(kind, types.BaseTuple):
            return self.describe((getattr(kind, "instance_class", None), kind.types))  # type: ignore[attr-defined]
        if isinstance(kind, types.List | types.ListType):
            return self.describe((kind.name, kind.dtype))
        return kind.name

    def _callable(self, value: Any) -> str:
        module = getattr(value, "__module__", None)
        name = f"{module}.{value.__qualname__}{getattr(value, '_fields', '')}"
        if _package(module) not in self.packages or hasattr(value, "_fields"):
            return name
        if value in self.visited:
            return f"{name}#{self.visited[value]}"
        self.visited[value] = len(self.visited)
        if is_jitted(value):
            return name + self.describe(value.targetoptions) + self._body(value.py_func)
        if isinstance(value, FunctionType):
            # numba compiles a plain function through an `overload`, which must stand in the same module.
            return name + self._body(value) + self._functions_of(sys.modules[value.__module__], value.__module__)
        if isinstance(value, type):
            return name + self.describe(value.__bases__) + self._functions_of(value, module)
        return name + self.describe(getattr(value, "__wrapped__", None))  # an intrinsic

    def _functions_of(self, owner: Any, module: str | None) -> str:
        members = vars(owner).values()
        return self.describe([item for item in members if isinstance(item, FunctionType) and item.__module__ == module])

    def _body(self, function: Any) -> str:
        names = list(dict.fromkeys(_names(function.__code__)))
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
        reached = [*enclosed, *(function.__globals__[name] for name in names if name in function.__globals__)]
        opened = set()
        for value in reached:  # the list grows, by the attributes of our modules
            if isinstance(value, ModuleType) and _package(value.__name__) in self.packages and value not in opened:
                opened.add(value)
                reached += [vars(value)[name] for name in names if name in vars(value)]
        return self.describe((function.__code__, function.__defaults__, function.__kwdefaults__, reached))
