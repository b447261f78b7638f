"""DMRG's gaps of open chains against the true ones.

    python benchmarks/open_gaps.py calibrate [--cases 48] [--first 0]   # reported against true errors
    python benchmarks/open_gaps.py exponent                              # z in the three regimes

Of the seeded cases, one in three is a chain of 20 to 80 sites of size 1, checked by the Bethe equations of de Gier and
Essler. The others are checked by the exact method. They have up to two classes, sizes up to 10, rates by site that are
spread over up to two decades, both directions, and in some cases attachment and detachment.
"""

import argparse
import time

import numpy as np
from scipy.interpolate import CubicSpline

import tnasep


def bethe_gap(n_sites, entry, leave):
    """The roots of the gap are found on 7 sites, where diagonalisation knows it, and followed to longer chains."""
    a, b, rng = 1 / entry - 1, 1 / leave - 1, np.random.default_rng(0)
    known = tnasep.gap(tnasep.OpenChain(7, (1,), entry=entry, exit=leave), method="exact").value

    def level(z):
        return entry + leave + np.sum(z / (z - 1))

    def solved(z):
        n, others = len(z) + 1, 1 - np.eye(len(z))
        for _ in range(40):
            pairs = z[:, None] - 1 / z + (1 - others) * 1e-300
            logs = n * np.log((z - 1) ** 2 / z) - np.log((z + a) * (z + b)) - np.sum(others * np.log(pairs), axis=1)
            logs = logs.real + 1j * np.angle(np.exp(1j * logs.imag))
            own = n * (2 / (z - 1) - 1 / z) - 1 / (z + a) - 1 / (z + b) - np.sum(others / pairs, axis=1)
            step = np.linalg.solve(np.diag(own) - others / (pairs * z**2), logs)
            z = z - step
            if np.abs(step).max() < 1e-13:
                return z if np.abs(z[:, None] - z + np.eye(len(z))).min() > 1e-7 else None
        return None

    def grown(z):
        z = z[np.argsort(np.angle(-z) % (2 * np.pi))]
        old, new = np.linspace(0, 1, len(z)), np.linspace(0, 1, len(z) + 1)
        return CubicSpline(old, z)(new)

    with np.errstate(all="ignore"):
        for _ in range(3000):
            half = rng.uniform(0.1, 0.6) * rng.uniform(0.6, 1.4, 3) * np.exp(1j * np.sort(rng.uniform(0.3, 3.1, 3)))
            z = solved(np.append(half, half.conj()) + 1e-3 * rng.standard_normal(6))
            if z is not None and abs(level(z) - known) < 1e-9 and np.abs(z).max() < 1:
                break
        else:
            return None
        while z is not None and len(z) < n_sites - 1:
            z = solved(grown(z))
    return None if z is None or abs(level(z).imag) > 1e-10 else level(z).real


def random_case(seed):
    """A chain and a tolerance."""
    rng = np.random.default_rng([2031, seed])
    tol = 10.0 ** -rng.integers(2, 7)
    if seed % 3 == 0:
        entry, leave = rng.uniform(0.1, 1.0, 2)
        leave = leave if seed % 4 else entry
        return tnasep.OpenChain(rng.integers(20, 81), (1,), entry=entry, exit=leave), tol
    classes, decades = rng.choice([1, 2], p=[0.7, 0.3]), rng.choice([0, 0.5, 1, 2])
    sizes = rng.choice([1, 1, 2, 3, 4, 10], classes)
    words, most = [1], rng.choice([3000, 20000])
    while words[-1] < most:
        words.append(words[-1] + sum(words[max(len(words) - size, 0)] for size in sizes))
    n = max(len(words) - 2, sizes.max())

    def rates(*shape):
        return 10 ** rng.uniform(-decades / 2, decades / 2, shape)

    left, back = rng.choice([0, 0, 0.3, 1]), rng.integers(2)
    ends = {name: rates(classes) * rng.uniform(0.05, 1) for name in ("entry", "exit")}
    ends |= {name: back * left * rates(classes) / 3 for name in ("reverse_entry", "reverse_exit")}
    holes, langmuir = (0,) * sizes[0], 10 ** rng.uniform(-3, -1, 2)
    moves = [tnasep.Move(holes, (1,), langmuir[0]), tnasep.Move((1,), holes, langmuir[1])] * (seed % 5 == 0)
    return tnasep.OpenChain(n, sizes, rates(n), left * rates(n), **ends, moves=moves), tol


def true_gap(chain):
    """The value and its error, or None."""
    if chain.n_sites >= 20 and chain.sizes == (1,):
        value = bethe_gap(chain.n_sites, chain.entry[0], chain.exit[0])
        return None if value is None else (value, 1e-13)
    try:
        level = tnasep.gap(chain, method="exact", tol=1e-7)
    except tnasep.ConvergenceError:
        return None
    return level.value, level.error


def timed_gap(chain, tol, max_time=None):
    """The level or None, whether it met the tolerance, and the processor time."""
    start = time.process_time()
    try:
        level, met = tnasep.gap(chain, method="dmrg", tol=tol, max_time=max_time), True
    except tnasep.ConvergenceError as error:
        level, met = error.best, False
    return level, met, time.process_time() - start


def calibrate(arguments):
    ratios, failed = [], 0
    for seed in range(arguments.first, arguments.first + arguments.cases):
        chain, tol = random_case(seed)
        (level, met, seconds), reference = timed_gap(chain, tol, 120), true_gap(chain)
        line, failed = f"{seed:3} N={chain.n_sites} {chain.sizes} tol={tol:g} {seconds:.1f} s", failed + (not met)
        if level and reference:
            true = max(abs(level.value - reference[0]) - reference[1], 1e-17)
            line += f" true={true:.1e} reported={level.error:.1e}" + " MISS" * bool(true > level.error)
            ratios.append((true / level.error, true > max(10 * reference[1], 1e-12) and level.error < np.inf))
        print(line + " RAISED" * (not met), flush=True)
    ratios, truncated = np.array(ratios).T
    print(f"{len(ratios)} levels with a reference; {failed} raised ConvergenceError")
    print(f"true <= reported in {np.mean(ratios <= 1):.1%}; largest true / reported {ratios.max():.2f}")
    print(f"median reported / true, where truncation sets the error: {1 / np.median(ratios[truncated > 0]):.1f}")


def exponent(_):
    for name, (entry, leave) in {"maximal current": (1, 1), "shock": (0.3, 0.3), "low density": (0.3, 0.4)}.items():
        lengths = (64, 80, 100, 128, 160, 200, 240, 280) if name == "low density" else (24, 32, 48, 64, 96, 128)
        chains = [tnasep.OpenChain(n, (1,), entry=entry, exit=leave) for n in lengths]
        print(name, tnasep.gap_scaling(chains, method="dmrg", tol=1e-4), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=["calibrate", "exponent"])
    parser.add_argument("--cases", type=int, default=48)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    {"calibrate": calibrate, "exponent": exponent}[arguments.task](arguments)


if __name__ == "__main__":
    main()
