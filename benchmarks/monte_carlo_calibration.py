"""Monte Carlo gaps against exact and Bethe values, on seeded models of every geometry and kind of rates.

A result counts as right if it lies within its error of a true level, and its real part within that of the true gap.
One that is attached to a `ConvergenceError` is held to its error like any other.

    python benchmarks/monte_carlo_calibration.py [--cases 80] [--first 0] [--kind "slow bond"] [--verbose]
"""

import argparse
import collections
import sys
import time
from pathlib import Path

import numpy as np

import tnasep
from tnasep import OpenChain, Ring, Segment

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import random_moves

TOLERANCES = (5e-2, 3e-2, 2e-2)


def left(rng):
    return float(rng.choice([0, 0, rng.uniform(0, 0.5), rng.uniform(0.5, 2)]))


def filling(rng, tokens, classes, sizes=(1, 1, 2, 3, 5)):
    """(sites, counts, sizes) with so many tokens, of which at least one is a hole."""
    kinds = 1 + rng.multinomial(tokens - classes - 1, rng.dirichlet(np.full(classes + 1, 3)))
    sizes = rng.choice(sizes, classes)
    return int(kinds[0] + kinds[1:] @ sizes), kinds[1:], sizes


def small_filling(rng, sizes=(1, 1, 2, 3)):
    classes = rng.integers(1, 3)
    return filling(rng, rng.integers(9, 14) if classes == 1 else rng.integers(6, 9), classes, sizes)


def large_ring(rng):
    return Ring(*filling(rng, rng.integers(20, 70), rng.integers(1, 3)), 1, rng.choice([0, rng.uniform(0, 0.7)]))


def small_ring(rng):
    classes = rng.integers(1, 4)
    return Ring(*filling(rng, rng.integers(5, 13 - classes), classes, (0, 1, 2, 3, 7)), 1, left(rng))


def ring_by_class(rng):
    right, back, passing = rng.uniform(0.2, 1, (3, 2, 1))
    return Ring(*filling(rng, rng.integers(7, 12), 2), right, left(rng) * back, overtake_right=passing)


def slow_bond(rng):
    n_sites, counts, sizes = small_filling(rng)
    return Ring(n_sites, counts, sizes, [10 ** rng.uniform(-1.3, -0.1)] + [1] * (n_sites - 1), left(rng) / 2)


def rough_ring(rng):
    n_sites, counts, sizes = small_filling(rng)
    return Ring(n_sites, counts, sizes, *(10 ** rng.uniform(-1, 0, (2, n_sites)) * [[1], [left(rng)]]))


def segment(rng):
    return Segment(*small_filling(rng, (0, 1, 1, 2, 3)), 1, rng.uniform(0.2, 1))


def coexistence(rng):
    size, entry = int(rng.choice([1, 1, 2, 3])), rng.uniform(0.1, 0.35)
    return OpenChain(int(rng.integers(8, 13)) + 3 * size - 3, (size,), 1, 0, entry, entry * rng.uniform(0.8, 1.25))


def open_chain(rng):
    sizes = [(1,), (1,), (2,), (4,), (1, 2)][rng.integers(5)]
    n_sites = 7 if len(sizes) > 1 else int(rng.integers(8, 13)) + 3 * sizes[0] - 3
    return OpenChain(n_sites, sizes, 1, left(rng) / 2, *(10 ** rng.uniform(-1.2, 0.2, (2, len(sizes)))))


def gene(rng):
    size = int(rng.choice([1, 3, 5]))
    rates = 10 ** rng.uniform(-1, 0, int(rng.integers(8, 12)) + 3 * size - 3)
    return OpenChain(len(rates), (size,), rates, 0, 10 ** rng.uniform(-1.7, 0), rates[-1])


def extra_moves(rng):
    return random_moves.random_model(int(rng.integers(1 << 30)), least=30, most=600)


KINDS = {
    draw.__name__.replace("_", " "): draw
    for draw in (
        large_ring,
        small_ring,
        ring_by_class,
        slow_bond,
        rough_ring,
        segment,
        coexistence,
        open_chain,
        gene,
        extra_moves,
    )
}


def miss(level, momentum, method):
    """The true error."""
    model = level.model
    true = tnasep.gap(model, momentum, method=method, tol=1e-5).value
    if abs(level.value - true) <= level.error:
        return abs(level.value - true)
    nearby = tnasep.spectrum(model, 6, level.momentum, method=method, tol=1e-5)
    return max(abs(level.value.real - true.real), min(abs(level.value - other.value) for other in nearby))


def outcome(seed, kind, max_time):
    """("met" or "raised", true error over the reported one, a description)"""
    rng = np.random.default_rng([13, seed])
    model, tol = KINDS[kind](rng), float(rng.choice(TOLERANCES))
    momentum = int(rng.integers(1, 3)) if kind in ("large ring", "ring by class") and rng.random() < 0.4 else None
    try:
        level = tnasep.gap(model, momentum, method="monte_carlo", tol=tol, seed=seed, max_time=max_time, threads=1)
        result, reason = "met", ""
    except tnasep.ConvergenceError as error:
        level, result, reason = error.best, "raised", str(error)
    ratio = 0.0 if level is None else miss(level, momentum, "bethe" if kind == "large ring" else "exact") / level.error
    return result, ratio, f"seed {seed}: {model}, momentum={momentum}, tol={tol}: {level} {reason}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", type=int, default=8 * len(KINDS))
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--kind", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--max-time", type=float, default=10.0, help="seconds for each call")
    parser.add_argument("--verbose", action="store_true", help="print every case")
    options = parser.parse_args()
    results = collections.defaultdict(list)
    for seed in range(options.first, options.first + options.cases):
        if (kind := list(KINDS)[seed % len(KINDS)]) in options.kind:
            began = time.process_time()
            result, ratio, described = outcome(seed, kind, options.max_time)
            results[kind].append((result, ratio))
            if options.verbose or not ratio <= 1:
                print(f"{result} {ratio:.2f} in {time.process_time() - began:.1f} s, {kind}, {described}", flush=True)
    print("\n| Models | Met | Raised | Beyond the error | Median true / reported | Largest |" + "\n|" + "---|" * 6)
    for kind, found in [*results.items(), ("all", [each for cases in results.values() for each in cases])]:
        met, ratios = [ratio for result, ratio in found if result == "met"], [ratio for _, ratio in found]
        counts = f"{len(met)} | {len(found) - len(met)} | {sum(not ratio <= 1 for ratio in ratios)}"
        print(f"| {kind} | {counts} | {np.median(met or [np.nan]):.2f} | {max(ratios):.2f} |")


if __name__ == "__main__":
    main()
