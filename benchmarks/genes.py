"""Ordinary genes by the plain call: the time to each tolerance, and the method that answers.

python benchmarks/genes.py                          # 30 seeded genes, each to 2e-3
python benchmarks/genes.py --only 0 7 --max-time 60
python benchmarks/genes.py --only --shock --fast-codons fast_codons_200.txt --rough rough_100.txt \\
    --yal008w YAL008W_rates.dat --rtn3 RTN3.txt average_time.csv

YAL008W_rates.dat comes with TASEPy, and the files of RTN3 with elongation_simulator. The references for the four
files are from a separate Gillespie simulation, with one standard error.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np

import tnasep

N_SEEDED = 30
LOADS = (0.03, 0.3, 1.0, 3.0, 30.0)  # the entry rate, over the rate at which the slowest stretch is cleared


class Case(NamedTuple):
    name: str
    rates: np.ndarray
    size: int
    entry: float
    tol: float = 2e-3
    references: tuple = ()  # (attribute, value, standard error)


def seeded(index):
    """The lengths rise with the index, and every spread of rates meets every load."""
    codons, decades, size = round(100 * 20 ** (index / (N_SEEDED - 1))), 1 + index % 4, 10
    rates = 10 ** np.random.default_rng(index).uniform(0, decades, codons)
    load = LOADS[index % len(LOADS)]
    entry = load / np.convolve(1 / rates, np.ones(size), "valid").max()
    return Case(f"{index}: {decades} decades, load {load:g}", rates, size, entry)


def named(options):
    if options.fast_codons:
        known = ("current", 0.7491, 8e-4), ("mean_density", 0.01647, 2e-5)
        yield Case("fast codons", tnasep.read_rates(options.fast_codons), 10, 1.0, 1e-4, known)
    if options.rough:
        known = ("current", 0.07115, 4e-5), ("mean_density", 0.6907, 3e-4)
        yield Case("rough", tnasep.read_rates(options.rough), 1, 0.5, 2e-3, known)
    if options.yal008w:
        yield Case("YAL008W", tnasep.read_rates(options.yal008w), 9, 0.15, 1e-4, (("current", 0.12099, 1.5e-4),))
    if options.rtn3:
        with warnings.catch_warnings(action="ignore"):  # the table's last row is no codon
            rates = tnasep.read_gene(*options.rtn3, stop_rate=10, values="times")
        yield Case("RTN3", rates, 10, 0.2, 2e-3, (("current", 0.07454, 1.2e-4), ("ribosomes", 11.17, 0.01)))
    if options.shock:  # particles and holes are alike, so half the sites are filled
        yield Case("free shock", np.append(np.ones(199), 0.05), 1, 0.05, 2e-3, (("mean_density", 0.5, 0.0),))


def measure(case, options):
    """Prints one line, and one more for each reference. Returns the seconds, and whether all is well."""
    start, processor, good = time.perf_counter(), time.process_time(), True
    try:
        profile = tnasep.gene_profile(
            case.rates, case.size, case.entry, method=options.method, tol=case.tol, max_time=options.max_time
        )
    except tnasep.ConvergenceError as error:
        profile, good = error.best, False
    seconds, processor = time.perf_counter() - start, time.process_time() - processor
    print(f"{case.name:26} {len(case.rates):5} codons {seconds:6.1f} s {processor:6.1f} CPU s", end="  ")
    if profile is None:
        print("MISSED, with no result", flush=True)
        return seconds, False
    print(
        f"{profile.method:11} error {profile.state.error:.1e} of {case.tol:.0e}, current {profile.current:.5f}, "
        f"covered {profile.coverage().mean():.2f}{'' if good else '  MISSED'}",
        flush=True,
    )
    for name, value, spread in case.references:
        agrees = abs(getattr(profile, name) - value) <= profile.errors[name] + 3 * spread
        found = f"{getattr(profile, name):.6g} ± {profile.errors[name]:.1e}"
        print(f"    {name} {found} against {value:g} ± {spread:g}: {'agrees' if agrees else 'DISAGREES'}", flush=True)
        good = good and agrees
    return seconds, good


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", type=int, nargs="*", default=range(N_SEEDED), help="which seeded genes, if any")
    parser.add_argument("--max-time", type=float, help="seconds for each gene")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--shock", action="store_true", help="add 200 sites with entry = exit = 0.05")
    for flag in ("--fast-codons", "--rough", "--yal008w"):
        parser.add_argument(flag, metavar="RATES")
    parser.add_argument("--rtn3", nargs=2, metavar=("SEQUENCE", "TIMES"))
    options = parser.parse_args()
    cases = [*named(options), *map(seeded, options.only)]
    if not cases:
        parser.error("no gene is chosen")
    for method in ("dmrg", "monte_carlo"):  # loads the compiled kernels
        tnasep.gene_profile(np.arange(1, 13), 3, 0.3, method=method)
    seconds, good = zip(*(measure(case, options) for case in cases), strict=True)
    print(f"{sum(good)} of {len(good)} succeeded; median {np.median(seconds):.0f} s, longest {max(seconds):.0f} s")
    return 0 if all(good) else 1


if __name__ == "__main__":
    raise SystemExit(main())
