"""`scan`: one measurement on a grid of models."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._api import dispatch
from .._api.levels import gap
from .._api.states import stationary_state
from .._methods.method import Call, Job
from .._model import checks
from .._model.geometry import Closed, Model, Ring
from .._results.level import Level
from .._runtime.progress import progress_bar
from .._runtime.settings import Options, Settings
from .._storage.checkpoint import FileCheckpoint
from .._storage.digest import digest
from . import workers as run
from .grid import Grid

_LIMITS = ["tol", *(name for name in Options.__annotations__ if name not in ("progress", "checkpoint"))]
_CALLS: dict[str, tuple[Call, str]] = {"gap": ("gap", "momentum"), "current": ("stationary_state", "initial")}


def scan(
    model: Model | Callable[..., Model],
    measure: str | Callable[..., Any] = "gap",
    *,
    executor: Any = None,
    workers: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **keywords: Any,
) -> Any:
    """Measure every model of a grid, and return an xarray Dataset with one dimension for each axis.

    A point that fails has NaN, `failed` set and the reason in `failure`; the others are kept.

    Args:
        model: A model whose arguments the keywords replace, or a function of keywords that builds one.
            A `Ring` or `Segment` also takes `density`, in molecules per site, and keeps its own as `n_sites`
            changes. The counts are then rounded, and stand in `model_counts`.
        measure: "gap", "current", or a function of a model that returns a number, an array, a `Level`,
            or a dict of these.
        executor: Any `concurrent.futures` executor, or a Dask client. By default, local processes.
        workers: How many local processes. The default is one for each core; 1 means this process.
        checkpoint: A file of the finished points, from which the same call goes on.
        **keywords: A sequence is an axis, and anything else is the same at every point. Those that the
            model does not take, such as method, tol or momentum, go to the measurement.
    """
    if not callable(measure):
        checks.choice("measure", measure, list(_CALLS))
    grid = Grid(model, keywords, ["method", "momentum", *_LIMITS])
    _check(grid, measure, executor, workers)
    shown = Settings(progress=progress)
    file = None if checkpoint is None else FileCheckpoint(checkpoint, None, _job(grid, measure))
    done: dict[int, dict[str, Any]] = (file and file.read()) or {}  # type: ignore[assignment]
    failures = {i: _reason(point.model) for i, point in enumerate(grid.points) if not isinstance(point.model, Model)}
    todo = [i for i in range(len(grid.points)) if i not in done and i not in failures]

    n_workers = max(min(workers or shown.workers, len(todo)), 1)
    threads, calls = max(shown.workers // n_workers, 1), {}
    for i in todo:
        point, options = grid.points[i]
        if isinstance(measure, str):
            # Local points share this machine, and can keep their own progress beside the scan's.
            local = {"threads": threads, "max_memory": shown.memory_limit / n_workers, "checkpoint": _own(file, i)}
            options = {"progress": False, **(local if executor is None else {}), **options}
        calls[i] = partial(_measure, measure, point, options)
    if executor is not None:
        is_dask = hasattr(executor, "get_executor")
        outcomes = run.on_executor(calls, executor.get_executor(pure=False) if is_dask else executor)
    else:
        outcomes = run.in_this_process(calls) if workers == 1 else run.on_local_processes(calls, n_workers, threads)

    with closing(outcomes), progress_bar(shown, "scan", len(todo), "point") as bar:
        _collect(outcomes, done, failures, file, bar.update)
    if failures:
        warnings.warn(
            f"{len(failures)} of {len(grid.points)} points failed; see `failure`. The first: {failures[min(failures)]}",
            stacklevel=2,
        )
    results = [
        {**done.get(i, {}), **_described(point.model), "failed": i in failures, "failure": failures.get(i, "")}
        for i, point in enumerate(grid.points)
    ]
    fixed = {name: repr(value) for name, value in keywords.items() if name not in grid.axes}
    return grid.dataset(results, {"model": _name(model), "measure": _name(measure), **fixed})


def _check(grid: Grid, measure: Any, executor: Any, workers: Any) -> None:
    """What would fail at every point fails now."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}")
    if workers is not None and checks.whole("workers", workers, 1) and executor is not None:
        raise ValueError("workers is the number of local processes: give it or executor, not both")
    for _, options in grid.points if isinstance(measure, str) else ():
        call, own = _CALLS[measure]
        limits = {name: value for name, value in options.items() if name not in ("method", "tol", own)}
        if unknown := sorted(limits.keys() - {*_LIMITS}):
            raise TypeError(
                f"scan() got the keyword {unknown[0]!r}, which is neither the model's "
                f"({', '.join(sorted(grid.parameters))}) nor one of {call}()"
            )
        job = Job(call, Ring(2, (1,), (1,)))  # any model will do to check the keywords
        dispatch.prepared(job, options.get("method", "auto"), options.get("tol"), limits)
    errors = [point.model for point in grid.points if isinstance(point.model, Exception)]
    if len(errors) == len(grid.points):
        raise errors[0]


