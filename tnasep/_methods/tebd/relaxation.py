"""The stationary state, as the limit of a run."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._distributions.basins import basins
from ..._distributions.destination import chance_of, destination, parts_reached
from ..._distributions.distribution import Distribution
from ..._distributions.mps_form import MpsForm
from ..._distributions.table import Table
from ..._model import traits
from ..._model.geometry import Model, Ring
from ..._model.parts import Part
from ..._results.state import State, state_with
from ..._runtime.failures import ConvergenceError
from ..._runtime.progress import progress_bar, report
from ..._runtime.settings import OBSERVABLES, Settings
from ..._tensors.mps import Mps
from . import tuning
from .copies import Errors, Richardson
from .limits import Limits
from .measurement import Measured, by_kind, in_tol_terms, measured
from .mixing import Mixed, Mixing
from .starts import Setup, uniform_on

_MOST_ROUNDS = 80

_FIRST_TOL = 1e-3
"""Of the first round: most of the relaxation is done with long steps."""

_MOST_GAIN = 300.0
"""By which one refinement aims to cut the error. Then the run has again only so far to relax."""

_OWN_SHARE = 0.7
"""Of the tolerance, for the splitting and the truncation. The rest is for what has yet to relax."""

_FALLING = 3.0
"""Changes that fall by this factor from one stretch to the next sum to less than the last of them."""


class _Relaxation:
    """Rounds of two equal stretches of time. The change over the second shows what has yet to relax."""

    def __init__(self, model: Model, initial: Distribution | None, part: Part | None, settings: Settings) -> None:
        """`part` is the one closed class in which the run must end, if that is known and is not the whole model."""
        self.model, self.settings = model, settings
        self.unique = part is not None or traits.n_stationary_states(model) == 1
        self.warm = part is None and initial is not None and not (self.unique and isinstance(initial, Table))
        Limits(settings).check_labels(model)
        self.setup = Setup(model, uniform_on(part) if part else initial if self.warm else None, settings, part)
        may_linger = not (self.unique or traits.only_swaps(model))
        self.parts = parts_reached(model, initial) if may_linger and initial is not None else None
        self.history: list[dict[str, Any]] = []
        self.best: State | None = None
        stored = settings.checkpoint.read() if settings.checkpoint else None
        self.stored = stored if stored and stored["fixed"] == self.setup.fixed_options() else {}

    def finish(self, bar: Any) -> State:
        setup, settings = self.setup, self.settings
        self._check_basins()
        copies, mixed, span = self._first_round(bar)
        for _ in range(_MOST_ROUNDS):
            result, early, late = self._two_stretches(copies, span)
            falling = late.max() < max(early.max() / _FALLING, result.errors.truncation.max(), tuning.LEAST_TRUNCATION)
            left = late * max(2 * mixed.relaxation / span, 1.0) if falling else np.full(2, math.inf)
            self.history.append(result.entry(copies) | {"span": span, "relaxation": float(left.max())})
            state = self._keep(result.chain, result.errors.total + left + mixed.doubt)
            bar.update()
            report(bar, settings.error_in_tol_terms(state.errors), settings.tol, state.density().mean(), "mean density")
            errors, rest = Errors(*map(self._in_tol_terms, result.errors)), self._in_tol_terms(left)
            room = settings.tol - self._in_tol_terms(tuning.rounding(setup.encoding.length) + mixed.doubt)
            if copies.fixed:  # the user's dt sets the error, and nothing else should add much to it
                room -= errors.splitting if settings.tol_binds else 0.0
                room = min(room, max(errors.splitting / 4, self._in_tol_terms(10 * tuning.LEAST_TRUNCATION)))
                errors = errors._replace(splitting=0.0)
            if errors.total + rest <= room:
                return state
            if room <= 0 or not copies.measurable:
                break
            if not falling or (errors.total <= _OWN_SHARE * room and span < 2 * mixed.relaxation):
                span *= 2
            elif errors.total > max(_OWN_SHARE * room, rest):
                finer = copies.tightened(errors, max(_OWN_SHARE * room, errors.total / _MOST_GAIN))
                if finer is None:
                    break
                # Among several stationary states, an error in their shares would never relax.
                copies = setup.copies(setup.tidied(result.chain.mps) if self.unique else setup.start, *finer)
            progress = {"dt": copies.dt, "cutoff": copies.cutoff, "span": span, "mixed": list(mixed)}
            self._save(lambda copies=copies, progress=progress: progress | {"copies": copies.stored()})
        assert self.best is not None
        hidden = ", since a mode as slow as the slowest move cannot be ruled out" if mixed.doubt > settings.tol else ""
        error = settings.error_in_tol_terms(self.best.errors)
        raise ConvergenceError(f"the error is {error:.1e}{setup.limited_by(copies)}{hidden}")

    def _check_basins(self) -> None:
        """A single run shows no slow mode within a closed class, so each class is searched for more than one basin."""
        if self.parts is None:
            return
        encoding, settings = self.setup.encoding, self.settings
        for part in self.parts.closed:
            if chance_of(self.setup.chain, self.parts.dynamics.leading_to(part)) > settings.tol / 10:
                found = basins(encoding, part, settings.seed, settings.deadline)
                if sum(basin.lasts for basin in found) > 1:
                    raise ConvergenceError("one of the closed classes that the start can reach has metastable states")

    def _transient_share(self, at_rest: Mps) -> float:
        """A run that rests outside the closed classes has not arrived, however long it may stay."""
        if self.parts is None or self.parts.shattered:
            return 0.0
        share = abs(chance_of(MpsForm.normalised(self.setup.encoding, at_rest), self.parts.transient))
        if share > self.settings.tol:
            raise ConvergenceError(f"the run rests in a metastable state, with the probability {share:.1e}")
        return share

    def _first_round(self, bar: Any) -> tuple[Richardson, Mixed, float]:
        """The copies, what is known of the relaxation, and the length of a stretch."""
        setup, stored, length = self.setup, self.stored, self.setup.encoding.length
        if "copies" in stored:
            copies = setup.copies(setup.start, stored["dt"], stored["cutoff"])
            copies.restore(stored["copies"])
            self._keep_unconverged(copies.copies[0].mps)
            return copies, Mixed(*stored["mixed"]), stored["span"]
        start = setup.start
        if "lanes" in stored and self.unique:  # from release 0.1, which had not looked for slow modes
            start = Mps.restored(setup.encoding.space, stored["lanes"][0]["mps"])
        self._keep_unconverged(start)
        if self._has_known_relaxation():
            mixed, span = Mixed(length**2 / (4 * setup.scale), 0.0), max(length, 2) / setup.scale
        else:
            mixed, reached = self._mix(bar)
            start = reached if self.unique and not self.warm and start is setup.start else start
            span = max(2 * mixed.relaxation, 2 / setup.scale)
        allowed = max(tuning.allowed_chance(self.model, self.settings), _FIRST_TOL * self.unique)
        guess = tuning.first_guess(self.model, allowed, self.settings, self._remembered(span) * span * setup.scale)
        return setup.copies(start, *guess), mixed, span

    def _has_known_relaxation(self) -> bool:
        """With one `right` and one `left`, no wave of tokens is slower than diffusion. A ring's Bragg modes may be."""
        no_bragg_modes = not isinstance(self.model, Ring) or self.setup.chain.unplaced or not self.warm
        return self.unique and traits.uniform_rates(self.model) is not None and no_bragg_modes

    def _mix(self, bar: Any) -> tuple[Mixed, Mps]:
        mixing = Mixing(self.setup, self.unique)
        if "mixing" in self.stored:
            mixing.restore(self.stored["mixing"])

        def after() -> None:
            self._keep_unconverged(mixing.reached)
            report(bar, mixing.distance, mixing.depth, note=f"forgetting the start, t={mixing.clock:.3g}")
            self._save(lambda: {"mixing": mixing.stored()})

        mixed = mixing.finish(after)
        return mixed._replace(doubt=mixed.doubt + self._transient_share(mixing.reached)), mixing.reached

    def _two_stretches(self, copies: Richardson, span: float) -> tuple[Measured, np.ndarray, np.ndarray]:
        """The result, and the change over each stretch of the two copies that it and its error rest on."""
        gauge, vectors = self.setup.gauge, [copy.mps for copy in copies.copies[:2]]
        for _ in range(2):
            if self.unique:  # what was lost earlier has relaxed away
                copies.forget_losses()
            copies.advance(span)
            self.setup.confine(copies)
            vectors += [copy.mps for copy in copies.copies[:2]]
        readings = np.array(gauge.read(vectors))
        changes = [gauge.size(change) for change in readings[2:] - readings[:-2]]
        early, late = np.reshape(changes, (2, 2, 2)).max(axis=1)
        return measured(copies, gauge, self._remembered(span)), early, late

    def _remembered(self, span: float) -> float:
        hops = span * self.setup.scale
        return tuning.memory(self.model, hops) / hops

    def _keep(self, chain: MpsForm, errors: np.ndarray) -> State:
        state = state_with(chain, by_kind(self.setup.encoding, errors), "tebd", history=tuple(self.history))
        badness = self.settings.error_in_tol_terms
        if self.best is None or badness(state.errors) <= badness(self.best.errors):
            self.best = state
        return state

    def _keep_unconverged(self, mps: Mps) -> None:
        self._keep(MpsForm.normalised(self.setup.encoding, mps), np.full(2, math.inf))

    def _in_tol_terms(self, errors: Any) -> float:
        return in_tol_terms(self.model, self.settings, errors)

    def _save(self, progress: Any) -> None:
        checkpoint = self.settings.checkpoint
        if checkpoint and checkpoint.due():
            checkpoint.write({"fixed": self.setup.fixed_options()} | progress())


def stationary(model: Model, initial: Distribution | None, settings: Settings) -> State:
    by_remainder = (traits.n_stationary_states(model) or 1) > 1  # which the labels keep apart
    end = None if by_remainder else destination(model, initial)
    if end and end.frozen:
        return state_with(end.frozen, dict.fromkeys(OBSERVABLES, 0.0), "tebd")
    relaxation = _Relaxation(model, initial, end.part if end and settings.encoding != "reduced" else None, settings)
    with progress_bar(settings, "TEBD", unit="round") as bar:
        try:
            return relaxation.finish(bar)
        except (ConvergenceError, FloatingPointError) as error:
            kind = type(error) if isinstance(error, ConvergenceError) else ConvergenceError
            raise kind(f"TEBD cannot reach tol={settings.tol:g}: {error}", relaxation.best) from None
