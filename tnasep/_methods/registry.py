"""The methods by name."""

from __future__ import annotations

import importlib

from .method import Call, Method

_NAMES = ("exact", "dmrg", "tebd", "bethe", "matrix_product", "monte_carlo")

METHODS: dict[str, Method] = {name: importlib.import_module(f".{name}", __package__).METHOD for name in _NAMES}


def methods_for(call: Call) -> list[Method]:
    return [method for method in METHODS.values() if call in method.default_tol]
