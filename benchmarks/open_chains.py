"""DMRG's reported errors of stationary states against the true ones, on seeded random open chains.

Three cases in four are checked by the exact method. They have up to three classes, sizes up to 10, rates by site and
both directions; their rates are spread over up to four decades. The fourth is a long chain of size 1,
checked by the profile of Derrida, Evans, Hakim and Pasquier, and every third of those is on the line of shocks,
with entry = exit between 0.2 and 0.5.

    python benchmarks/open_chains.py [--cases 70] [--first 0]
"""

import argparse
import time
from math import comb

import numpy as np

import tnasep


def random_case(seed):
    rng = np.random.default_rng([2027, seed])
    tol = 10.0 ** -rng.integers(3, 9)
    if seed % 4 == 3:
        entry, leave = rng.uniform(0.1, 1.2, 2)
        entry, leave = (entry, leave) if seed % 3 else (0.2 + entry / 4,) * 2
        return tnasep.OpenChain(rng.integers(30, 120), (1,), entry=entry, exit=leave), max(tol, 1e-7)
    classes, decades = rng.choice([1, 2, 3], p=[0.6, 0.3, 0.1]), (0.5, 1, 3)[seed % 4]
    sizes = rng.choice([1, 2, 3, 4, 7, 10], classes)
    words, most = [1], rng.choice([300, 3000, 10000])
    while words[-1] < most:
        words.append(words[-1] + sum(words[max(len(words) - size, 0)] for size in sizes))
    n = max(len(words) - 2, sizes.max())

    def rates(*shape):
        return 10 ** rng.uniform(-decades, decades / 3, shape)

    left, back = rng.choice([0, 0.3, 1]), rng.integers(2)
    ends = {"entry": rates(classes), "exit": rates(classes)}
    ends |= {"reverse_entry": back * left * rates(classes), "reverse_exit": back * left * rates(classes)}
    return tnasep.OpenChain(n, sizes, rates(n), left * rates(n), **ends), tol


def known_profile(n, entry, leave):
    def ballot(n, p):
        return p * comb(2 * n - p, n) / (2 * n - p)

    ends = [sum(entry**-i * leave ** (i - p) for i in range(p + 1)) for p in range(n + 1)]
    totals = [sum(ballot(m, p) * ends[p] for p in range(1, m + 1)) if m else 1.0 for m in range(n + 1)]
    profile = [
        sum(comb(2 * p, p) / (p + 1) * totals[n - 1 - p] for p in range(n - x))
        + totals[x - 1] * sum(ballot(n - x, p) * leave ** -(p + 1) for p in range(1, n - x + 1))
        for x in range(1, n)
    ]
    return np.array([*profile, totals[n - 1] / leave]) / totals[n]


def true_error(state):
    """Less the error of the reference."""
    chain = state.model
    if chain.n_sites >= 30 and chain.sizes == (1,):
        return np.abs(state.density() - known_profile(chain.n_sites, chain.entry[0], chain.exit[0])).max()
    exact, classes = tnasep.stationary_state(chain, method="exact"), range(1, chain.n_classes + 1)
    errors = [np.abs(state.correlation(a, b) - exact.correlation(a, b)).max() for a in classes for b in classes]
    return max(*errors, np.abs(state.bond_currents() - exact.bond_currents()).max()) - exact.error


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=70)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    ratios, failed = [], 0
    for seed in range(arguments.first, arguments.first + arguments.cases):
        (chain, tol), start, verdict = random_case(seed), time.process_time(), ""
        try:
            state = tnasep.stationary_state(chain, method="dmrg", tol=tol, threads=1)
        except tnasep.ConvergenceError as error:
            state, failed, verdict = error.best, failed + 1, " RAISED"
        line = f"{seed:3} N={chain.n_sites} {chain.sizes} tol={tol:g} {time.process_time() - start:.1f} s{verdict}"
        try:
            true = max(true_error(state), 1e-16) if state else 0.0
        except tnasep.ConvergenceError:
            state, line = None, line + " (no reference)"
        if state:
            ratios.append(true / state.error)
            line += f" true={true:.1e} reported={state.error:.1e} sweeps={len(state.history)}"
        print(line + " MISS" * bool(state and true > state.error), flush=True)
    print(f"{len(ratios)} states, {failed} raised ConvergenceError")
    print(f"true <= reported in {np.mean(np.array(ratios) <= 1):.1%}; largest true / reported {max(ratios):.2f}")
    print(f"median reported / true: {1 / np.median(ratios):.0f}")


if __name__ == "__main__":
    main()
