"""The stationary state. Its left vector is known, but observables have the error of the right one alone."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._encodings import generators, mean_field, waves
from ..._encodings.chain import Chain
from ..._encodings.conversions import recoded
from ..._encodings.distribution import Distribution
from ..._encodings.words import Encoding, Lattice, encoding_for
from ..._model import traits
from ..._model.geometry import Model, Ring
from ..._results.errors import ConvergenceError
from ..._results.progress import progress_bar
from ..._results.settings import Settings
from ..._results.state import State, fingerprint
from ..._tensors import mps
from ..._tensors.mps import Mps
from . import schedule
from .sweeps import BalancedSweeper

_FIRST_CUTOFF = 1e-7
_AGREED = 3e-5
_RETREATS = 2
_DOUBLINGS = 16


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
        self.flat = traits.has_momentum(model)  # then all letters of a kind are alike, and need no gauge
        stored = settings.checkpoint.read() if settings.checkpoint else None
        if stored:
            starts = [(gauge, Mps.restored(encoding.space, state)) for gauge, state in stored["states"]]
        else:
            gauge = (
                np.ones((encoding.length, encoding.space.n_letters)) if self.flat else mean_field.root_weights(encoding)
            )
            witness = not (picking or (self.flat and traits.uniform_rates(model)))
            starts = [(gauge, start) for start in self._starts(gauge, initial, picking, witness)]
        self._operator, self._retreats = generators.generator(encoding, float), 0
        self._begin(starts)
        self.cutoff = max(float(stored["cutoff"]) if stored else _FIRST_CUTOFF, settings.cutoff or 0.0)
        self.history: list[dict[str, Any]] = []
        self.prints: list[np.ndarray] = []
        self.best: State | None = None
        self._best_print = np.zeros(0)
        self._apart: list[float] = []
        self._slowest = 0.0  # the share of their distance that the two runs kept in a sweep

    def _begin(self, starts: list[tuple[np.ndarray, Mps]]) -> None:
        scale, long_range = traits.rate_scale(self.encoding.model), self.encoding.span > 2
        self.sweepers = [
            BalancedSweeper(self._operator, gauge, start, scale, long_range, self.settings.seed + i + self._retreats)
            for i, (gauge, start) in enumerate(starts)
        ]
        for sweeper in self.sweepers:
            sweeper.depth >>= self._retreats
        self._sound = [starts]  # the states after the last few sweeps, the earliest first

    def _retreat(self) -> None:
        """Go back a few sweeps from a run that has blown up, and on with shorter steps."""
        self._retreats += 1
        if self._retreats > _RETREATS:
            raise schedule.Stuck(
                "the sweeps diverge, as they can with long jams of long molecules or with a very slow mode; "
                "method='exact' or 'monte_carlo' may still serve"
            )
        self._begin(self._sound[0][: len(self.sweepers)])

    def _starts(self, gauge: np.ndarray, initial: Distribution | None, picking: bool, witness: bool) -> list[Mps]:
        encoding, shape = self.encoding, gauge.shape
        base, plain = mps.flat(encoding.space).gauged(gauge), np.ones((*shape, 1, 1))
        if initial is not None and (picking or initial.tag != "table"):
            try:
                base = recoded(initial.chain(), encoding).mps.gauged(1 / gauge)
            except ValueError:  # a start in another encoding is only a hint
                if picking:
                    raise
        starts = [waves.spanned(base, [plain], float)]
        if witness:
            rng, x = np.random.default_rng(self.settings.seed), np.linspace(0, 2 * np.pi, shape[0])[:, None]
            skew = sum(np.cos(n * x / 2 + rng.uniform(0, 7)) * rng.uniform(0.5, 1, shape[1]) for n in (0, 1, 2, 5))
            skew = (skew + rng.standard_normal(shape)) * encoding.heads * (encoding.kinds > 0) * encoding.kinds
            starts.append(waves.spanned(base, [np.exp(skew / math.sqrt(shape[0]))[..., None, None]], float))
        return starts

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
                        checkpoint.write({"cutoff": self.cutoff, "states": states})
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
                raise ConvergenceError(f"DMRG cannot reach tol={self.settings.tol:g}: {stuck}", self.best) from None
        return self.best

    def _advance(self) -> None:
        reports = schedule.sweep_all(self.sweepers, [self.cutoff] * len(self.sweepers), self.settings)
        least = min((step["activity"] for step in self.history), default=math.inf)
        if not all(report.activity <= max(1.0, 100 * least) for report in reports):
            return self._retreat()
        try:
            chains = [Chain.normalised(self.encoding, sweeper.state.gauged(sweeper.gauge)) for sweeper in self.sweepers]
        except FloatingPointError:
            return self._retreat()
        self._sound = [*self._sound[-2:], [(sweeper.gauge.copy(), sweeper.state) for sweeper in self.sweepers]]
        # Long steps cure a slow mode, but can set a rough vector off, so they wait until they are needed.
        creeping = len(self.history) > 3 and 1e-5 > reports[0].activity > 0.1 * self.history[-2]["activity"]
        for sweeper, chain in zip(self.sweepers, chains, strict=True):
            sweeper.chances = None if self.flat else chain.letter_chances()
            sweeper.doublings = 0 if self._retreats else max(sweeper.doublings, _DOUBLINGS * creeping)
        own, *witness = map(fingerprint, chains)
        activity, capped = reports[0].activity, reports[0].capped
        moves = [float(np.abs(own - earlier).max()) for earlier in self.prints]
        entry = {"cutoff": self.cutoff, "activity": activity, "capped": capped, "bond": chains[0].bond_dimension()}
        entry |= {"move": moves[0] if moves else math.inf}
        error = self._error(entry, moves) if len(moves) == 2 and len(self.history) > 2 else math.inf
        if witness:
            apart = float(np.abs(own - witness[0]).max())
            self._apart.append(apart)
            if len(self._apart) > 2 and apart > 3 * entry["move"]:
                self._slowest = math.sqrt(apart / max(self._apart[-3], apart))
            if apart < _AGREED:
                self.sweepers.pop()
            # The starts differ by a few percent, so a mode that keeps them apart may hold this much more.
            error = max(error, apart if apart < _AGREED else min(10 * apart, 1.0))
        self.history.append(entry | {"error": error})
        self.prints = [own, *self.prints[:1]]
        self.cutoff = schedule.next_cutoff(self.cutoff / 1.5, activity, self.encoding.length, self.settings)
        # A later state may show that the error of the best one was too small.
        if self.best is not None and error < math.inf:
            beyond = float(np.abs(own - self._best_print).max()) - error
            self.best = replace(self.best, error=max(self.best.error, beyond))
        if self.best is None or error <= self.best.error:
            self._best_print = own
            shown = tuple({name: step[name] for name in ("error", "bond", "cutoff")} for step in self.history)
            self.best = State(chains[0], error, "dmrg", history=shown)

    def _error(self, entry: dict[str, Any], moves: list[float]) -> float:
        """From the last moves, with the sum of those to come if they fall slowly, and from the activity.

        Sweeps with and against the drift differ, so a pair of them is the unit.
        """
        activities = [step["activity"] for step in (*self.history[-3:], entry)]
        gain = min(max(activities[2:]) / max(*activities[:2], 1e-300), 1.0) ** 0.5
        slowing = (entry["move"] + self.history[-1]["move"]) / max(2 * self.history[-2]["move"], 1e-300)
        ratio = min(max(min(gain, slowing), self._slowest), 0.95)
        floor = math.sqrt(max(activities[2:])) * (1.0 if entry["capped"] else 0.05)
        rounding = 1e-15 * (8 + self.encoding.length) * max(1.0, traits.rate_scale(self.encoding.model))
        return max(moves[0], moves[1] * 2 * ratio / (1 - ratio), floor, rounding)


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
