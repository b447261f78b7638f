"""The stationary state. Its left vector is known, but observables have the error of the right one alone."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._distributions.conversions import recoded
from ..._distributions.distribution import Distribution
from ..._distributions.mps_form import MpsForm
from ..._encodings.words import Encoding, Lattice, encoding_for
from ..._model import traits
from ..._model.geometry import Model, OpenChain, Ring
from ..._results.state import State, state_with
from ..._runtime.budget import MemoryMeter
from ..._runtime.failures import ConvergenceError, OutOfMemory, OutOfTime
from ..._runtime.progress import progress_bar, report
from ..._runtime.settings import Settings
from ..._tensors import mps
from ..._tensors.mps import Mps
from . import schedule, state_estimates
from .projections import Galerkin, PetrovGalerkin, Projection, Start
from .readings import Reading
from .state_estimates import StateSweep
from .sweep import Report

_RETREATS = 2
_COPIES = 10  # of each state, in memory: those to go back to, the best one, and the forms that are measured
_NEW_COPIES = 4  # of those, the ones that a sweep and its measurement add
_AT_REST = 1e-14  # the unsettled weight of a run that has reached some stationary state


class StationarySearch:
    """Sweeps from the mean field, and from a second, skewed start as a witness.

    A very slow mode would hide under the changes from sweep to sweep. It keeps the two runs apart, though,
    and so does a second stationary state. The witness is dropped once they agree.
    """

    def __init__(self, model: Model, initial: Distribution | None, settings: Settings) -> None:
        self.model, self.initial, self.settings = model, initial, settings
        self.memory, self.n_states = MemoryMeter(settings.memory_limit), traits.n_stationary_states(model)
        self.picking = self.n_states != 1 and initial is not None
        self.encoding = (
            _encoding_to_pick(model, initial, settings) if self.picking else encoding_for(model, settings.encoding)
        )
        self.sweeps: list[StateSweep] = []
        self.errors: list[float] = []  # after each sweep, in the terms of `Reading.distance`
        self.best: tuple[int, MpsForm, Reading] | None = None  # with its place among the sweeps
        self._readings: list[Reading] = []  # of the last two sweeps, the latest first

    def run(self) -> State:
        try:
            with progress_bar(self.settings, "DMRG", unit="sweep") as bar, mps.watched(self.settings.deadline.check):
                self._set_up()
                while not self._is_done():
                    self._check_progress()
                    self._sweep()
                    self._publish(bar)
        except (schedule.Stuck, OutOfTime, OutOfMemory) as cause:
            raise self._failure(cause) from None
        result = self._result()
        assert result is not None
        return result

    def _set_up(self) -> None:
        model, settings, encoding = self.model, self.settings, self.encoding
        stored = settings.checkpoint.read() if settings.checkpoint else None
        oblique = stored.get("approach") == PetrovGalerkin.tag if stored else isinstance(model, OpenChain)
        kind = PetrovGalerkin if oblique else Galerkin
        self.memory.check(kind.set_up_bytes(encoding), "setting up")
        self.projection: Projection = kind(encoding, settings)
        if stored:
            self.projection.rough = bool(stored.get("rough", True))
            starts = [(gauge, Mps.restored(encoding.space, state)) for gauge, state in stored["states"]]
        else:
            witness = not (self.picking or (traits.has_momentum(model) and traits.uniform_rates(model)))
            starts = self.projection.starts(_hint(self.initial, encoding, self.picking), witness)
        self.cutoff = max(float(stored["cutoff"]) if stored else kind.first_cutoff, settings.cutoff or 0.0)
        self._calmest = [math.inf] * len(starts)  # the least unsettled weight of each run
        self._begin(starts)

    def _begin(self, starts: list[Start]) -> None:
        self.projection.begin(starts)
        self._sound = [starts]  # the states after the last few sweeps, the earliest first

    @property
    def _n_runs(self) -> int:
        return len(self.projection.sweepers)

    def _is_done(self) -> bool:
        if self.best is None or self._excess(self.best[0], self.best[2]) > 1:
            return False
        last = self.sweeps[-1]
        return last.limited or self.projection.is_dear or last.cutoff <= self.projection.resolving_cutoff

    def _excess(self, place: int, reading: Reading) -> float:
        return self.settings.error_in_tol_terms(reading.by_kind(self.errors[place])) / self.settings.tol

    def _check_progress(self) -> None:
        if self.sweeps:
            pairs = zip(self.errors, self.sweeps, strict=True)
            progress = [schedule.Progress(error, each.unsettled, each.cutoff, each.capped) for error, each in pairs]
            schedule.check_stall(progress, self.settings)

    def _sweep(self) -> None:
        projection = self.projection
        held = max(sum(state.n_bytes for _, state in states) for states in self._sound)
        self.memory.check(_NEW_COPIES * held + sum(each.n_bytes for each in projection.sweepers), "the next sweep")
        try:
            with np.errstate(over="ignore", invalid="ignore"):  # a run that blows up is told by its results
                reports = projection.sweep(self.cutoff, _COPIES * held)
            states = projection.states()
            forms = [MpsForm.normalised(self.encoding, state.gauged(gauge)) for gauge, state in states]
        except (schedule.Diverged, FloatingPointError):
            return self._retreat()
        if not all(map(self._is_sound, reports, self._calmest, forms)):
            return self._retreat()
        self._calmest = [min(each.unsettled, least) for each, least in zip(reports, self._calmest, strict=False)]
        self._sound = [*self._sound[-2:], states]
        self._record(reports[0], forms)
        if self._n_runs > 1 and state_estimates.runs_agree(self.sweeps[-1]):
            projection.sweepers.pop()
        projection.adapt(forms, self.sweeps)
        self.cutoff = max(projection.next_cutoff(self.sweeps), self.settings.cutoff or 0.0)

    def _is_sound(self, done: Report, calmest: float, form: MpsForm) -> bool:
        wildest = state_estimates.wildest(self.projection.wild * self.encoding.length, calmest)
        return bool(done.unsettled <= wildest and form.letter_chances().min() > -1)

    def _retreat(self) -> None:
        """Go back a few sweeps from a run that has blown up, and on with more caution."""
        self.projection.retreats, self.projection.rough = self.projection.retreats + 1, True
        if self.projection.retreats > _RETREATS:
            raise schedule.Stuck("the sweeps diverge, as they can with long jams of long molecules or a very slow mode")
        self._begin(self._sound[0][: self._n_runs])
        self._readings = []

    def _record(self, done: Report, forms: list[MpsForm]) -> None:
        reading, *witness = (self.projection.reading(form) for form in forms)
        move, stride, *_ = *map(reading.distance, self._readings), math.inf, math.inf
        limited = done.capped or self.cutoff <= (self.settings.cutoff or 0.0)
        floor = max(self.projection.floor(done, self.cutoff, limited), reading.leak)
        apart, bond = reading.distance(witness[0]) if witness else None, forms[0].bond_dimension()
        self.sweeps.append(
            StateSweep(self.cutoff, done.unsettled, done.capped, limited, bond, move, stride, apart, floor)
        )
        error = state_estimates.state_error(self.sweeps, self.projection.doubt, self.encoding.length)
        self.errors.append(error)
        self._readings = [reading, *self._readings[:1]]
        if self.best is not None:  # a later state may show that the error of the best one was too small
            place, _, earlier = self.best
            self.errors[place] = max(self.errors[place], earlier.distance(reading) - error)
        if self.best is None or error <= self.errors[self.best[0]]:
            self.best = len(self.sweeps) - 1, forms[0], reading

    def _publish(self, bar: Any) -> None:
        """To the progress bar and the checkpoint."""
        settings = self.settings
        if self._readings:
            reading = self._readings[0]
            error = settings.error_in_tol_terms(reading.by_kind(self.errors[-1]))
            report(bar, error, settings.tol, reading.mean_current, f"bond {self.sweeps[-1].bond}")
        bar.update()
        if settings.checkpoint and settings.checkpoint.due():
            states = [[gauge, state.stored()] for gauge, state in self._sound[-1][: self._n_runs]]
            projection = {"approach": self.projection.tag, "rough": self.projection.rough}
            settings.checkpoint.write(projection | {"cutoff": self.cutoff, "states": states})

    def _failure(self, cause: Exception) -> Exception:
        never_met = bool(self.sweeps) and self._n_runs > 1 and not isinstance(cause, schedule.Limited)
        settled_apart = never_met and isinstance(cause, schedule.Stuck) and self.sweeps[-1].unsettled < _AT_REST
        if settled_apart and not self.n_states:
            return ValueError(
                f"{self.model} seems to have several stationary states, since two starts settle apart: "
                "pass initial= to pick one, with method='exact' or 'tebd'"
            )
        kind = type(cause) if isinstance(cause, ConvergenceError) else ConvergenceError
        kind = OutOfMemory if isinstance(cause, schedule.Crowded) else kind
        trusted = not never_met or (isinstance(cause, ConvergenceError) and state_estimates.closes_in(self.sweeps))
        return kind(f"DMRG cannot reach tol={self.settings.tol:g}: {cause}", self._result(trusted))

    def _result(self, trusted: bool = True) -> State | None:
        if self.best is None:
            return None
        place, form, reading = self.best
        pairs = zip(self.errors[: place + 1], self.sweeps, strict=False)
        history = tuple({"error": error, "bond": each.bond, "cutoff": each.cutoff} for error, each in pairs)
        return state_with(form, reading.by_kind(self.errors[place] if trusted else math.inf), "dmrg", history=history)


def _hint(initial: Distribution | None, encoding: Encoding, picking: bool) -> Mps | None:
    """The start in this encoding. Unless it has to pick a stationary state, it may be passed over."""
    if initial is None or (initial.tag == "table" and not picking):
        return None
    try:
        return recoded(initial.as_mps(), encoding).mps
    except ValueError:
        if picking:
            raise
        return None


def _encoding_to_pick(model: Model, initial: Distribution | None, settings: Settings) -> Encoding:
    """DMRG does not conserve the shares of several stationary states, unless its labels keep them apart."""
    divisor = traits.n_stationary_states(model)
    if divisor and isinstance(model, Ring) and initial is not None:
        remainders = np.nonzero(initial.density() > 1e-12)[1] % divisor
        if len(set(remainders)) == 1:
            return encoding_for(model, settings.encoding, shift_invariant=False) if 0 in model.sizes else Lattice(model)
    raise ValueError(
        f"{model} may have several stationary states, and DMRG cannot follow this start to its own: "
        "use method='exact' or 'tebd'"
    )
