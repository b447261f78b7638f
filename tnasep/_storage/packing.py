"""Nested values as a JSON tree and a few flat arrays. docs/files.md describes the result.

HDF5 spends about 0.1 ms on each dataset, so the many small blocks of a tensor share one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

_OWN_DATASET = 1 << 16  # bytes from which an array is not worth copying into a shared one

Describe = Callable[[Any], tuple[str, dict[str, Any]] | None]
"""The name and the fields of an object, or None if it cannot be stored."""

Rebuild = Callable[[str, dict[str, Any]], Any]


class Unstorable(TypeError):
    def __init__(self, what: str) -> None:
        super().__init__(what)
        self.what, self.place = what, ""

    def __str__(self) -> str:
        return (
            f"{self.place.lstrip('.') or 'it'} is {self.what}, which cannot be saved. A file holds numbers, strings, "
            f"None, arrays of numbers or strings, tnasep's models and results, and lists, tuples and dicts of these"
        )


class _Packer:
    def __init__(self, describe: Describe | None) -> None:
        self.describe = describe
        self.parts: dict[str, list[np.ndarray]] = {}
        self.lengths: dict[str, int] = {}

    def node(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return self.array(value)
        if isinstance(value, np.generic) and value.dtype.kind in "biufcU":
            plain = value.item()
            if not isinstance(plain, np.generic):  # extended precision has no Python type
                value = plain
        if value is None or isinstance(value, int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": repr(value)}
        if isinstance(value, complex):
            return {"complex": [self.node(value.real), self.node(value.imag)]}
        if isinstance(value, list | tuple):
            items = [self.child(item, "[{}]", index) for index, item in enumerate(value)]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, dict):
            if all(isinstance(key, str) for key in value):
                return {"dict": {key: self.child(item, "[{!r}]", key) for key, item in value.items()}}
            return {"pairs": [[self.node(key), self.child(item, "[{!r}]", key)] for key, item in value.items()]}
        described = self.describe(value) if self.describe else None
        if described is None:
            raise Unstorable(f"of the type {type(value).__name__}")
        name, fields = described
        return {name: {key: self.child(item, ".{}", key) for key, item in fields.items()}}

    def child(self, value: Any, form: str, key: Any) -> Any:
        try:
            return self.node(value)
        except Unstorable as error:
            error.place = form.format(key) + error.place
            raise

    def array(self, array: np.ndarray) -> Any:
        if isinstance(array, np.ma.MaskedArray):
            raise Unstorable("a masked array")
        if array.dtype.kind == "U":
            return {"strings": [array.ravel().tolist(), array.shape]}
        if array.dtype.kind not in "biufc":
            raise Unstorable(f"an array of the dtype {array.dtype}")
        name = f"large_{len(self.parts)}" if array.nbytes >= _OWN_DATASET else array.dtype.name
        start = self.lengths.get(name, 0)
        self.parts.setdefault(name, []).append(np.asarray(array).ravel())
        self.lengths[name] = start + array.size
        return {"array": [name, start, array.shape]}


def pack(value: Any, describe: Describe | None = None) -> tuple[Any, dict[str, np.ndarray]]:
    """A tree that `json.dumps` takes, and the flat arrays that it points into."""
    packer = _Packer(describe)
    tree = packer.node(value)
    return tree, {name: np.concatenate(parts) if parts[1:] else parts[0] for name, parts in packer.parts.items()}


def unpack(tree: Any, arrays: Mapping[str, np.ndarray], rebuild: Rebuild | None = None) -> Any:
    """The inverse of `pack`."""

    def value(node: Any) -> Any:
        if isinstance(node, list):
            return [value(item) for item in node]
        if not isinstance(node, dict):
            return node
        ((name, content),) = node.items()
        match name:
            case "array":
                dataset, start, shape = content
                part = arrays[dataset][start : start + math.prod(shape)].reshape(shape)
                return part if dataset.startswith("large") else part.copy()
            case "strings":
                return np.array(content[0], str).reshape(content[1])
            case "float":
                return float(content)
            case "complex":
                return complex(*value(content))
            case "tuple":
                return tuple(value(content))
            case "pairs":
                return dict(value(content))
        fields = {key: value(item) for key, item in content.items()}
        if name == "dict":
            return fields
        if rebuild is None:
            raise KeyError(name)
        return rebuild(name, fields)

    return value(tree)
