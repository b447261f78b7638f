"""Time evolution from independent trajectories."""

from __future__ import annotations

import math
import queue
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import numpy as np

from ..._distributions import observables
from ..._distributions.distribution import Distribution
from ..._distributions.table import Table
from ..._model.configurations import Batch
from ..._model.geometry import Model
from ..._results.state import State
from ..._runtime.failures import ConvergenceError
from ..._runtime.progress import progress_bar
from ..._runtime.settings import Settings
from .kernels import Sums
from .samples import Samples, joint_bound, symmetric
from .simulation import Simulation, too_long

_CHUNK = 2e6  # events in one piece of work, which has a random stream of its own


def evolve(model: Model, initial: Distribution, times: np.ndarray, settings: Settings) -> list[State]:
    """Run `settings.samples` trajectories, or as many as `settings.tol` needs."""
    ensemble = Ensemble(Simulation(model, settings), initial, times)
    fixed, tol = settings.samples, settings.tol
    target = fixed or int(min(max(5 * _CHUNK / ensemble.cost, 64), 1000))
    if reason := too_long(target * ensemble.cost, f"for {target} trajectories", "use fewer samples or earlier times"):
        raise ValueError(reason)
    with (
        progress_bar(settings, "Monte Carlo", target, "trajectory") as bar,
        ThreadPoolExecutor(ensemble.workers) as pool,
    ):
        while True:
            bar.total = target
            ensemble.extend(target, pool, bar.update)
            states = ensemble.states()
            worst = max(state.error for state in states) - ensemble.start_error
            if fixed or worst <= tol - ensemble.start_error:
                return states
            if ensemble.start_error > 0.9 * tol:
                raise ConvergenceError(
                    f"the start is a Monte Carlo state whose kept configurations add an error of "
                    f"{ensemble.start_error:.1e}: run from its own start instead",
                    states,
                )
            # Without noise the error falls as 1 / n, and with it as 1 / sqrt(n).
            goal, now = tol - ensemble.start_error, ensemble.count
            needed = now * max(worst / goal, (ensemble.noise / goal) ** 2)
            if reason := too_long(needed * ensemble.cost, f"for tol={tol:g}", 'loosen tol, or use method="tebd"'):
                raise ConvergenceError(reason, states)
            target = math.ceil(min(1.03 * needed, 30 * now))


