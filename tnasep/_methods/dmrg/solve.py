"""The slowest levels of one problem, refined sweep by sweep, each with its error.

Right and left vectors are found apart. A Rayleigh-Ritz step with both has the product of their errors,
and also unmixes levels that lie close together.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
from scipy.optimize import linear_sum_assignment

from ..._distributions.mps_form import MpsForm
from ..._runtime.settings import Settings
from ..._tensors.mps import Mps, sandwich, sandwiches
from . import schedule
from .orthonormal import OrthonormalBasis, TimeEvolution
from .problems import Problem
from .sweep import Report, Sweeper

_ATTEMPTS = 5
_ROUNDING = 4e-16
_QUICK = 0.5  # e-foldings in a sweep


class Solve:
    """`values` and `errors` hold the slowest levels so far, by real part. The errors are infinite until then.

    A few more vectors than `wanted` are swept at first. Once a clear step in the real parts sets some of
    them apart as faster, those are dropped. If none shows, or spurious levels crowd in, the solve begins
    again with the next attempt's problem.
    """

    def __init__(
        self,
        build: Callable[[int, int], Problem],
        wanted: int,
        settings: Settings,
        stored: dict[str, Any] | None = None,
    ) -> None:
        self.build, self.settings = build, settings
        self._matrices: np.ndarray  # see `_measure`
        if stored is None:
            self.restart(wanted, 0)
        else:
            self._restore(stored)

    def restart(self, wanted: int, attempt: int) -> None:
        if attempt == _ATTEMPTS:
            self._measure(True)
            self.values = self._ritz()[0]
            self.errors = np.full(len(self.values), math.inf)
            raise schedule.Stuck("the slowest levels could not be told apart from the others")
        self._pose(wanted, attempt)
        start = self.problem.trials(self.problem.block_size(self.wanted), self.settings.seed)
        self._begin([start] * (2 if self.problem.left == "own" else 1))

    def _pose(self, wanted: int, attempt: int) -> None:
        self.problem, self.attempt, self.asked = self.build(wanted, attempt), attempt, wanted
        self.wanted = min(wanted, self.problem.dimension)
        self.step: float | None = None  # in the real part, from the block to the levels left out
        self._measured = self.problem.operator.with_identity()
        self.history: list[dict[str, Any]] = []
        self.values, self.errors = np.zeros(0, complex), np.zeros(0)
        self.floors = np.zeros(0)  # below the real parts of the levels, even before the block is sorted out
        self._real_parts: list[np.ndarray] = []

    def _begin(self, states: list[Mps]) -> None:
        problem, seed = self.problem, self.settings.seed
        operators = [problem.driver, problem.driver.adjoint()][: len(states)]
        self.sweepers = [
            Sweeper(
                own,
                state,
                TimeEvolution(state, problem.scale, problem.avoided),
                OrthonormalBasis(own, problem.scale, problem.encoding.span > 2, seed + i),
            )
            for i, (own, state) in enumerate(zip(operators, states, strict=True))
        ]
        first = schedule.FIRST_CUTOFF / problem.encoding.length / (1 + problem.offset / problem.scale)
        self.cutoffs = [max(first, self.settings.cutoff or 0.0)] * len(states)

    @property
    def n_bytes(self) -> int:
        return sum(sweeper.n_bytes for sweeper in self.sweepers)

    def advance(self, n_results: int = 1, others: Sequence[Solve] = ()) -> None:
        """One more sweep. Raises Stuck if it would not help, or leave no memory for the results and other solves."""
        if self.history:
            schedule.check_progress(self.history, self.settings)
        largest = max(sweeper.state.n_bytes for solve in (self, *others) for sweeper in solve.sweepers)
        besides = 1.5 * (2 * n_results + 1) * largest + sum(solve.n_bytes for solve in others)
        besides += 1.2 * self.n_bytes * (len(self.history) < 3)  # the first sweeps also add many labels
        reports = schedule.sweep_all(self.sweepers, self.cutoffs, self.settings, besides)
        activity = math.sqrt(reports[0].activity * reports[-1].activity)
        entry: dict[str, Any] = {
            "cutoff": self.cutoffs[0],
            "activity": activity,
            "capped": any(report.capped for report in reports),
        }
        entry["time"] = min(report.time for report in reports)
        self._tighten(reports)
        # A lone vector that closes in steadily is not leaving its sector, so that is checked only at the end.
        trusted = (
            self.settled and len(self.sweepers[0].update.matrix) == 1 and activity < 0.3 * self.history[-1]["activity"]
        )
        self._measure(not trusted)
        values, condition = self._ritz()
        if not self.settled:
            if not self._settle(reports, values):
                return self.restart(self.asked, self.attempt + 1)
            values, condition = self._ritz() if self.settled else (values, condition)
        errors = self._errors(entry | {"values": values}, condition)
        if trusted and len(values) and errors[0] <= self.settings.allowed_error(values[0]):
            self._measure_shift()
            values = self._ritz()[0]
        if self.settled and len(values) < self.wanted:
            return self.restart(self.asked, self.attempt + 1)
        if self.settled:
            self.floors = np.zeros(0)
        entry |= {"values": values, "bond": self.sweepers[0].state.bond_dimension()}
        self.values, self.errors = values, errors
        wanted = self.errors[: self.wanted]
        self.history.append(entry | {"errors": self.errors, "error": wanted.max() if len(wanted) else math.inf})

    def _tighten(self, reports: list[Report]) -> None:
        length = self.problem.encoding.length
        self.cutoffs = [
            schedule.next_cutoff(cutoff, report.activity, length, self.settings.cutoff)
            for cutoff, report in zip(self.cutoffs, reports, strict=True)
        ]
        if len(self.sweepers) == 2:
            # Only the product of the two errors counts, so the side with the smaller bonds does more.
            sizes = [sweeper.state.n_bytes for sweeper in self.sweepers]
            cheap = int(sizes[1] < sizes[0])
            if sizes[1 - cheap] > 2 * sizes[cheap]:
                self.cutoffs[cheap] = schedule.next_cutoff(self.cutoffs[cheap] / 3, 1.0, length, self.settings.cutoff)

    def _settle(self, reports: list[Report], values: np.ndarray) -> bool:
        """Drop the vectors that are clearly faster than those wanted. False if the block is too small to tell."""
        problem = self.problem
        parts = (
            np.array([np.sort(np.linalg.eigvals(sweeper.update.matrix).real) for sweeper in self.sweepers])
            + problem.offset
        )
        self._real_parts.append(parts)
        count, sweeps = parts.shape[1], len(self._real_parts)
        if sweeps == 2 and (n := min(len(values), len(self.values))):
            self.floors = 0.9 * values[:n].real - 3 * np.abs(values[:n] - self.values[:n])
        if sweeps < 3:
            return True
        unsure = np.abs(np.array(self._real_parts[-3:-1]) - parts).max(axis=(0, 1)) + np.ptp(parts, axis=0)
        self.floors, high = parts.min(axis=0) - unsure, parts.max(axis=0) + unsure
        # Spurious levels may be among the slowest, so a cut must also lie beyond enough true ones.
        last = values[self.wanted - 1].real if len(values) >= self.wanted else math.inf
        steps = {n: self.floors[n:].min() - max(*high[:n], last) for n in range(self.wanted, count)}
        # A level left out should die away within a few sweeps. If none does, the clearest cut is taken in the end.
        time = max(min(report.time for report in reports), 1e-300)
        cuts = [n for n, step in steps.items() if step > min(_QUICK / time, 1e-3 * problem.scale + 0.2 * abs(last))]
        if sweeps >= 5 and not cuts:
            cuts = sorted((n for n, step in steps.items() if step * time > _QUICK / 10), key=lambda n: -steps[n])
        calm = max(report.activity for report in reports) < 1e-12
        if cuts:
            self._keep([(own[cuts[0] - 1] + own[cuts[0]]) / 2 for own in parts - problem.offset])
            self.step = steps[cuts[0]]
            # The vectors dropped were the restless ones, and held the cutoffs up. Large bonds cannot afford a leap.
            bond = self.sweepers[0].state.bond_dimension()
            leap = 100 if bond < 200 else 30 if bond < 1000 else 1
            self.cutoffs = [max(own / leap, self.settings.cutoff or 0.0, schedule.LAST_CUTOFF) for own in self.cutoffs]
        elif count >= problem.n_words:
            self.step = math.inf  # the block holds all that there is
        elif calm and self.attempt > 0 and last < math.inf:
            self.step = 0.0  # a degenerate level
        patient = last < math.inf and not calm and sweeps < 10 + 6 * self.attempt
        return self.settled or patient or any(report.capped for report in reports)

    @property
    def settled(self) -> bool:
        return self.step is not None

    def _keep(self, limits: list[float]) -> None:
        """Go on with the vectors of each side whose real parts lie below its limit."""
        kept = [
            _slower_than(sweeper.update.matrix, limit) for sweeper, limit in zip(self.sweepers, limits, strict=True)
        ]
        for sweeper, combinations in zip(self.sweepers, kept, strict=True):
            sweeper.state = sweeper.state.combined(combinations)
            sweeper.update.matrix = combinations.conj().T @ sweeper.update.matrix @ combinations
        bras = kept[-1].T if self.problem.left == "mirror" else kept[-1].conj().T
        self._matrices = bras @ self._matrices @ kept[0]

    def _measure(self, shift: bool) -> None:
        """Between the left and right vectors: the identity, the operator, and the shift's distance from the sector."""
        right, left = self.sweepers[0].state, self.sweepers[-1].state
        self._left = [left]  # as blocks
        if self.problem.left == "mirror":
            columns = np.eye(left.n_vectors)[:, :, None]
            self._left = [(left.combined(own) if len(columns) > 1 else left).mirrored().conjugate() for own in columns]
        both = np.concatenate([sandwiches(block, self._measured, right) for block in self._left], axis=1)
        self._matrices = np.array([*both, 0 * both[0]])
        if shift:
            self._measure_shift()

    def _measure_shift(self) -> None:
        if shift := self.problem.shift:
            shifted = np.vstack([sandwich(block, shift[0], self.sweepers[0].state) for block in self._left])
            self._matrices[2] = self._matrices[0] - shifted / shift[1]

    def _ritz(self) -> tuple[np.ndarray, np.ndarray]:
        """The levels of the sector in the block, and their condition numbers."""
        problem, (overlap, matrix, away) = self.problem, self._matrices
        # The term with the shift is 0 on the sector, and splits it from a spurious level of equal value.
        split = 0.37 * problem.scale * (len(matrix) > 1)
        values, bras, kets = scipy.linalg.eig(matrix + split * away, overlap, left=True)
        with np.errstate(all="ignore"):
            norms, strays = np.sum(bras.conj() * (np.array([overlap, away]) @ kets), axis=1)
            strays = strays / norms
            values, condition = values - split * strays, 1 / np.abs(norms)
        own = np.flatnonzero(np.isfinite(values) & (np.abs(strays) < 0.3 * min(2 * np.pi / problem.encoding.length, 1)))
        own = own[np.argsort(values[own].real, kind="stable")]
        self._kets, self._bras = kets[:, own], (bras / norms.conj())[:, own] if len(own) else bras
        return values[own], np.minimum(condition[own], np.linalg.norm(np.linalg.pinv(overlap, 1e-16), 2) * 1e6)

    def _errors(self, entry: dict[str, Any], condition: np.ndarray) -> np.ndarray:
        """From how far each level moved in the last two sweeps, and from how much the vectors still change.

        The moves alone can vanish by chance or in a stall; the activity alone misses slow drifts.
        """
        values = entry["values"]
        if self.step is None or len(self.history) < 2:
            return np.full(len(values), math.inf)
        last, before = (_distances(values, earlier["values"]) for earlier in self.history[:-3:-1])
        gain = min(entry["activity"] / max(self.history[-1]["activity"], 1e-300), 1.0)
        activity = entry["activity"]
        if self.problem.encoding.span > 2:  # a long move takes a sweep each way to enter the bases
            activity, gain = max(activity, self.history[-1]["activity"]), max(gain, 0.3)
        share = max(self.problem.share(activity), 1.0 * entry["capped"])
        floor = self.problem.scale * condition * (share * activity + _ROUNDING * (8 + self.problem.encoding.length))
        if self.step < math.inf and self.step * entry["time"] < _QUICK:
            # A level this close hardly moves the vectors. It adds up to residual^2 / step, or the residual itself.
            length = self.problem.encoding.length
            pace = min(length / max(entry["time"], 1e-300), self.problem.scale)
            residual = math.sqrt(activity / length + entry["cutoff"]) * pace
            floor += condition * residual**2 / max(self.step, residual)
        return np.maximum(last, before * gain) * (1 + 2 * gain) + floor

    def vectors(self, index: int) -> tuple[MpsForm, MpsForm] | None:
        """The right and left vectors of a level."""
        right = self.sweepers[0].state.combined(self._kets[:, [index]])
        left = self.sweepers[-1].state
        if self.problem.left == "mirror":
            left = left.combined(self._bras[:, [index]].conj()).mirrored().conjugate()
        else:
            left = left.combined(self._bras[:, [index]])
        return self.problem.vectors(right.as_type(complex), replace(left.as_type(complex)))

    def stored(self) -> dict[str, Any]:
        return {
            "wanted": self.asked,
            "attempt": self.attempt,
            "step": self.step,
            "cutoffs": self.cutoffs,
            "history": self.history,
            "real_parts": self._real_parts,
            "states": [sweeper.state.stored() for sweeper in self.sweepers],
        }

    def _restore(self, stored: dict[str, Any]) -> None:
        self._pose(int(stored["wanted"]), int(stored["attempt"]))
        self._begin([Mps.restored(self.problem.encoding.space, state) for state in stored["states"]])
        self.step, self.cutoffs = stored["step"], list(stored["cutoffs"])
        self.history, self._real_parts = list(stored["history"])[-3:], list(stored["real_parts"])
        if self.history:
            self._measure(True)
            self.values, self.errors = self._ritz()[0], np.asarray(self.history[-1]["errors"])


def _slower_than(matrix: np.ndarray, limit: float) -> np.ndarray:
    """An orthonormal basis of the invariant subspace with real parts below `limit`."""
    _, vectors, count = scipy.linalg.schur(matrix, sort=lambda value, _=None: value.real < limit)
    return vectors[:, :count]


def _distances(values: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """How far each value is from its partner among the earlier ones."""
    table, result = np.abs(values[:, None] - earlier[None, :]), np.full(len(values), math.inf)
    rows, columns = linear_sum_assignment(table)
    result[rows] = table[rows, columns]
    return result
