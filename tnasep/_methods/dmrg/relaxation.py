"""The stationary state. Its left vector is known, but observables have the error of the right one alone."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._distributions.conversions import recoded
from ..._distributions.distribution import Distribution
from ..._distributions.mps_form import MpsForm
from ..._encodings.words import Encoding, Lattice, encoding_for
from ..._model import traits
from ..._model.geometry import Model, OpenChain, Ring
from ..._results.state import State, fingerprint
from ..._runtime.failures import ConvergenceError
from ..._runtime.progress import progress_bar
from ..._runtime.settings import Settings
from ..._tensors.mps import Mps
from . import schedule
from .approaches import Approach, Balanced, Oblique, Start
from .sweeps import Report

_AGREED = 3e-5
_RETREATS = 2
_COPIES = 10  # of each state, in memory: those to go back to, the best one, and the forms that are measured


class Relaxation:
    """Sweeps from the mean field, and from a second, skewed start as a witness.

    A very slow mode would hide under the changes from sweep to sweep. It keeps the two runs apart, though,
    and so does a second stationary state. The witness is dropped once they agree.
    """

    def __init__(self, model: Model, initial: Distribution | None, settings: Settings) -> None:
        self.settings, self.known = settings, traits.n_stationary_states(model)
        picking = self.known != 1 and initial is not None
        self.encoding = encoding = (
            _encoding_to_pick(model, initial, settings) if picking else encoding_for(model, settings.encoding)
        )
        stored = settings.checkpoint.read() if settings.checkpoint else None
        oblique = stored.get("approach") == Oblique.name if stored else isinstance(model, OpenChain)
        self.approach: Approach = (Oblique if oblique else Balanced)(encoding, settings.seed)
        if stored:
            self.approach.rough = bool(stored.get("rough", True))
            starts = [(gauge, Mps.restored(encoding.space, state)) for gauge, state in stored["states"]]
        else:
            witness = not (picking or (traits.has_momentum(model) and traits.uniform_rates(model)))
            starts = self.approach.starts(_hint(initial, encoding, picking), witness)
        self._begin(starts)
        self.cutoff = max(float(stored["cutoff"]) if stored else self.approach.first_cutoff, settings.cutoff or 0.0)
        self.history: list[dict[str, Any]] = []
        self.prints: list[np.ndarray] = []
        self.best: State | None = None
        self._best_print = np.zeros(0)
        self._least = [math.inf] * len(starts)  # activity of each run
        self._reports: list[Report] = []  # of the main run
        self._apart: list[float] = []
        self._slowest = 0.0  # the share of their distance that the two runs kept in a sweep

    @property
    def sweepers(self) -> list[Any]:
        return self.approach.sweepers

    def _begin(self, starts: list[Start]) -> None:
        self.approach.begin(starts)
        self._sound = [starts]  # the states after the last few sweeps, the earliest first

    def _retreat(self) -> None:
        """Go back a few sweeps from a run that has blown up, and on with more caution."""
        self.approach.retreats, self.approach.rough = self.approach.retreats + 1, True
        if self.approach.retreats > _RETREATS:
            raise schedule.Stuck(
                "the sweeps diverge, as they can with long jams of long molecules or with a very slow mode; "
                "method='exact' or 'monte_carlo' may still serve"
            )
        self._begin(self._sound[0][: len(self.sweepers)])
        self.prints = []

    def run(self) -> State:
        checkpoint = self.settings.checkpoint
        with progress_bar(self.settings, "DMRG", unit="sweep") as bar:
            try:
                while self.best is None or self.best.error > self.settings.tol:
                    if self.history:
                        schedule.check_progress(self.history, self.settings)
                    self._advance()
                    if self.history:
                        bar.set_postfix(bond=self.history[-1]["bond"], error=self.history[-1]["error"], refresh=False)
                    bar.update()
                    if checkpoint and checkpoint.due():
                        states = [[gauge, state.stored()] for gauge, state in self._sound[-1][: len(self.sweepers)]]
                        approach = {"approach": self.approach.name, "rough": self.approach.rough}
                        checkpoint.write(approach | {"cutoff": self.cutoff, "states": states})
            except schedule.Stuck as stuck:
                if (
                    len(self.sweepers) == 2
                    and self.known is None
                    and self.history
                    and self.history[-1]["activity"] < 1e-14
                ):
                    raise ValueError(
                        f"{self.encoding.model} seems to have several stationary states, since two starts settle "
                        "apart: pass initial= to pick one, with method='exact' or 'tebd'"
                    ) from None
                best = self.best
                if best and len(self.sweepers) == 2 and not isinstance(stuck, schedule.Limited):
                    best = replace(best, error=math.inf, errors={})  # the two runs never met, and both may be far off
                raise ConvergenceError(f"DMRG cannot reach tol={self.settings.tol:g}: {stuck}", best) from None
        return self.best

    def _advance(self) -> None:
        copies = _COPIES * max(sum(state.n_bytes for _, state in states) for states in self._sound)
        try:
            reports = schedule.sweep_all(self.sweepers, [self.cutoff] * len(self.sweepers), self.settings, copies)
            states = self.approach.states()
            chains = [MpsForm.normalised(self.encoding, state.gauged(gauge)) for gauge, state in states]
        except (schedule.Diverged, FloatingPointError):
            return self._retreat()
        wild = max(1.0, self.approach.wild * self.encoding.length)
        for report, least, chain in zip(reports, self._least, chains, strict=False):
            if not (report.activity <= max(wild, 100 * least) and chain.letter_chances().min() > -1):
                return self._retreat()
        self._least = [min(own.activity, least) for own, least in zip(reports, self._least, strict=False)]
        self._sound = [*self._sound[-2:], states]
        self._reports.append(reports[0])
        own, *witness = map(fingerprint, chains)
        activity, capped = reports[0].activity, reports[0].capped
        moves = [float(np.abs(own - earlier).max()) for earlier in self.prints]
        entry = {"cutoff": self.cutoff, "activity": activity, "capped": capped, "bond": chains[0].bond_dimension()}
        entry |= dict(zip(("move", "stride"), [*moves, math.inf, math.inf], strict=False))
        error = self._error(entry, moves) if len(moves) == 2 and len(self.history) > 2 else math.inf
        if witness:
            apart = float(np.abs(own - witness[0]).max())
            self._apart.append(apart)
            if len(self._apart) > 2 and apart > 3 * entry["move"]:
                self._slowest = math.sqrt(apart / max(self._apart[-3], apart))
            if apart < _AGREED:
                self.sweepers.pop()
            error = max(error, apart if apart < _AGREED else min(self.approach.doubt * apart, 1.0))
        self.history.append(entry | {"error": error})
        self.approach.adapt(chains, self._reports, self._creeping())
        self.prints = [own, *self.prints[:1]]
        self.cutoff = max(self.approach.next_cutoff(self.cutoff, self._reports), self.settings.cutoff or 0.0)
        # A later state may show that the error of the best one was too small.
        if self.best is not None and error < math.inf:
            beyond = float(np.abs(own - self._best_print).max()) - error
            self.best = replace(self.best, error=max(self.best.error, beyond), errors={})
        if self.best is None or error <= self.best.error:
            self._best_print = own
            shown = tuple({name: step[name] for name in ("error", "bond", "cutoff")} for step in self.history)
            self.best = State(chains[0], error, "dmrg", history=shown)

    def _creeping(self) -> bool:
        if len(self.history) < 7:
            return False
        stays_apart = len(self.sweepers) == 2 and self._slowest > 0.8
        return stays_apart or bool(self.history[-1]["stride"] > 0.25 * self.history[-5]["stride"])

    def _error(self, entry: dict[str, Any], moves: list[float]) -> float:
        """From the last moves, with the sum of those to come if they fall slowly, and from the activity.

        Sweeps with and against the drift differ, so a pair of them is the unit.
        """
        activities = [step["activity"] for step in (*self.history[-3:], entry)]
        gain = min(max(activities[2:]) / max(*activities[:2], 1e-300), 1.0) ** 0.5
        slowing = (entry["move"] + self.history[-1]["move"]) / max(2 * self.history[-2]["move"], 1e-300)
        ratio = min(max(min(gain, slowing), self._slowest), 0.95)
        limited = entry["capped"] or self.cutoff <= (self.settings.cutoff or 0.0)
        floor = max(self.approach.floor(report, limited) for report in self._reports[-2:])
        rounding = 1e-15 * (8 + self.encoding.length) * max(1.0, traits.rate_scale(self.encoding.model))
        # A value that has overshot stands still for a moment, though not for two pairs.
        turning = min(3 * moves[1], 0.35 * (moves[1] + self.history[-2]["stride"]))
        if len(self.history) > 4:  # the fall from one pair to the next is erratic, and that over two pairs less so
            late, early = max(moves[1], self.history[-1]["stride"]), max(own["stride"] for own in self.history[-5:-3])
            pace = min(math.sqrt(late / max(early, 1e-300)), 0.8)
            turning = max(turning, moves[1] * 2 * pace / (1 - pace))
        return max(moves[0], moves[1] * 2 * ratio / (1 - ratio), turning, floor, rounding)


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