def _collect(
    outcomes: run.Outcomes,
    done: dict[int, Any],
    failures: dict[int, str],
    file: FileCheckpoint | None,
    advance: Callable[[int], Any],
) -> None:
    unsaved: list[int] = []

    def flush() -> None:
        if file and unsaved:
            file.write(done)  # type: ignore[arg-type]
            while unsaved:
                Path(_own(file, unsaved.pop()) or "").unlink(missing_ok=True)

    try:
        for new in outcomes:
            for i, outcome in new.items():
                if isinstance(outcome, dict):
                    done[i] = outcome
                    unsaved.append(i)
                else:
                    failures[i] = outcome if isinstance(outcome, str) else _reason(outcome)
            advance(len(new))
            if file and file.due():
                flush()
    finally:
        flush()


def _own(file: FileCheckpoint | None, point: int) -> str | None:
    return f"{file.path}.point{point}" if file else None


def _measure(measure: Any, model: Any, options: dict[str, Any]) -> dict[str, Any] | str:
    """The values of one point, or why there are none. Only these plain values travel between processes."""
    try:
        if measure == "current":
            state = stationary_state(model, **options)
            return {"current": state.current(), "current_error": state.error, "current_method": state.method}
        result = {"gap": gap(model, **options)} if measure == "gap" else measure(model, **options)
        values: dict[str, Any] = {}
        for name, value in (result if isinstance(result, dict) else {"value": result}).items():
            if isinstance(value, Level):
                values |= {f"{name}_real": value.value.real, f"{name}_imag": value.value.imag}
                values |= {
                    f"{name}_{part}": getattr(value, part) for part in ("error", "momentum", "method", "certain")
                }
            elif value is None or np.asarray(value).dtype.kind in "biufcU":
                values[str(name)] = None if value is None else np.asarray(value)
            else:
                raise TypeError(f"measure must return numbers, text, arrays or levels, not {type(value).__name__}")
        return values
    except Exception as error:
        return _reason(error)


def _reason(error: Any) -> str:
    return f"{type(error).__name__}: {error}"


def _described(model: Any) -> dict[str, Any]:
    if not isinstance(model, Model):
        return {}
    return {"model_sites": model.n_sites, **({"model_counts": model.counts} if isinstance(model, Closed) else {})}


def _name(thing: Any) -> str:
    if isinstance(thing, str | Model):
        return str(thing)
    return _name(thing.func) if isinstance(thing, partial) else getattr(thing, "__name__", type(thing).__name__)


def _job(grid: Grid, measure: Any) -> dict[str, Any]:
    """Limits of the machine may change between runs; whatever shapes a result may not."""
    models = [model if isinstance(model, Model) else None for model, _ in grid.points]
    options = [
        sorted(item for item in own.items() if item[0] not in ("threads", "max_memory")) for _, own in grid.points
    ]
    return {
        "call": "scan",
        "axes": list(grid.axes),
        "measure": _name(measure),
        "the digest of the models": digest(models),
        "the digest of the options": digest(options),
        "the digest of the measure": digest(measure),
    }
