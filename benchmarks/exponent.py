"""The exponent z of the first sound mode for several sizes and rates, with a third of the tokens of each kind.

python benchmarks/exponent.py --method bethe      # large rings, all three pairs of rates
python benchmarks/exponent.py --method dmrg       # small rings, left = 0
python benchmarks/exponent.py --three-rates       # sizes (2, 3) with unequal rates, both sound modes
python benchmarks/exponent.py --unsolved          # a slower second class and hops both ways: no known solution
python benchmarks/exponent.py --calibrate 100     # how often z_error holds, on random families
python benchmarks/exponent.py --limits 100        # how often limit_error holds, on open chains with exact gaps
"""

import argparse
import time
import warnings
from dataclasses import replace

import numpy as np
from open_gaps import bethe_gap

import tnasep
from tnasep._analysis import scaling

SIZES = [(2, 3), (1, 1), (3, 1), (2, 0)]
RATES = [(1.0, 0.0), (0.75, 0.25), (0.5, 0.5)]
THREE_RATES = [(0.5, 1), (1.7, 0.4), (10, 10)]  # alpha and beta; at the last the two speeds nearly meet
TOKENS = {
    "dmrg": [9, 12, 15, 18, 21, 24, 27],
    "bethe": [36, 48, 72, 96, 144, 192, 288, 384, 576],
    "equal rates": [36, 48, 60, 144, 192, 288, 384, 576],  # for sizes (3, 1) the roots stall at 72 and 96 tokens
    "both rates": [96, 144, 192, 288, 384, 576, 768, 1152, 1536],  # diffusion lingers, so the rings must be larger
}


