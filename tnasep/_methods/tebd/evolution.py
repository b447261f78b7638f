"""Distributions at given times, and the stationary state as their limit."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._distributions.conversions import uniform_chain
from ..._distributions.distribution import Distribution
from ..._distributions.mps_form import MpsForm
from ..._model import traits
from ..._model.geometry import Model
from ..._results.state import State, distribution_of, fingerprint
from ..._runtime.failures import ConvergenceError
from ..._runtime.progress import progress_bar
from ..._runtime.settings import Settings
from ..._tensors import assembly, probabilities
from ..._tensors.mps import UNLIMITED, Mps
from .gates import Splitting
from .lanes import Errors, Lanes, OutOfMemory, first_guess
from .starts import as_start

_PASSES = 8


class _Evolution:
    def __init__(self, model: Model, initial: Distribution, settings: Settings) -> None:
        start = as_start(model, initial, settings.encoding)
        self.encoding, self.settings, self.scale = start.encoding, settings, traits.rate_scale(model)
        self.start, self.splitting = probabilities.truncate(start.mps, 1e-28, UNLIMITED)[0], Splitting(start.encoding)
        self.history: list[dict[str, Any]] = []
        self.inherited = float(getattr(initial, "start_error", 0.0))
        self.stored = settings.checkpoint.read() if settings.checkpoint else None
        if self.stored and self.stored["fixed"] != self._fixed():
            self.stored = None  # progress under other limits is of no use

    def _fixed(self) -> list[Any]:
        return [self.settings.dt, self.settings.cutoff, self.settings.max_bond]

    def lanes(self, start: Mps, dt: float, cutoff: float) -> Lanes:
        return Lanes(self.splitting, start, dt, cutoff, self.settings)

    def resumed(self) -> Lanes:
        """The lanes of the checkpoint, or the first guess."""
        if not self.stored:
            return self.lanes(self.start, *first_guess(self.scale, self.settings.tol, self.settings))
        lanes = self.lanes(self.start, self.stored["dt"], self.stored["cutoff"])
        lanes.restore(self.stored)
        return lanes

    def save(self, lanes: Lanes, force: bool, progress: Any) -> None:
        checkpoint = self.settings.checkpoint
        if checkpoint and (force or checkpoint.due()):
            checkpoint.write(lanes.stored() | {"fixed": self._fixed()} | progress())

    def measured(self, lanes: Lanes, lean: bool = False) -> tuple[State, Errors, np.ndarray]:
        """The result that the lanes hold, its errors and its fingerprint.

        If `lean`, that leaves out the correlations of sites that are surely full or empty, which the densities fix.
        """
        chains = [MpsForm.normalised(self.encoding, lane.mps) for lane in lanes.lanes]
        lean = lean and not chains[0].unplaced and 0 not in self.encoding.model.sizes
        densities = np.concatenate([chain.density() for chain in chains])
        unsure = np.flatnonzero(np.abs(densities * (1 - densities)).max(axis=0) > 1e-13)

        def printed(chain: MpsForm) -> np.ndarray:
            return fingerprint(chain, partial(chain.correlation_among, positions=unsure) if lean else None)

        prints = [printed(chain) for chain in chains]
        errors, weights, chain = lanes.errors(prints), lanes.weights(), chains[0]
        combined = sum(weight * own for weight, own in zip(weights, prints, strict=False))
        slip = 0.0
        if len(weights) > 1 and lanes.lanes[0].mps is not lanes.lanes[1].mps:
            total = assembly.added([(weight, lane.mps) for weight, lane in zip(weights, lanes.lanes, strict=False)])
            chain = MpsForm.normalised(
                self.encoding, probabilities.truncate(total, lanes.cutoff, lanes.lanes[0].max_bond)[0]
            )
            slip = float(np.abs(printed(chain) - combined).max())
        errors = Errors(errors.splitting, errors.truncation + slip)
        rounding = 1e-14 * (8 + self.encoding.length) * max(self.scale, 1.0)
        entry = {"dt": lanes.dt, "cutoff": lanes.cutoff, "bond": chain.bond_dimension(), **errors._asdict()}
        return (
            State(chain, errors.total + rounding + self.inherited, "tebd", history=(*self.history, entry)),
            errors,
            np.asarray(combined),
        )


def evolve(model: Model, initial: Distribution, times: np.ndarray, settings: Settings) -> list[State]:
    """A pass that misses the tolerance is given up there, and the next begins again with finer settings."""
    job, best = _Evolution(model, initial, settings), []
    lanes, stored = job.resumed(), job.stored or {"states": [], "done": 0}
    states = [State(MpsForm.restored(model, own), error, "tebd") for own, error in stored["states"]]
    done = int(stored["done"])
    if any(state.error > settings.tol for state in states) and not lanes.fixed:
        lanes, states, done = job.lanes(job.start, *first_guess(job.scale, settings.tol, settings)), [], 0
    with progress_bar(settings, "TEBD", total=float(times[-1]), unit="t") as bar:
        while len(states) < len(times):
            now = float(times[len(states) - 1]) if states else 0.0
            span = float(times[len(states)]) - now

            def progress(done: int = 0, states: list[State] = states) -> dict[str, Any]:
                return {"states": [[distribution_of(state).stored(), state.error] for state in states], "done": done}

            def after(done: int, lanes: Lanes = lanes, now: float = now, span: float = span) -> None:
                bar.update(round(now + span * done / lanes.strides(span), 3) - bar.n)
                job.save(lanes, False, lambda: progress(done))

            try:
                lanes.advance(span, done, after)
                state, errors, _ = job.measured(lanes, lean=True)
            except (OutOfMemory, FloatingPointError) as error:
                raise ConvergenceError(str(error), max(states, best, key=len)) from None
            done, allowed = 0, settings.tol - (state.error - errors.total)
            if lanes.fixed:  # the user's dt sets the error, and the bonds should not add to it
                errors, allowed = errors._replace(splitting=0.0), min(allowed, max(errors.splitting / 5, 1e-11))
            if errors.total > allowed > 0 and len(job.history) < _PASSES:
                finer = lanes.tightened(errors, allowed, ahead=min(times[-1] / (now + span), 5.0))
                if finer:
                    job.history.append(state.history[-1])
                    best, states, lanes = max(states, best, key=len), [], job.lanes(job.start, *finer)
                    continue
            if state.error > settings.tol and not (lanes.fixed and errors.total <= settings.tol):
                raise ConvergenceError(_reason(state, lanes), max(states, best, key=len))
            states.append(state)
            job.save(lanes, len(states) == len(times), progress)
    return states


def _reason(state: State, lanes: Lanes) -> str:
    settings = lanes.settings
    limit = f", with max_bond={settings.max_bond}" if lanes.capped else ""
    limit += "".join(f", with {name}={value:g}" for name in ("cutoff", "dt") if (value := getattr(settings, name)))
    return f"the error is {state.error:.1e}{limit}"


def stationary(model: Model, initial: Distribution | None, settings: Settings) -> State:
    """Rounds of two equal stretches of time. The change over the second shows what has yet to relax."""
    if initial is None and traits.n_stationary_states(model) != 1:
        raise ValueError(f"{model} has zero rates and may have several stationary states: pass initial= to pick one")
    job = _Evolution(model, initial or uniform_chain(model), settings)
    job.inherited, tol, best = 0.0, settings.tol, None
    slowest = min((move.rates[move.rates > 0].min() for move in job.encoding.moves), default=job.scale)
    lanes = job.resumed() if job.stored else job.lanes(job.start, *first_guess(job.scale, max(tol, 1e-3), settings))
    span = float(job.stored["span"]) if job.stored else max(job.encoding.length, 2) / job.scale
    with progress_bar(settings, "TEBD", unit="round") as bar:
        for _ in range(10 * _PASSES):
            try:
                first, middle, (state, errors, last) = (job.measured(lanes)[2], *_two_stretches(job, lanes, span))
            except (OutOfMemory, FloatingPointError) as error:
                raise ConvergenceError(f"TEBD cannot reach tol={tol:g}: {error}", best) from None
            early, late = float(np.abs(middle - first).max()), float(np.abs(last - middle).max())
            # Changes that fall by the ratio q sum to late q / (1 - q). Those that do not fall may go on for long.
            falling = late < early / 3 or late < max(errors.truncation, 1e-13)
            left = late if falling else late * max(10.0, job.encoding.length / (slowest * span))
            state = replace(state, error=state.error + left, errors={})
            best = state if best is None or state.error < best.error else best
            job.history.append(state.history[-1] | {"span": span, "relaxation": left})
            bar.update()
            allowed = 0.7 * tol if not lanes.fixed else errors.splitting + min(tol, max(errors.splitting / 5, 1e-11))
            if errors.total <= allowed and errors.total + left <= allowed / 0.7:
                return state
            if not falling and late > errors.truncation:
                span *= 2
            elif errors.total > max(allowed, left):
                finer = lanes.tightened(errors, max(0.7 * tol, errors.total / 300))
                if finer is None:
                    break
                reached = distribution_of(state)
                assert isinstance(reached, MpsForm)
                lanes = job.lanes(probabilities.truncate(reached.mps, 1e-28, UNLIMITED)[0], *finer)
            job.save(lanes, False, lambda span=span: {"span": span})
    assert best is not None
    raise ConvergenceError(f"TEBD cannot reach tol={tol:g}: {_reason(best, lanes)}", best)


def _two_stretches(job: _Evolution, lanes: Lanes, span: float) -> tuple[np.ndarray, tuple[State, Errors, np.ndarray]]:
    lanes.advance(span)
    middle = job.measured(lanes)[2]
    for lane in lanes.lanes:  # what was lost earlier has relaxed away
        lane.cut = lane.dropped = lane.largest = 0.0
    lanes.advance(span)
    return middle, job.measured(lanes)
