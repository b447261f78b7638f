"""The slowest levels of one problem, refined sweep by sweep, each with its error."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._results.level import Level
from ..._runtime.settings import Settings
from ..._tensors.mps import Mps
from . import estimates, schedule, survey, tuning, warm_start
from .estimates import SweepRecord
from .pencil import Pencil
from .problems import Problem
from .side import Side
from .sweep import Report

Builder = Callable[[int, int], Problem]
"""(levels wanted, attempt) -> the problem."""


class Solve:
    """`values` and `errors` hold the slowest levels so far, by real part.

    The errors are infinite until the `survey` has found the `separation` from the levels left out. If it finds none,
    or spurious levels crowd in, the solve begins again with the next attempt's problem. `others` tells the memory
    that the caller holds elsewhere. A `warm` level joins the block after the survey, so it cannot hide a slower one.
    """

    def __init__(
        self, build: Builder, wanted: int, settings: Settings, others: Callable[[], float], warm: Level | None = None
    ) -> None:
        self.build, self.settings, self.others, self.warm = build, settings, others, warm
        self.sides: list[Side] = []
        self._pose(wanted, 0)

    def restart(self, wanted: int, attempt: int) -> None:
        if attempt == tuning.ATTEMPTS:
            self.errors = np.full(len(self.values), math.inf)
            raise schedule.Stuck("the slowest levels could not be told apart from the others")
        self.sides = []
        self._pose(wanted, attempt)

    def _pose(self, wanted: int, attempt: int) -> None:
        self.problem, self.attempt, self.asked = self.build(wanted, attempt), attempt, wanted
        self.wanted = min(wanted, self.problem.dimension)
        self.separation: float | None = None
        self._last_cutoffs: list[float] = []  # of the last sweep, if the next ones follow from them
        self.records: list[SweepRecord] = []
        self.pencil: Pencil | None = None
        self.unsettled = [0.0]  # of each side in the last sweep
        self.lags = False  # whether a cheap sweep would still improve a vector by more than the tolerance
        self.errors = np.zeros(0)
        self.floors = np.zeros(0)  # below the real parts of the levels, while the survey lasts
        self._real_parts: list[np.ndarray] = []  # of the block, after each sweep of the survey

    @property
    def values(self) -> np.ndarray:
        return self.pencil.values if self.pencil else np.zeros(0, complex)

    @property
    def _lacks_right_side(self) -> bool:
        return self.sides[0].adjoint

    @property
    def n_bytes(self) -> int:
        return sum(side.sweeper.n_bytes for side in self.sides)

    def advance(self, excess: float = math.inf) -> None:
        """One more sweep, given that the error must still fall by the factor `excess`.

        Raises Stuck if it would not help, or pass the memory limit.
        """
        try:
            if not self.sides:
                self._set_up()
            self._check_progress()
            self._judge(self._sweep(excess))
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            raise schedule.Diverged(str(error)) from error

    def _set_up(self) -> None:
        count = self.problem.block_size(self.wanted)
        schedule.check_memory(self.problem.set_up_bytes(count) + self.others(), self.settings, "the trial vectors")
        problem, seed = self.problem, self.settings.seed
        first = tuning.FIRST_CUTOFF / problem.encoding.length / (1 + problem.offset / problem.scale)
        cutoff = max(first, self.settings.cutoff or 0.0)
        self.sides = [Side(problem, problem.left == "own", problem.trials(count, seed), cutoff, seed)]

    def _check_progress(self) -> None:
        if self.records:
            history = [r.stored() | {"error": max(r.errors[: self.wanted], default=math.inf)} for r in self.records]
            schedule.check_progress(history, self.settings)

    def _sweep(self, excess: float) -> list[Report]:
        cutoffs = [side.cutoff for side in self.sides]
        if self._last_cutoffs and excess < math.inf:
            cutoffs = schedule.aimed(cutoffs, self._last_cutoffs, excess)
        for side, cutoff in zip(self.sides, cutoffs, strict=True):
            side.cutoff = cutoff
            side.tune(self.separation, self.records[-1].time if self.records else 0.0)
        besides = self.others() + tuning.EARLY_GROWTH * self.n_bytes * (len(self.records) < tuning.EARLY_SWEEPS)
        reports = schedule.sweep_all([side.sweeper for side in self.sides], cutoffs, self.settings, besides)
        self._note_unsettled([report.unsettled for report in reports])
        self._last_cutoffs, sizes = cutoffs, [side.state.n_entries for side in self.sides]
        margin = tuning.CHANGE_OVER_LOSS if self.separation is None else tuning.LEVELS_CHANGE_OVER_LOSS
        following = schedule.balanced_cutoffs(cutoffs, reports, sizes, self.problem.encoding.length, margin)
        for side, cutoff in zip(self.sides, following, strict=True):
            side.cutoff = max(cutoff, self.settings.cutoff or 0.0)
        return reports

    def _note_unsettled(self, weights: list[float]) -> None:
        """One exact side makes the value exact, however rough the other is. But the vectors are results too."""
        falling = len(weights) > len(self.unsettled) or max(weights) < tuning.PROGRESS * max(self.unsettled)
        self.lags = falling and max(weights) > self.settings.tol and self.n_bytes < tuning.CHEAP_BYTES
        self.unsettled = weights

    def _judge(self, reports: list[Report]) -> None:
        """Measure the levels after a sweep, go on with the survey, and estimate the errors."""
        record, surveying = self._record(reports), self.separation is None
        pencil = Pencil(self.problem, self.sides[0].state, self.sides[-1].state)
        if self.records and (surveying or not self._stays_in_sector(record, pencil)):
            pencil.sift()
        if surveying and not self._survey(reports[0], record, pencil):
            self.pencil = pencil
            return self.restart(self.asked, self.attempt + 1)
        if not surveying and self.n_bytes > tuning.CHEAP_BYTES:
            self._narrow(record, pencil)
        errors = self._errors(record, pencil)
        if any(error <= self.settings.allowed_error(value) for value, error in zip(pencil.values, errors, strict=True)):
            pencil.sift()
            errors = self._errors(record, pencil)
        self.pencil, self.errors = pencil, errors
        self.records.append(replace(record, values=pencil.values, errors=errors))
        if self.separation is not None:
            self.floors = np.zeros(0)
            if len(pencil.values) < self.wanted:
                return self.restart(self.asked, self.attempt + 1)
            if surveying and self.problem.left == "own":
                self._add_right_side()
            if self.warm:
                warm_start.join(self.warm, self.sides, pencil, self.separation, self.settings.cutoff or 0.0)
                self._last_cutoffs, self.warm = [], None

    def _record(self, reports: list[Report]) -> SweepRecord:
        right, left = reports[0], reports[-1]
        if self._lacks_right_side:
            right = replace(left, lost=1.0, change=0.0)  # the left vectors stand in for it
        return SweepRecord(
            cutoff=self._last_cutoffs[0],
            lost=math.sqrt(right.lost * left.lost),
            unsettled=math.sqrt(right.unsettled * left.unsettled),
            time=min(right.time, left.time) / self.problem.scale,
            capped=right.capped or left.capped,
            bond=self.sides[0].state.bond_dimension(),
            values=np.zeros(0, complex),
            errors=np.zeros(0),
        )

    def _stays_in_sector(self, record: SweepRecord, pencil: Pencil) -> bool:
        """Vectors that were all of the sector and close in steadily are not leaving it, which is checked at the end."""
        last = self.records[-1]
        return len(last.values) == len(pencil.overlap) and record.unsettled < tuning.PROGRESS * last.unsettled

    def _errors(self, record: SweepRecord, pencil: Pencil) -> np.ndarray:
        if self.separation is None or len(self.records) < 2 or self._lacks_right_side:
            return np.full(len(pencil.values), math.inf)
        records = [*self.records[-2:], replace(record, values=pencil.values)]
        return estimates.level_errors(records, pencil.conditions, self.separation, self.problem.error_model)

    def _survey(self, report: Report, record: SweepRecord, pencil: Pencil) -> bool:
        """Drop the vectors that are clearly faster than those wanted. False if the block is too small to tell."""
        (side,), parts = self.sides, self._real_parts
        parts.append(np.sort(np.linalg.eigvals(side.matrix).real))
        if len(parts) == 2:
            self.floors = survey.early_floors(pencil.values, self.values)
        if len(parts) < 3:
            return True
        self.floors, calm = survey.bands(parts, 2).low, report.unsettled < tuning.CALM
        last = pencil.values[self.wanted - 1].real if len(pencil.values) >= self.wanted else math.inf
        dear = self.n_bytes > tuning.DEAR_SURVEY_BYTES
        cut = survey.cut(parts, self.wanted, last, record.time, self.problem.scale, dear)
        if cut and cut.separation * record.time < tuning.QUICK_FOLDINGS and max(pencil.conditions) > tuning.CLUSTERED:
            cut = None
        if cut and (kept := survey.subspace_below(side.matrix, parts[-1], cut.kept)) is not None:
            self.separation = cut.separation
            pencil.restrict(kept, kept)
            side.keep(kept)
            side.leap(self.settings.cutoff or 0.0)
        elif len(parts[-1]) >= self.problem.n_words:
            self.separation = math.inf  # the block holds all that there is
        elif calm and self.attempt > 0 and last < math.inf:
            self.separation = 0.0  # a degenerate level
        patience = tuning.SURVEY_SWEEPS + tuning.SURVEY_SWEEPS_PER_ATTEMPT * self.attempt
        return self.separation is not None or record.capped or (last < math.inf and not calm and len(parts) < patience)

    def _narrow(self, record: SweepRecord, pencil: Pencil) -> None:
        """Drop more vectors, if finer values set them apart from those wanted."""
        errors = self._errors(record, pencil)
        whole = len(pencil.values) == len(pencil.overlap)
        if whole and (cut := survey.later_cut(pencil.values, errors, self.wanted, record.time)):
            kets, bras = (survey.subspace_below(self.sides[i].matrix, pencil.values, cut.kept) for i in (0, -1))
            if kets is not None and bras is not None:
                self.separation = cut.separation
                pencil.restrict(kets, bras)
                for side, kept in zip(self.sides, (kets, bras), strict=False):
                    side.keep(kept)

    def _add_right_side(self) -> None:
        """It starts from the left vectors, which have a part in each right one."""
        left, length = self.sides[0], self.problem.encoding.length
        rough = tuning.FIRST_RIGHT_CUTOFF / length if self.n_bytes > tuning.CHEAP_BYTES else left.cutoff
        right = Side(self.problem, False, left.state, max(rough, left.cutoff), self.settings.seed + 1)
        self.sides, self._last_cutoffs = [right, left], []

    def stored(self) -> dict[str, Any]:
        return {
            "wanted": self.asked,
            "attempt": self.attempt,
            "step": self.separation,
            "cutoffs": [side.cutoff for side in self.sides],
            "history": [record.stored() for record in self.records],
            "unsettled": self.unsettled,
            "real_parts": self._real_parts,
            "states": [side.state.as_type(self.problem.dtype).stored() for side in self.sides],
        }

    def restore(self, stored: dict[str, Any]) -> None:
        self._pose(int(stored["wanted"]), int(stored["attempt"]))
        if not len(stored["states"]):
            return
        self.separation, problem = stored["step"], self.problem
        self._real_parts = [np.atleast_2d(parts)[-1] for parts in stored["real_parts"]]
        pairs = list(zip(stored["states"], stored["cutoffs"], strict=True))
        pairs = pairs[-1:] if self.separation is None else pairs  # older versions surveyed both sides
        for number, (state, cutoff) in enumerate(pairs, 1):
            vectors = Mps.restored(problem.encoding.space, state)
            if vectors.dtype is not problem.dtype:  # older versions held real vectors in complex numbers
                return self.restart(self.asked, self.attempt)
            adjoint = problem.left == "own" and number == len(pairs)
            vectors = vectors.orthonormal_vectors(0.0)  # they may have been in single precision
            self.sides.append(Side(problem, adjoint, vectors, float(cutoff), self.settings.seed))
        self.records = [SweepRecord.restored(record) for record in list(stored["history"])[-3:]]
        if self.records:
            self.unsettled = list(stored.get("unsettled", [self.records[-1].unsettled]))
            self.pencil = Pencil(self.problem, self.sides[0].state, self.sides[-1].state)
            self.pencil.sift()
            errors = np.asarray(self.records[-1].errors)
            self.errors = errors if len(errors) == len(self.values) else np.full(len(self.values), math.inf)
