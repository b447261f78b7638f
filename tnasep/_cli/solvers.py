"""The commands `gap`, `spectrum` and `stationary`."""

from __future__ import annotations

import json
import warnings
from argparse import Namespace
from typing import Any

from .._api import levels, states
from .._model.display import rounded
from .._results.level import Level
from .._results.state import State
from .._storage.files import save
from . import arguments


def gap(options: Namespace) -> None:
    level = levels.gap(arguments.model(options), options.momentum, **arguments.keywords(options))
    rows = {"model": level.model, "gap": rounded(level.value, level.error), "momentum": level.momentum}
    print(json.dumps(_level_record(level)) if options.json else labelled({**rows, "method": level.method}))
    _note_doubt([level])
    keep(level, options)


def spectrum(options: Namespace) -> None:
    model = arguments.model(options)
    found = levels.spectrum(model, options.k, options.momentum, **arguments.keywords(options))
    if options.json:
        print(json.dumps([_level_record(level) for level in found]))
    else:
        print(f"# {model}\n# {'real':>16} {'imag':>18} {'momentum':>8} {'error':>8}  method")
        for level in found:
            value, momentum = complex(level.value), "-" if level.momentum is None else level.momentum
            print(f"{value.real:18.12g} {value.imag + 0.0:18.12g} {momentum:>8} {level.error:8.1e}  {level.method}")
    _note_doubt(found)
    keep(found, options)


def stationary(options: Namespace) -> None:
    state = states.stationary_state(arguments.model(options), initial=options.initial, **arguments.keywords(options))
    if options.json:
        print(json.dumps(state_record(state)))
    else:
        classes = range(1, state.model.n_classes + 1)
        currents = {f"current {c}": rounded(state.current()[c - 1], state.error) for c in classes}
        print(labelled({"model": state.model, **currents, "method": state.method}, "# "))
        print("# site" + "".join(f"{f'{name}_{c}':>17}" for name in ("density", "coverage") for c in classes))
        for site, row in enumerate(zip(*state.density(), *state.coverage(), strict=True)):
            print(f"{site:6}" + "".join(f"{value:17.10g}" for value in row))
    keep(state, options)


def labelled(rows: dict[str, Any], prefix: str = "") -> str:
    width = max(map(len, rows))
    return "\n".join(f"{prefix}{name:{width}}  {value}" for name, value in rows.items() if value is not None)


def keep(result: Any, options: Namespace) -> None:
    if options.save is not None:
        save(result, options.save)


def state_record(state: State) -> dict[str, Any]:
    arrays = {"current": state.current(), "density": state.density(), "coverage": state.coverage()}
    return {name: array.tolist() for name, array in arrays.items()} | {"error": state.error, "method": state.method}


def _level_record(level: Level) -> dict[str, Any]:
    value, momentum = complex(level.value), None if level.momentum is None else int(level.momentum)
    return {"real": value.real, "imag": value.imag, "momentum": momentum, "error": level.error, "method": level.method}


def _note_doubt(found: list[Level]) -> None:
    if doubtful := [level.method for level in found if not level.certain]:
        warnings.warn(f"{doubtful[0]} finds true levels, but cannot rule out a slower one here", stacklevel=1)