class Ensemble:
    def __init__(self, simulation: Simulation, initial: Distribution, times: np.ndarray) -> None:
        self.simulation, self.initial, self.waits = simulation, initial, np.diff(times, prepend=0.0)
        self.start_error = initial.start_error if isinstance(initial, Samples) else 0.0
        self.count, self.chunks, self.noise = 0, 0, 0.0
        tables = len(times) * (1 + (simulation.pile > 1))
        simulation.require(tables + len(times) + 6, "ask for fewer times")
        room = simulation.settings.memory_limit / (8 * simulation.n_entries**2) - len(times) - 6
        self.workers = int(max(min(simulation.settings.workers, room // tables), 1))
        # Pair counts are whole numbers, so it does not matter which thread adds which. All else is added in order.
        self.pairs = [simulation.sums(len(times), True).pairs for _ in range(self.workers)]
        self.idle: queue.SimpleQueue[np.ndarray] = queue.SimpleQueue()
        for pairs in self.pairs:
            self.idle.put(pairs)
        self.sums = simulation.sums(len(times), True, self.pairs[0])
        self.kept: list[Batch] = []
        self.n_kept = simulation.n_kept(len(times))
        self.cost = self._cost(float(times[-1]))

    def _starts(self, n: int, rng: np.random.Generator) -> Batch:
        # Drawing from the rows of a Monte Carlo state with replacement keeps the trajectories independent.
        draw = partial(Table.sample, self.initial) if isinstance(self.initial, Samples) else self.initial.sample
        return self.simulation.widened(draw(n, rng))

    def _cost(self, duration: float) -> float:
        """The events of one trajectory with its measurements, from a short trial."""
        simulation, rng = self.simulation, self.simulation.stream(0)
        rows, done, events, last = self._starts(4, rng), 0.0, 0, 0.0
        step = 1 / (simulation.top_rate or 1)
        while done < duration and events < 2e5:
            step = min(2 * step, duration - done)
            new = simulation.run(rows, np.array([step]), rng)
            done, events, last = done + step, events + new, new / step
        molecules = np.count_nonzero(rows.classes) / 4
        measuring = len(self.waits) * (simulation.snapshot_cost(molecules) + simulation.n_entries / 50)
        return (events + last * max(duration - done, 0)) / 4 + measuring + simulation.dynamics.width

    def _chunk(self, rows: Batch, keep: int, rng: np.random.Generator) -> tuple[Sums, Batch]:
        simulation, n_times = self.simulation, len(self.waits)
        sums, kept = simulation.sums(n_times, True, self.idle.get()), simulation.rows(n_times, keep)
        try:
            # Few times at once, so that their tables of pairs stay in the cache.
            step = max(100_000 // simulation.n_entries**2, 1)
            for first in range(0, n_times, step):
                now = slice(first, first + step)
                part = Batch(kept.positions[now], kept.classes[now])
                simulation.run(rows, self.waits[now], rng, sums, np.arange(n_times)[now], part)
        finally:
            self.idle.put(sums.pairs)
        return sums, kept

    def extend(self, target: int, pool: ThreadPoolExecutor, tick: Callable[[int], object]) -> None:
        size = int(max(_CHUNK / self.cost, 1))
        while self.count < target:
            pending: list[tuple[int, Future[tuple[Sums, Batch]]]] = []
            while self.count < target and len(pending) < 4 * self.workers:
                n, self.chunks = min(size, target - self.count), self.chunks + 1
                rng, keep = self.simulation.stream(self.chunks), min(max(self.n_kept - self.count, 0), n)
                pending.append((n, pool.submit(self._chunk, self._starts(n, rng), keep, rng)))
                self.count += n
            for n, future in pending:
                sums, kept = future.result()
                for total, part in zip(self.sums[:3], sums[:3], strict=True):
                    total += part
                if kept.positions.shape[1]:
                    self.kept.append(kept)
                tick(n)

    def states(self) -> list[State]:
        self.noise = 0.0
        self.kept = [Batch(*(np.concatenate(parts, axis=1) for parts in zip(*self.kept, strict=True)))]
        return [self._state(i) for i in range(len(self.waits))]

    def _state(self, i: int) -> State:
        simulation, n = self.simulation, self.count
        model, sums = simulation.model, self.sums
        density, chances = sums.density[i] / n, sums.chances[i] / n
        pairs = [symmetric(part) / n for part in np.sum([own[i] for own in self.pairs], axis=0)]
        covered, flows = observables.coverage(model, density[0]), observables.bond_currents(model, chances)
        squares = sums.flow_squares[i] / n
        variances = {
            "density": density[-1] - density[0] ** 2,
            "coverage": covered - covered**2,
            "bond_currents": squares[:, :-1] - flows**2,
            "current": (squares[:, -1] - flows.sum(axis=1) ** 2) / max(flows.shape[1], 1) ** 2,
        }
        upper = np.triu(np.ones(pairs[0].shape, bool))
        parts = [variances["density"], variances["bond_currents"], (pairs[-1] - pairs[0] ** 2)[upper]]
        ranges = [simulation.pile, 2 * simulation.top_rate, simulation.pile**2]

        def bound(count: int) -> float:
            return joint_bound([part / (count - 1) for part in parts], ranges, count)

        kept, error = Batch(self.kept[0].positions[i], self.kept[0].classes[i]), bound(n)
        self.noise = max(self.noise, joint_bound([part / n + 1e-300 for part in parts], [0.0] * 3, n))
        start_error = max(bound(len(kept.positions)) - error, 0.0) if len(kept.positions) < n else 0.0
        samples = Samples(model, kept, {"density": density[0], "chances": chances, "pairs": pairs[0]}, start_error)
        errors = {name: np.sqrt(np.maximum(part, 0) / (n - 1)) for name, part in variances.items()}
        return State(samples, error + self.start_error, "monte_carlo", errors, ({"samples": n},))
