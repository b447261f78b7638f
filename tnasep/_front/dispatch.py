"""From a call's keywords to a method and its settings."""

from __future__ import annotations

import importlib
from dataclasses import fields, replace
from types import ModuleType
from typing import Any

from .._model import checks, traits
from .._model.geometry import Model
from .._results.settings import Settings

METHODS = {
    "gap": ("exact", "dmrg", "tebd", "bethe"),
    "spectrum": ("exact", "dmrg", "bethe"),
    "stationary_state": ("exact", "dmrg", "tebd", "matrix_product", "monte_carlo"),
    "evolve": ("exact", "tebd", "monte_carlo"),
    "scgf": ("exact", "dmrg"),
}
_ALL = ("auto", "exact", "dmrg", "tebd", "bethe", "matrix_product", "monte_carlo")
_TASKS = {"gap": "levels", "spectrum": "levels", "stationary_state": "stationary"}


def solver(method: str) -> ModuleType:
    """Methods load on first use, which keeps `import tnasep` quick."""
    return importlib.import_module(f"tnasep._methods.{method}")


def candidates(call: str, model: Model, method: str, limits: dict[str, Any], momentum: int | None = None) -> list[str]:
    """The methods to try in turn: the one asked for, or for "auto" those that apply, cheapest first."""
    if checks.choice("method", method, _ALL) != "auto":
        if method not in METHODS[call]:
            raise ValueError(f"method {method!r} does not apply to {call}: use {', '.join(map(repr, METHODS[call]))}")
        return [method]
    network = "tebd" if call == "evolve" else "dmrg"
    if limits.get("samples") is not None and "monte_carlo" in METHODS[call]:
        return ["monte_carlo"]
    if any(limits.get(name) not in (None, "auto") for name in ("max_bond", "cutoff", "encoding")):
        return [network]
    if limits.get("dt") is not None and "tebd" in METHODS[call]:
        return ["tebd"]
    if solver("exact").cheap(model, _TASKS.get(call, call), momentum):
        return ["exact"]
    if call == "stationary_state" and solver("matrix_product").applies(model):
        return ["matrix_product"]
    if "bethe" in METHODS[call] and traits.has_momentum(model) and traits.uniform_rates(model):
        return ["bethe", network]
    return [network]


def settings_for(call: str, method: str, tol: float | None, limits: dict[str, Any]) -> Settings:
    """Checked settings, without the checkpoint."""
    known = [item.name for item in fields(Settings) if item.name != "tol"]
    for name in limits:
        if name not in known:
            raise TypeError(f"{call}() got an unexpected keyword argument {name!r}; the limits are {', '.join(known)}")
    if tol is None:
        tol = (
            1e-2 if method == "monte_carlo" else 1e-4 if call == "evolve" or (call, method) == ("gap", "tebd") else 1e-6
        )
    given = {name: value for name, value in limits.items() if value is not None and name != "checkpoint"}
    return Settings(tol=tol, **given)


def with_checkpoint(settings: Settings, limits: dict[str, Any], model: Model, **job: Any) -> Settings:
    """`job` says which computation this is, so that another's checkpoint is refused."""
    if limits.get("checkpoint") is None:
        return settings
    from .checkpoint import FileCheckpoint

    return replace(settings, checkpoint=FileCheckpoint(limits["checkpoint"], model, job))


def binds(tol: float | None, settings: Settings) -> bool:
    """Whether the tolerance must be met. A fixed `dt` or `samples` replaces the default one."""
    return tol is not None or (settings.dt is None and settings.samples is None)
