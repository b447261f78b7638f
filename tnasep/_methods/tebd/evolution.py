"""Distributions at given times."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ..._distributions.distribution import Distribution
from ..._distributions.mps_form import MpsForm
from ..._model.geometry import Model
from ..._results.state import State, distribution_of, state_with
from ..._runtime.settings import Settings
from ..iteration import BUDGETS, Iteration, Stalled, Status
from . import tuning
from .copies import Errors, Richardson
from .measurement import by_kind, in_tol_terms, measured
from .starts import Setup

_MOST_PASSES = 8

_MOST_GROWTH = 5.0
"""By which the truncation is expected to grow after an early time, in proportion to the time."""

_BONDS_SHARE = 0.2
"""Of the error that a fixed `dt` causes: what the truncation may add."""


class _Pass:
    """One run from the start, with one time step and cutoff."""

    def __init__(self, copies: Richardson) -> None:
        self.copies = copies
        self.states: dict[float, State] = {}  # by rising time
        self.target, self.done = 0.0, 0  # the time for which the copies are bound, and the strides made towards it

    @property
    def clock(self) -> float:
        """The time of the last state."""
        return next(reversed(self.states), 0.0)


class _Run(Iteration[list[State]]):
    """A pass that misses the tolerance is given up there, and the next begins again with finer settings."""

    method, unit, may_stop_anywhere = "TEBD", "t", False

    def __init__(self, model: Model, initial: Distribution, times: np.ndarray, settings: Settings) -> None:
        super().__init__(settings, total=float(times[-1]))
        self.model, self.times = model, times.tolist()
        if self.stored:
            _check_times(self.stored, self.times)
        self.setup = setup = Setup(model, initial, settings)
        self.inherited = float(getattr(initial, "start_error", 0.0))
        self.history: list[dict[str, Any]] = []
        self.earlier: list[State] = []  # of the pass that got furthest before it was given up
        remembered = tuning.memory(model, self.times[-1] * setup.scale)
        guess = tuning.first_guess(model, tuning.allowed_chance(model, settings), settings, remembered)
        self.now = _Pass(setup.copies(setup.start, *guess))

    def begin(self) -> None:
        self.now = (self.stored and self._resumed(self.stored)) or self.now

    def result(self, converged: bool) -> list[State]:
        """For the times asked for, as far as any pass got."""
        reached = itertools.takewhile(self.now.states.__contains__, self.times)
        return max([self.now.states[time] for time in reached], self.earlier, key=len)

    def is_converged(self) -> bool:
        return self.times[-1] in self.now.states

    def step(self) -> None:
        """Go on to the next time that is asked for."""
        now = self.now
        if not now.done:
            now.target = self.times[np.searchsorted(self.times, now.clock, "right") if now.states else 0]
        span = now.target - now.clock

        def after(done: int) -> None:
            now.done = done
            self.show(None, float(f"{now.clock + span * done / now.copies.strides(span):.4g}") - self.bar.n)
            self.save()

        now.copies.advance(span, now.done, after)
        self._judge(now)

    def error_for(self, cause: Exception) -> Exception:
        if isinstance(cause, BUDGETS):  # the same call may go on from here with more time or memory
            self.save(force=True)
        return super().error_for(cause)

    def _judge(self, now: _Pass) -> None:
        """Keep the state at the target, or begin a finer pass."""
        settings, copies, hops = self.settings, now.copies, now.target * self.setup.scale
        result = measured(copies, self.setup.gauge, tuning.memory(self.model, hops) / hops if hops else 0.0)
        entry, errors = result.entry(copies), Errors(*(self._in_tol_terms(part) for part in result.errors))
        kinds = by_kind(self.setup.encoding, result.errors.total + self.inherited)
        error = settings.error_in_tol_terms(kinds)
        self.show(Status(error, settings.tol, note=f"bond {entry['bond']}"), 0)
        allowed = settings.tol - self._in_tol_terms(tuning.rounding(self.setup.encoding.length) + self.inherited)
        if copies.fixed:  # the user's dt sets the error, and the bonds should not add to it
            if settings.tol_binds:
                allowed -= errors.splitting
            allowed = min(allowed, max(_BONDS_SHARE * errors.splitting, self._in_tol_terms(tuning.LEAST_TRUNCATION)))
            errors = errors._replace(splitting=0.0)
        if errors.total > allowed > 0 and len(self.history) < _MOST_PASSES:
            ahead = min(self.times[-1] / now.target, _MOST_GROWTH)
            if finer := copies.tightened(errors, allowed, ahead):
                self.history.append(entry)
                self.earlier, self.now = self.result(False), _Pass(self.setup.copies(self.setup.start, *finer))
                return
        if not (error if settings.tol_binds else errors.truncation) <= settings.tol:
            raise Stalled(f"the error is {error:.1e}{self.setup.limited_by(copies)}")
        now.states[now.target], now.done = state_with(result.chain, kinds, "tebd", history=(*self.history, entry)), 0

    def _in_tol_terms(self, errors: Any) -> float:
        return in_tol_terms(self.model, self.settings, errors)

    def progress(self) -> dict[str, Any]:
        now = self.now
        return {
            "fixed": self.setup.fixed_options(),
            "dt": now.copies.dt,
            "cutoff": now.copies.cutoff,
            "copies": now.copies.stored(),
            "times": [*now.states, now.target],
            "states": [[distribution_of(state).stored(), state.errors] for state in now.states.values()],
            "history": [state.history for state in now.states.values()],
            "done": now.done,
        }

    def _resumed(self, stored: dict[str, Any]) -> _Pass | None:
        """The pass of a checkpoint, unless its states will not do."""
        setup = self.setup
        if stored["fixed"] != setup.fixed_options():
            return None
        now = _Pass(setup.copies(setup.start, stored["dt"], stored["cutoff"]))
        now.copies.restore(stored["copies"])
        for time, (own, errors), history in zip(stored["times"], stored["states"], stored["history"], strict=False):
            if self.settings.tol_binds and self.settings.error_in_tol_terms(errors) > self.settings.tol:
                return None
            now.states[time] = state_with(MpsForm.restored(self.model, own), errors, "tebd", history=history)
        now.done = int(stored["done"])
        now.target = stored["times"][len(stored["states"])] if now.done else now.clock
        return now


def _check_times(stored: dict[str, Any], times: list[float]) -> None:
    finished = stored["times"][: len(stored["states"])]
    reached = max(stored["times"][: len(finished) + bool(stored["done"])], default=0.0)
    if passed := sorted({time for time in times if time < reached} - {*finished}):
        raise ValueError(
            f"the checkpoint is of another computation: it is bound for time {reached:g}, and kept no state at time "
            f"{passed[0]:g}. The file was left as it is: remove it, or give checkpoint= another path"
        )


def evolve(model: Model, initial: Distribution, times: np.ndarray, settings: Settings) -> list[State]:
    return _Run(model, initial, times, settings).run()
