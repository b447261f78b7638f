"""Stationary states from time averages along independent runs.

The runs start far apart. Their burn-in doubles until they have forgotten that, and errors come from the
spread between their averages, which needs no model of the autocorrelation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..._distributions import observables
from ..._distributions.distribution import Distribution
from ..._distributions.table import Table
from ..._model import configurations, traits
from ..._model.configurations import Batch, Configuration
from ..._model.geometry import Closed, Model, Ring
from ..._results.state import State
from ..._runtime.failures import ConvergenceError
from ..._runtime.progress import progress_bar
from ..._runtime.settings import Settings
from .mixing import agree, slow_moments
from .samples import Samples, joint_bound, symmetric
from .simulation import Simulation, too_long

RUNS = 32
_LONGEST_BURN_IN = 1e11  # events


def stationary(model: Model, initial: Distribution | None, settings: Settings) -> State:
    """`settings.samples` counts the snapshots after burn-in, over all runs. They may be correlated."""
    simulation = Simulation(model, settings)
    simulation.require(RUNS + 8, 'use method="dmrg"')
    starts, first_round = _starts(simulation, initial)
    fixed, tol = settings.samples, settings.tol
    with progress_bar(settings, "Monte Carlo", unit="event") as bar, ThreadPoolExecutor(settings.workers) as pool:
        bar.unit_scale = True
        runs = Runs(simulation, starts, pool, bar.update)
        runs.burn_in(first_round)
        if fixed:
            runs.forget()
        target = math.ceil(fixed / RUNS) if fixed else 0
        while True:
            events = RUNS * (target - runs.count) * runs.cost
            if fixed and (reason := too_long(events, f"for samples={fixed}", "use fewer")):
                raise ValueError(reason)
            runs.measure(max(target - runs.count, 0))
            state = runs.state()
            if fixed or state.error <= tol:
                return state
            needed = runs.count * max(state.error / tol, (runs.noise / tol) ** 2)
            if reason := too_long(RUNS * needed * runs.cost, f"for tol={tol:g}", 'loosen tol, or use method="dmrg"'):
                raise ConvergenceError(reason, state)
            target = math.ceil(min(1.1 * needed, 30 * runs.count))


def _starts(simulation: Simulation, initial: Distribution | None) -> tuple[Batch, float]:
    """The first configuration of each run, and the length of the first round."""
    model, rng = simulation.model, simulation.stream(0)
    several = traits.n_stationary_states(model)
    if several == 1:
        # There is one limit, and starts that are far apart show best whether it has been reached.
        starts = Batch.of([_far_apart(model, run, rng) for run in range(RUNS)])
        return simulation.widened(starts), 64 / (simulation.top_rate or 1)
    if not _never_branches(model):
        raise ValueError(
            f"zero rates may give {model} several stationary states, among which Monte Carlo cannot weigh: "
            'use method="exact", or evolve() to a late time'
        )
    if not isinstance(initial, Table) or len(initial.values) > 1:
        raise ValueError(
            f"{model} {'has' if several else 'may have'} several stationary states: "
            'pass one configuration as initial= to pick one, or use method="exact"'
        )
    # Runs from one start agree at first, so they must be given time for every move to matter.
    slowest = min((move.rates[move.rates > 0].min() for move in traits.possible_moves(model)), default=1.0)
    return simulation.widened(initial.sample(RUNS, rng)), 64 * model.n_sites / slowest


def _never_branches(model: Model) -> bool:
    """Whether a configuration is sure to lead to just one closed class."""
    if traits.n_stationary_states(model) is not None:
        return True
    if not isinstance(model, Closed):
        return False
    rates = {move.before: move.rates > 0 for move in traits.possible_moves(model)}
    if all(pair[::-1] in rates and (rates[pair[::-1]] == ours).all() for pair, ours in rates.items()):
        return True  # every move can be undone
    kinds = [kind for kind in traits.present_kinds(model) if kind]
    hops = ([(kind, 0) for kind in kinds], [(0, kind) for kind in kinds])
    one_way = any(all(pair in rates and rates[pair].all() for pair in way) for way in hops)
    return isinstance(model, Ring) and one_way and all(0 in pair for pair in rates)  # single file


def _far_apart(model: Model, run: int, rng: np.random.Generator) -> Configuration:
    """In turn: sorted one way, sorted the other way, and twice shuffled. An open chain is empty, full or between."""
    if isinstance(model, Closed):
        kinds = np.repeat([*range(1, model.n_classes + 1), 0], [*model.counts, model.n_holes])
        kinds = (kinds, kinds[::-1], rng.permutation(kinds), rng.permutation(kinds))[run % 4]
        start = int(rng.integers(model.n_sites)) if isinstance(model, Ring) else 0
        return configurations.from_tokens(model, start, kinds.tolist())
    kinds = rng.integers(1, model.n_classes + 1, model.n_sites)
    if run % 4 == 1:
        kinds[:] = run // 4 % model.n_classes + 1
    kinds *= rng.random(model.n_sites) < (0, 1, rng.random(), rng.random() / max(model.sizes))[run % 4]
    return tuple(pair for pair in configurations.from_tokens(model, 0, kinds.tolist()) if pair[0] < model.n_sites)


class Runs:
    def __init__(
        self, simulation: Simulation, rows: Batch, pool: ThreadPoolExecutor, tick: Callable[[int], object]
    ) -> None:
        self.simulation, self.rows, self.pool, self.tick = simulation, rows, pool, tick
        self.streams = [simulation.stream(1, run) for run in range(RUNS)]
        self.sums = simulation.sums(RUNS, False)  # by run in place of time
        self.count = 0  # snapshots of each run
        self.interval = self.cost = self.burnt = self.noise = 0.0
        self.kept: list[Batch] = []

    def forget(self) -> None:
        self.count, self.kept = 0, []
        for part in self.sums:
            part.fill(0)

    def _piece(self, run: int, snapshots: int, keep: int) -> tuple[int, Batch]:
        row, kept = Batch(*(part[run : run + 1] for part in self.rows)), self.simulation.rows(keep, 1)
        waits, slices = np.full(snapshots, self.interval), np.full(snapshots, run)
        return self.simulation.run(row, waits, self.streams[run], self.sums, slices, kept), kept

    def measure(self, snapshots: int) -> int:
        """Take this many more snapshots of each run, and return the number of events."""
        events, room = 0, max(self.simulation.n_kept() // RUNS, 1)
        while snapshots:
            size = min(snapshots, int(max(5e5 / max(self.cost, 1), 64)))
            keep = min(size, max(room - self.count, 0))
            results = list(self.pool.map(self._piece, range(RUNS), [size] * RUNS, [keep] * RUNS))
            if keep:
                parts = zip(*(kept for _, kept in results), strict=True)
                self.kept.append(Batch(*(np.concatenate(part, axis=1) for part in parts)))
            new = sum(count for count, _ in results)
            self.count, snapshots, events = self.count + size, snapshots - size, events + new
            self.tick(new)
        return events

    def burn_in(self, duration: float) -> None:
        """Double the rounds until the last two agree. The last one stays in the sums."""
        snapshots, spent, earlier = 64, 0, None
        while True:
            self.forget()
            self.interval = duration / snapshots
            events = self.measure(snapshots)
            measuring = self.simulation.snapshot_cost(np.count_nonzero(self.rows.classes) / RUNS)
            self.cost, spent = events / (RUNS * snapshots) + measuring, spent + events
            moments = slow_moments(self.simulation.model, self.sums, snapshots)
            if earlier is not None and agree(earlier, moments):
                return
            if spent > _LONGEST_BURN_IN or duration > 1e200:
                raise ConvergenceError(
                    f"after {spent:.0e} events the Monte Carlo runs still remember their starts: "
                    "the model relaxes too slowly for this method"
                )
            earlier, self.burnt, duration = moments, self.burnt + duration, 2 * duration
            # Measuring should cost no more than moving.
            snapshots = int(max(2 * events / (RUNS * measuring), 64))

    def state(self) -> State:
        simulation, n = self.simulation, self.count
        model = simulation.model
        density, chances = self.sums.density[:, 0] / n, self.sums.chances / n
        flows = np.array([observables.bond_currents(model, part) for part in chances])
        by_run = {
            "density": density,
            "coverage": np.array([observables.coverage(model, part) for part in density]),
            "bond_currents": flows,
            "current": flows.sum(axis=2) / max(flows.shape[2], 1),
        }
        variances = {name: part.var(axis=0, ddof=1) / RUNS for name, part in by_run.items()}
        pairs = symmetric(self.sums.pairs[:, 0].sum(axis=0)) / (n * RUNS)
        scatter = np.zeros_like(pairs)
        for part in self.sums.pairs:
            scatter += (symmetric(part[0]) / n - pairs) ** 2 / (RUNS * (RUNS - 1))
        parts = [variances["density"], variances["bond_currents"], scatter[np.triu(np.ones(pairs.shape, bool))]]
        ranges = [simulation.pile, 2 * simulation.top_rate, simulation.pile**2]
        error = joint_bound(parts, ranges, n * RUNS, RUNS - 1)
        self.noise = joint_bound([part + 1e-300 for part in parts], [0.0] * 3, n, RUNS - 1)

        stacks = [np.concatenate(part) for part in zip(*self.kept, strict=True)]
        kept = Batch(*(stack.reshape(len(stack) * RUNS, simulation.dynamics.width) for stack in stacks))
        moments = {"density": density.mean(axis=0), "chances": chances.mean(axis=0), "pairs": pairs}
        samples = Samples(model, kept, moments, error * (math.sqrt(n / len(stacks[0])) - 1))
        record = {
            "samples": n * RUNS,
            "runs": RUNS,
            "interval": self.interval,
            "burn_in": self.burnt,
        }
        return State(
            samples, error, "monte_carlo", {name: np.sqrt(part) for name, part in variances.items()}, (record,)
        )
