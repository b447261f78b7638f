"""The commands `gap`, `spectrum` and `stationary`."""

from __future__ import annotations

import warnings
from argparse import Namespace
from typing import Any

from .._api import levels, states
from .._model.display import error_text, rounded
from .._results.level import Level
from .._results.state import State
from . import inputs
from .output import as_json, currents, keep, labelled, solve_and_show, state_record


def gap(options: Namespace) -> None:
    def show(level: Level, converged: bool) -> None:
        rows = {"model": level.model, "gap": rounded(level.value, level.error), "momentum": level.momentum}
        text = labelled({**rows, "method": level.method}, converged)
        print(as_json(_level_record(level), converged) if options.json else text)
        _note_doubt([level])
        keep(level, options)

    inputs.check_paths(options)
    model = inputs.model(options)
    solve_and_show(lambda: levels.gap(model, options.momentum, **inputs.keywords(options)), show, options)


def spectrum(options: Namespace) -> None:
    def show(found: list[Level], converged: bool) -> None:
        if options.json:
            print(as_json([_level_record(level) for level in found], converged))
        else:
            print(f"# {model}" if converged else labelled({"model": model}, converged, "# "))
            print(f"# {'real':>16} {'imag':>18} {'momentum':>8} {'error':>8}  method")
            for level in found:
                value, momentum = complex(level.value), "-" if level.momentum is None else level.momentum
                error = error_text(level.error)
                print(f"{value.real:18.12g} {value.imag + 0.0:18.12g} {momentum:>8} {error:>8}  {level.method}")
        _note_doubt(found)
        keep(found, options)

    inputs.check_paths(options)
    model, keywords = inputs.model(options), inputs.keywords(options)
    solve_and_show(lambda: levels.spectrum(model, options.k, options.momentum, **keywords), show, options)


def stationary(options: Namespace) -> None:
    def show(state: State, converged: bool) -> None:
        if options.json:
            print(as_json(state_record(state), converged))
        else:
            rows = {"model": model, **currents(state), "densities": f"to ± {error_text(state.errors['density'])}"}
            print(labelled({**rows, "method": state.method}, converged, "# "))
            classes = range(1, model.n_classes + 1)
            print("# site" + "".join(f"{f'{name}_{c}':>17}" for name in ("density", "coverage") for c in classes))
            for site, row in enumerate(zip(*state.density(), *state.coverage(), strict=True)):
                print(f"{site:6}" + "".join(f"{value:17.10g}" for value in row))
        keep(state, options)

    inputs.check_paths(options)
    model, keywords = inputs.model(options), inputs.keywords(options)
    solve_and_show(lambda: states.stationary_state(model, initial=options.initial, **keywords), show, options)


def _level_record(level: Level) -> dict[str, Any]:
    value, momentum = complex(level.value), None if level.momentum is None else int(level.momentum)
    return {"real": value.real, "imag": value.imag, "momentum": momentum, "error": level.error, "method": level.method}


def _note_doubt(found: list[Level]) -> None:
    if doubtful := [level.method for level in found if not level.certain]:
        warnings.warn(f"{doubtful[0]} finds true levels, but cannot rule out a slower one here", stacklevel=1)