def family(sizes, shares, rates, tokens):
    """`shares` are those of the classes, and then of the holes."""
    for length in tokens:
        *counts, holes = (share * length // sum(shares) for share in shares)
        yield tnasep.Ring(int(np.dot(counts, sizes)) + holes, counts, sizes, *rates)


def table(options):
    print("| Sizes | right, left | Rings | N | z | Amplitude | Seconds |\n|---|---|---|---|---|---|---|")
    for rates in RATES if options.method == "bethe" else RATES[:1]:
        case = "equal rates" if rates[0] == rates[1] else "both rates" if rates[1] else options.method
        tokens = options.tokens or TOKENS[case]
        for sizes in SIZES:
            rings, start = family(sizes, (1, 1, 1), rates, tokens), time.perf_counter()
            try:
                fit = tnasep.gap_scaling(rings, branch=options.branch, method=options.method, tol=options.tol)
            except tnasep.ConvergenceError as error:
                print(f"Stopped early: {error}")
                if (fit := error.best) is None:
                    continue
            print(
                f"| {sizes} | {rates[0]:g}, {rates[1]:g} | {len(fit.levels)} | {fit.n_sites[0]}–{fit.n_sites[-1]} "
                f"| {fit.z:.6f} ± {fit.z_error:.2g} | {fit.amplitude:.4g} ± {fit.amplitude_error:.2g} "
                f"| {time.perf_counter() - start:.0f} |",
                flush=True,
            )


def three_rates(options):
    print("| alpha, beta | Mode | Tokens | z | Im E N / 2 pi | Seconds |\n|---|---|---|---|---|---|")
    tokens = options.tokens or TOKENS["bethe"][:-1]
    for alpha, beta in THREE_RATES:
        rings = [tnasep.Ring(2 * n, (n // 3,) * 2, (2, 3), [[1], [alpha]], overtake_right=beta) for n in tokens]
        for branch in (1, 2) if alpha != beta else (None,):  # modes of one speed have no names
            start, fit = time.perf_counter(), tnasep.gap_scaling(rings, branch=branch, method="bethe")
            speed = fit.levels[-1].value.imag * fit.n_sites[-1] / (2 * np.pi)
            print(
                f"| {alpha:g}, {beta:g} | {branch or 'slowest'} | {tokens[0]}–{tokens[-1]} "
                f"| {fit.z:.4f} ± {fit.z_error:.2g} | {speed:.3f} | {time.perf_counter() - start:.0f} |",
                flush=True,
            )


def unsolved():
    """Exact levels, then DMRG, then Monte Carlo."""
    rings = [tnasep.Ring(3 * n, (n, n), (1, 1), [[1.0], [0.5]], 0.2) for n in (4, 5, 6, 7, 8, 12, 16, 24, 32, 48, 64)]
    start = time.perf_counter()
    fit = tnasep.gap_scaling(
        rings,
        method=lambda ring: "exact" if ring.n_sites <= 12 else "dmrg" if ring.n_sites <= 24 else "monte_carlo",
        tol=lambda ring: 1e-4 if ring.n_sites <= 24 else 1.5e-2,
    )
    print(*fit.levels, fit, f"{time.perf_counter() - start:.0f} s", sep="\n")


def noisy(level, noise, rng):
    return replace(level, value=level.value * (1 + noise * rng.uniform(-1, 1)), error=noise * level.value.real)


def doubts_closing(fit):
    return fit.limit > 0 or any("whether the gap closes" in doubt for doubt in fit.doubts)


def calibrate(n_families):
    """Fits to parts of Bethe data, with and without added noise, against z = 3/2, or 2 for equal rates."""
    rng, tokens = np.random.default_rng(1), [12, 18, 24, 30, 36, 48, 72, 96, 144, 192]
    parts = [(tokens[:5], 1e-3), (tokens[:5], 1e-5), (tokens[2:8], 0), (tokens[5:], 0), (tokens, 0)]
    found, skipped = [[] for _ in parts], 0
    warnings.simplefilter("ignore")
    for _ in range(n_families):
        n_classes, left = rng.choice([1, 2, 2]), rng.choice([0, 0, 0, 0.1, 0.3, 0.6, 1])
        shares = rng.multinomial(5 - n_classes, np.full(n_classes + 1, 1 / (n_classes + 1))) + 1
        rings = list(family(rng.choice([0, 1, 2, 3, 5, 10], n_classes), shares, (1, left), tokens))
        try:
            whole = tnasep.gap_scaling(rings, branch=rng.integers(n_classes) + 1, method="bethe")
        except tnasep.ConvergenceError:
            skipped += 1
            continue
        for (part, noise), results in zip(parts, found, strict=True):
            levels = [noisy(level, noise, rng) for level in whole.levels if level.model.n_tokens in part]
            fit = scaling._fitted(levels, whole.branch, [])
            miss, bound = abs(fit.z - (2 if left == 1 else 1.5)) / fit.z_error, fit.limit_error / levels[-1].value.real
            results.append((miss, fit.z_error, left, bound, doubts_closing(fit)))
    print(f"{n_families - skipped} families, and {skipped} that the Bethe solver did not finish\n")
    print("| Tokens | Level errors | Within z_error | Worst miss, in z_error | Median z_error at left = 0 |", end="")
    print(" Median limit_error over the last level | Closing doubted |\n|---|---|---|---|---|---|---|")
    for (part, noise), results in zip(parts, found, strict=True):
        misses, errors, lefts, bounds, doubted = np.array(results).T
        print(
            f"| {part[0]}–{part[-1]} | {noise or 'rounding'} | {np.mean(misses <= 1):.0%} | {misses.max():.1f} "
            f"| {np.median(errors[lefts == 0]):.2g} | {np.median(bounds):.2g} | {doubted.sum():.0f} |"
        )


def limits(n_families):
    """Fits to exact gaps of open chains, a third of which close, against the limit of de Gier and Essler."""
    rng, rows = np.random.default_rng(2), []
    for case in range(n_families):
        entry = leave = rng.uniform(0.1, 0.48)  # a free shock
        if case % 3:
            leave += 10 ** rng.uniform(-3, -0.5)  # low density
        elif case % 2:
            entry, leave = rng.uniform(0.5, 1, 2)  # maximal current
        lengths = np.round(rng.choice([8, 12, 16, 24]) * np.geomspace(1, rng.uniform(2.5, 5), rng.integers(5, 9)))
        chains = [tnasep.OpenChain(int(n), (1,), entry=entry, exit=leave) for n in lengths]
        gaps, noise = [bethe_gap(chain.n_sites, entry, leave) for chain in chains], 10.0 ** -rng.integers(3, 9)
        if None in gaps:
            continue
        levels = [tnasep.Level(value, None, 0.0, "bethe", chain) for value, chain in zip(gaps, chains, strict=True)]
        fit = scaling._fitted([noisy(level, noise, rng) for level in levels], None, [])
        a = 1 / entry - 1
        b = max(1 / leave - 1, a ** (-1 / 3))  # beyond this exit rate the limit no longer depends on it
        limit = entry + 1 / (1 + b) - 2 / (1 + np.sqrt(a * b)) if case % 3 else 0.0
        rows.append((limit / gaps[-1], abs(fit.limit - limit) <= fit.limit_error, fit.limit > 0, doubts_closing(fit)))
    shares, *columns = np.array(rows).T
    print("| True limit over the last level | Families | Within limit_error | Reported open | Open or doubted |")
    print("|---|---|---|---|---|")
    for low, high in [(-1, 0), (0, 0.01), (0.01, 0.1), (0.1, 2)]:
        chosen = (low < shares) & (shares <= high)
        print(f"| up to {high} | {chosen.sum()} |", *(f"{column[chosen].sum():.0f} |" for column in columns))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--method", choices=["bethe", "dmrg"], default="bethe")
    parser.add_argument("--tokens", type=int, nargs="+", help="the lengths of the rings in tokens, multiples of 3")
    parser.add_argument("--branch", type=int, default=1)
    parser.add_argument("--tol", type=float, default=1e-5)
    parser.add_argument("--calibrate", type=int, metavar="FAMILIES")
    parser.add_argument("--limits", type=int, metavar="FAMILIES")
    parser.add_argument("--three-rates", action="store_true")
    parser.add_argument("--unsolved", action="store_true")
    options = parser.parse_args()
    if options.unsolved:
        unsolved()
    elif options.three_rates:
        three_rates(options)
    elif options.limits:
        limits(options.limits)
    elif options.calibrate:
        calibrate(options.calibrate)
    else:
        table(options)
