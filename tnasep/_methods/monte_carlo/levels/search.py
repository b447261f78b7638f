"""The slowest levels, from how the fluctuations of many replicas decay.

A survey finds the time scales and the sectors that may be slowest. Lagged correlations then accumulate in those
sectors, and clearly faster ones drop out, until the error meets the tolerance.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ...._model import traits
from ...._model.ergodicity import is_frozen
from ...._results.level import Level, in_order
from ...._runtime.failures import ConvergenceError, OutOfTime
from ...._runtime.progress import progress_bar, report
from ...._runtime.settings import Settings
from ...method import Job
from ...sector_policy import SectorQueue
from .. import costs, starts
from ..crowd import Crowd, stream, threads
from ..domains import level_domain
from ..engines import choice
from ..engines.tally import Watched
from ..ensemble import patience_for
from ..probes import Probes, Product
from ..survey import FIRST_LAG, survey
from . import ritz
from .bases import chosen_bases, with_motifs
from .lagged import BLOCK, Basis, LaggedCorrelations, ReleasedCorrelations

_STRIDE = 0.35
"""The time between snapshots, in units of 1 / Re E. It is set anew if the level found puts it outside `_STRIDES`."""
_STRIDES = (0.24, 0.5)
_MOST_STRIDES = 6

_FIRST_BLOCKS = 4
"""Of each group, which makes 32 batches for the first errors."""

_LOOSEST_TOL = 0.08
"""With more noise than this, a drift that reveals a wrong level may hide in it."""

_UNKNOWN_ERROR = 0.25
"""A relative error above this says only that the level is not resolved."""

_CLEARLY_FASTER = 1.5
"""A sector drops out once it is this many times faster, or this many of its errors."""

_UNCLEAR = 1.0
"""With this much noise in its exponent over one stride, a mode says nothing about its sector."""

_WELL_BELOW = 0.8
"""A level that shows only after a release counts if it is below this share of the stationary one. A cascade through
close levels mimics one that is up to a tenth slower than any of them."""

_MOST_POLICY_SECTORS = 9

_STALL = 16
"""The search ends if the error has not halved with this many times the work, when it should have fallen to a fourth."""

_HIGHEST_LEVEL = 1.9
"""In units of the gap. From twice the gap on lie pairs of slow modes, of which the observables miss some."""


def levels(job: Job) -> list[Level]:
    model, settings = job.model, job.settings
    domain = level_domain(model, job.start)
    assert job.k is not None and domain is not None
    n_zeros = 0 if job.decaying else traits.sector_zeros(model, job.momentum)
    zeros = [Level(0j, job.momentum, 0.0, "monte_carlo", model)] * n_zeros
    offered = SectorQueue(model, job.momentum, invariant=domain.invariant).remaining()
    frozen = job.start is not None and is_frozen(model, job.start)
    if n_zeros >= job.k or not offered or frozen or traits.n_configurations(model) == 1:
        return zeros[: job.k]

    probes = Probes(model, job.momentum, domain.invariant)
    searching = job.momentum is None and probes.invariant
    wanted = [m or 0 for m in offered[:_MOST_POLICY_SECTORS]] + [0] * searching
    with threads(settings) as pool, progress_bar(settings, "Monte Carlo", unit="block") as bar:
        first = starts.far_apart(domain, settings)
        streams = [stream(settings, 1, group) for group in range(costs.LEVEL_GROUPS)]
        engine = choice.for_levels(model, settings)
        crowd = Crowd[Watched](engine.groups(first.rows, streams), pool)
        seen = survey(crowd, probes, first.families, patience_for(model, settings), first.rarest_wait)
        bases, rate = chosen_bases(probes, seen.rates, wanted, searching)
        if not bases:
            raise ConvergenceError(
                "Monte Carlo cannot see this level: it is made of many slow waves, or nothing that it watches "
                "fluctuates in the stationary state"
            )
        stride, k = _STRIDE / rate, job.k - n_zeros
        ceiling = seen.fastest_possible_gap() if job.momentum is None else math.inf
        if not probes.motifs:
            return _result(Race(job, k, ceiling, LaggedCorrelations(crowd, probes, bases, stride), bar).run, zeros)

        # The slowest level of a rare trap is the loss of its whole weight, and so has momentum 0.
        own = [basis for basis in bases if basis.momentum == (job.momentum or 0)] or [Basis(0, True, [])]
        streams = [stream(settings, 4, group) for group in range(costs.LEVEL_GROUPS)]
        others = Crowd[Watched](engine.groups(first.rows, streams), pool)
        released = _released(own, others, probes, seen.rates, stride, settings)
        stationary = LaggedCorrelations(crowd, probes, with_motifs(bases, crowd, probes, seen.rates, stride), stride)
        return _result(lambda: _slowest_of_both(job, k, ceiling, stationary, released, bar), zeros)


class Unseen(ConvergenceError):
    """The correlations show no level, or only such as are faster than the relaxation of the far-off starts."""

    rate = math.inf  # that of the slowest level shown


def _released(
    bases: list[Basis],
    crowd: Crowd[Watched],
    probes: Probes,
    rates: dict[Product, float],
    stride: float,
    settings: Settings,
) -> list[ReleasedCorrelations]:
    """The correlations of one sector after the far-off starts, and then after the survivors among those."""

    def followed(crowd: Crowd[Watched], blocks: int) -> ReleasedCorrelations:
        released = ReleasedCorrelations(crowd, probes, with_motifs(bases, crowd, probes, rates, stride, True), stride)
        for _ in range(blocks):
            released.add_block()
        return released

    first = followed(crowd, costs.FIRST_RELEASES)
    if (mode := ritz.slowest_seen(first.batches(bases[0].momentum))) is None:
        return [first]
    return [first, followed(first.culled(mode.weights, mode.value.real), costs.released_blocks(settings.tol))]


def _slowest_of_both(
    job: Job, k: int, ceiling: float, stationary: LaggedCorrelations, released: list[ReleasedCorrelations], bar: Any
) -> list[Level]:
    """The levels of stationary fluctuations, unless the released replicas show or hint at a slower one."""
    batches, stride = [each.batches(each.bases[0].momentum) for each in released], stationary.stride
    bound = min(map(ritz.highest_possible, batches)) / stride
    # The cascade from a far-off start seems slower than it is, so it must hint at a level well below.
    hints = ritz.hinted(batches[0]) / _WELL_BELOW / stride, ritz.hinted(batches[-1]) / stride
    hint, clearest = min(hints), released[0] if hints[0] < hints[1] else released[-1]
    n_sectors, found = len(stationary.bases), []
    race = Race(job, k, min(ceiling, bound), stationary, bar)
    try:
        found = race.run()
        if hint > found[0].value.real - found[0].error:
            return found
        visible = found[0].value.real
    except Unseen as failure:
        if k > 1 or (n_sectors > 1 and math.isinf(failure.rate)):  # the other sectors are not ruled out
            raise
        visible = failure.rate
    except ConvergenceError as failure:
        if failure.best and hint < failure.best[0].value.real - failure.best[0].error:
            failure.best = _unknown(failure.best)
        raise
    try:
        (level,) = Race(job, 1, math.inf if found else ceiling, clearest, bar).run()
    except ConvergenceError as failure:
        if not (failure.best and failure.best[0].value.real < _WELL_BELOW * visible and k == 1):
            failure.best = _unknown(failure.best or found)
        raise
    if not found and level.value.real > _WELL_BELOW * visible:  # the bound may have been noise
        race.ceiling = min(ceiling, level.value.real + level.error)
        found = race.run()
        visible = found[0].value.real
    if found and level.value.real > visible - found[0].error:
        return found
    if k > 1 or level.value.real > _WELL_BELOW * visible:
        raise ConvergenceError(
            f"far-off starts relax at a rate of about {level.value.real:.2g}, and stationary fluctuations at "
            f"{visible:.2g}. Monte Carlo cannot tell these levels apart",
            _unknown([level]),
        )
    return [level]


def _unknown(levels: list[Level]) -> list[Level]:
    return [replace(level, error=math.inf) for level in levels]


def _result(solve: Callable[[], list[Level]], zeros: list[Level]) -> list[Level]:
    try:
        return zeros + solve()
    except ConvergenceError as failure:
        failure.best = zeros + failure.best if failure.best else None
        raise


class Race:
    """Attributes:
    best: The `k` slowest decaying levels so far.
    ceiling: No larger real part of the slowest level agrees with how the far-off starts relax.
    """

    def __init__(self, job: Job, k: int, ceiling: float, correlations: LaggedCorrelations, bar: Any) -> None:
        self.job, self.k, self.ceiling, self.correlations, self.bar = job, k, ceiling, correlations, bar
        self.bases = correlations.bases
        self.best: list[Level] = []
        self.history: list[dict[str, Any]] = []

    def run(self) -> list[Level]:
        try:
            return self._run()
        except ConvergenceError as failure:
            failure.best = self.best or None
            raise

    def _run(self) -> list[Level]:
        settings = self.job.settings
        for _ in range(_MOST_STRIDES):
            stride = self._at_one_stride(settings)
            if stride is None:
                return self.best
            if self.correlations.crowd.work * stride / self.correlations.stride > _MOST_STRIDES * patience_for(
                self.job.model, settings
            ):
                break
            old, self.best, self.history = self.correlations, [], []
            self.correlations = old.at_stride(stride, self.bases)
        raise Unseen("Monte Carlo finds no time scale on which the decay is exponential")

    def _at_one_stride(self, settings: Settings) -> float | None:
        """Returns None when the levels are good enough, or else a better stride."""
        correlations, per_block = self.correlations, self.correlations.origins * self.correlations.crowd.size
        halved = correlations.at_halved_lags(FIRST_LAG / traits.rate_scale(self.job.model))
        most_blocks = max(math.ceil(settings.samples / per_block), _FIRST_BLOCKS) if settings.samples else None
        target, work = max(_FIRST_BLOCKS * BLOCK // correlations.origins, correlations.blocks), correlations.crowd.work
        while True:
            out_of_time = self._extend(target)
            modes = {
                b.momentum: ritz.slowest_modes(correlations.batches(b.momentum), self.k) for b in correlations.bases
            }
            slowest = min((listed[0].value.real for listed in modes.values() if listed), default=4 * _STRIDE)
            if not (_STRIDES[0] < slowest < _STRIDES[1] or out_of_time or self.best):
                return correlations.stride * _STRIDE / max(slowest, _STRIDE / 8)
            self._judge(modes, halved)
            self._check_plausible()
            excess = self._excess()
            if out_of_time and (excess > 1 or most_blocks):
                raise out_of_time
            if correlations.blocks >= most_blocks if most_blocks else excess <= 1:
                return None
            block_seconds = (
                correlations.crowd.work - work
            ) / correlations.blocks + BLOCK * costs.LEVEL_GROUPS * costs.level_look_seconds(self.job.model)
            target = most_blocks or self._next_target(excess, block_seconds)

    def _extend(self, target: int) -> OutOfTime | None:
        self.bar.total = max(self.bar.total or 0, self.bar.n + target - self.correlations.blocks)
        try:
            while self.correlations.blocks < target:
                self.correlations.add_block()
                self.bar.update()
        except OutOfTime as failure:
            if self.correlations.blocks < _FIRST_BLOCKS:
                raise
            return failure
        return None

    def _judge(self, modes: dict[int, list[ritz.Mode]], halved: dict[int, Any]) -> None:
        """Set `best`, and drop the sectors that are out of the race."""
        correlations, model = self.correlations, self.job.model
        stride, invariant = correlations.stride, correlations.probes.invariant
        searched = tuple(sorted(basis.momentum for basis in self.bases)) if invariant else None

        def level(momentum: int, mode: ritz.Mode) -> Level:
            value, label = ritz.unwrapped(mode, halved[momentum]) / stride, momentum if invariant else None
            if self.job.momentum is None and self.job.decaying and value.imag < -invariant * mode.error / stride:
                value, label = value.conjugate(), -momentum % model.n_sites if invariant else None
            return Level(value, label, mode.error / stride, "monte_carlo", model, certain=False, sectors=searched)

        modes = {m: listed for m, listed in modes.items() if listed}
        if not modes:
            raise Unseen("Monte Carlo sees no correlation that outlasts its noise")
        lead = min(
            (listed[0] for listed in modes.values()), key=lambda mode: mode.value.real + min(mode.error, _STRIDE)
        )
        # A sector without a clear mode is out only if its correlations are plainly gone.
        unclear = {b.momentum for b in correlations.bases} - {
            m for m in modes if modes[m][0].noise < max(_UNCLEAR, 2 * lead.noise)
        }
        gone = math.exp(-_CLEARLY_FASTER * ritz.FIRST_TRUSTED_LAG * lead.value.real)
        pending = {m for m in unclear if ritz.lasting(correlations.batches(m)) > gone}
        modes = {m: listed for m, listed in modes.items() if m not in unclear and not _is_out(listed[0], lead)}
        correlations.keep([basis for basis in correlations.bases if basis.momentum in {*modes, *pending}])
        if self.k > 1:
            ((momentum, listed),) = modes.items()
            found = [level(momentum, mode) for mode in listed[: self.k]]
            floor = ritz.lowest_possible(listed[len(found) - 1 :]) / stride
        else:
            found = [_preferred([level(m, mode) for m, listed in modes.items() for mode in listed])]
            floor = min(map(ritz.lowest_possible, modes.values())) / stride
        floor = 0.0 if pending else floor
        # The true level may be one that this one is not yet told from.
        found[-1] = replace(found[-1], error=max(found[-1].error, found[-1].value.real - floor))
        self.history.append(
            {"value": found[0].value, "error": found[0].error, "samples": correlations.samples, "stride": stride}
        )
        self.best = [replace(_unknown_if_vague(each), history=tuple(self.history)) for each in in_order(found)]
        self.relative_error = (
            max(each.error / abs(each.value.real) for each in found) if len(found) == self.k else math.inf
        )

    def _check_plausible(self) -> None:
        first, last = self.best[0], self.best[-1]
        least = first.value.real - min(first.error, _UNKNOWN_ERROR * first.value.real)
        if least > self.ceiling:
            self.best = []
            failure = Unseen(
                f"Monte Carlo cannot see this gap: fluctuations decay at a rate of {first.value.real:.2g}, but "
                "far-off starts relax more slowly, as from a trap or in an open chain's low-density phase"
            )
            failure.rate = first.value.real
            raise failure
        if last.value.real > _HIGHEST_LEVEL * first.value.real:
            self.best = []
            raise ConvergenceError("Monte Carlo sees only the levels below about twice the slowest: ask for fewer")

    def _excess(self) -> float:
        """The error over what is allowed."""
        settings, value = self.job.settings, self.best[0].value
        allowed = min(settings.allowed_error(value) / abs(value.real), _LOOSEST_TOL)
        report(self.bar, self.relative_error, allowed, value)
        self.history[-1]["relative_error"] = self.relative_error
        return self.relative_error / allowed

    def _next_target(self, excess: float, block_seconds: float) -> int:
        blocks, last = self.correlations.blocks, self.history[-1]
        earlier = [each["relative_error"] for each in self.history if each["samples"] * _STALL <= last["samples"]]
        if earlier and not min(each["relative_error"] for each in self.history[len(earlier) :]) < earlier[-1] / 2:
            self.best = _unknown(self.best)
            raise ConvergenceError(
                "Monte Carlo cannot resolve this level: its estimate keeps drifting with the lag, as where levels lie "
                "close together or ordinary trajectories hardly show them"
            )
        needed = blocks * min(excess, _UNKNOWN_ERROR / self.job.settings.tol) ** 2
        if not self.job.settings.max_time and (
            reason := costs.too_long(needed * block_seconds, f"for tol={self.job.settings.tol:g}")
        ):
            raise ConvergenceError(reason)
        self.bar.total = self.bar.n + math.ceil(needed) - blocks
        return math.ceil(min(max(needed, 1.3 * blocks), 3 * blocks))


def _is_out(mode: ritz.Mode, lead: ritz.Mode) -> bool:
    upper = lead.value.real + min(lead.error, _STRIDE)
    return (
        mode.value.real - _CLEARLY_FASTER * mode.error > upper or mode.value.real - mode.noise > _CLEARLY_FASTER * upper
    )


def _preferred(found: list[Level]) -> Level:
    """The slowest, or among those that noise cannot tell from it, the first by the order of levels."""
    slowest = min(found, key=lambda level: level.value.real)
    tied = [level for level in found if level.value.real - slowest.value.real <= 0.7 * min(level.error, slowest.error)]
    sharp = [level for level in tied if level.error <= 2 * min(each.error for each in tied)]
    return min(sharp, key=lambda level: (level.value.imag < -level.error, level.momentum or 0, level.value.real))


def _unknown_if_vague(level: Level) -> Level:
    return level if level.error <= _UNKNOWN_ERROR * level.value.real else replace(level, error=math.inf)
