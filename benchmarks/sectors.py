"""The choice of sectors against diagonalisation of all of them, on seeded rings with unequal rates.

The rings have two or three classes, with rates by class spread over up to two decades. Half have overtaking
rates of their own. One case in ten is dilute and has 20 to 26 tokens, where overtones are dropped too.

    python benchmarks/sectors.py [--cases 600] [--first 0]
"""

import argparse
import math

import numpy as np

import tnasep
from tnasep._methods.sector_policy import SectorQueue


def random_ring(seed):
    rng = np.random.default_rng([13, seed])
    long = seed % 10 == 0
    while True:
        n_classes = 2 if long else rng.choice([2, 2, 2, 3])
        sizes, counts = rng.choice([0, 1, 1, 1, 2, 2, 3, 3, 4, 6, 10], n_classes), rng.integers(1, 5, n_classes)
        holes = rng.integers(17, 24) if long else rng.integers(1, 14)
        n_sites, n_tokens = holes + sizes @ counts, holes + counts.sum()
        states = math.factorial(n_tokens - 1) / math.prod(map(math.factorial, (holes, *counts)))
        if 8 <= states <= (320 if long else 150) and 3 <= n_sites <= 50:
            break
    decades = rng.choice([0.5, 1, 2])
    names = ["right", "left", "overtake_right", "overtake_left"][: rng.choice([2, 4])]
    rates = {name: 10 ** (-decades * rng.random((n_classes, 1))) for name in names}
    for name in names[1::2]:
        rates[name] *= rng.choice([0, 0.3, 1])
    if "overtake_right" in rates:
        rates["overtake_right"] *= 10 ** rng.uniform(-decades, 0.5)
    return tnasep.Ring(n_sites, counts, sizes, **rates)


def slowest_rate(ring, momentum):
    matrix = tnasep.sparse_generator(ring, momentum)[0].toarray()
    rates = np.sort(np.linalg.eigvals(matrix).real)[momentum == 0 :]
    return rates[0] if len(rates) else math.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", type=int, default=600)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    away, first, missed, shares = 0, 0, 0, []
    for seed in range(options.first, options.first + options.cases):
        ring = random_ring(seed)
        rates = np.array([slowest_rate(ring, m) for m in range(ring.n_sites // 2 + 1)])
        holds_gap, offered = rates <= rates.min() * (1 + 1e-9), SectorQueue(ring, None).remaining()
        away, first = away + (not holds_gap[1]), first + holds_gap[offered[:2]].any()
        shares.append(len(offered) / len(rates))
        if not holds_gap[offered].any():
            missed += 1
            print(f"seed {seed}: {ring} has its gap at m={rates.argmin()}, not in {offered}", flush=True)
    print("| Rings | Gap away from m = ±1 | In the first two sectors | Missed | Share of the sectors offered |")
    print(f"|---|---|---|---|---|\n| {options.cases} | {away} | {first} | {missed} | {np.mean(shares):.0%} |")


if __name__ == "__main__":
    main()
