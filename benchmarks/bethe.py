"""Times the Bethe solver on its largest reference cases, and checks the values.

python benchmarks/bethe.py            # a few minutes
python benchmarks/bethe.py --small    # a few seconds
python benchmarks/bethe.py --costs    # the times that "auto" expects, of the matrix product too
"""

import argparse
import sys
import time

import tnasep
from tnasep import Ring
from tnasep._methods.method import Job
from tnasep._methods.registry import METHODS

KPZ = 6.509189337976  # the limit of gap * N^1.5 at half filling


def family(n_sites, right):
    return Ring(n_sites, (n_sites // 6,) * 2, (2, 3), right, 1 - right)


def slow_second_class(n_sites):
    return Ring(n_sites, (n_sites // 6,) * 2, (2, 3), [[1.0], [0.5]])


def sound(ring):
    return tnasep.spectrum(ring, 2, momentum=1, method="bethe")


def gap(ring):
    return [tnasep.gap(ring, method="bethe")]


# (call, ring, reference values, their relative accuracy)
SMALL = [
    (sound, family(768, 1), (8.20641492e-4 + 3.65952069e-3j, 8.22145127e-4 - 7.30029792e-3j), 5e-9),
    (gap, family(384, 0.75), (1.22963724e-3 + 3.67955144e-3j,), 5e-9),
    (gap, Ring(5700, (500,), (10,)), (1.54665246e-4 + 1.53692225e-3j,), 5e-9),
    (gap, Ring(300, (100, 100), (1, 1), [[1.0], [0.5]]), (6.5261852200e-4 + 7.3545176499e-3j,), 1e-10),
    (gap, slow_second_class(768), (4.5016794320e-4 + 6.8905833769e-3j,), 1e-10),
    (gap, Ring(1024, (512,), (1,)), (0.00019896806535541,), 1e-13),
]
LARGE = [
    (sound, family(3072, 1), (1.02117463e-4 + 9.10509037e-4j, 1.02158016e-4 - 1.81982926e-3j), 5e-9),
    (sound, family(3072, 0.75), (5.12197211e-5 + 4.55251653e-4j, 5.12405439e-5 - 9.09910313e-4j), 5e-9),
    (gap, family(3072, 1), (1.02117463e-4 + 9.10509037e-4j,), 5e-9),
    (gap, Ring(100_000, (50_000,), (1,)), (KPZ * 100_000**-1.5,), 2e-5),  # the correction is of order 1 / N
]


def compare_costs():
    levels = [family(24, 1), family(96, 0.5), family(768, 1), family(1200, 0.75), slow_second_class(1200)]
    levels += [Ring(60, (5, 5, 5), (1, 2, 3))]
    levels += [Ring(10_000, (5000,), (1,)), Ring(1000, (300,), (1,), 1, 0.3), Ring(10**7, (1,), (1,))]
    states = [family(1800, 1), family(3000, 0.51), Ring(2003, (1000, 3), (1, 1)), Ring(900, (100,) * 4, (1, 2, 3, 1))]
    tnasep.stationary_state(family(24, 0.75), method="matrix_product")  # compiles
    for method, call, rings in (("bethe", "gap", levels), ("matrix_product", "stationary_state", states)):
        for ring in rings:
            start = time.process_time()
            getattr(tnasep, call)(ring, method=method)
            spent = time.process_time() - start
            print(f"{method}, {ring}: {spent:.1f} CPU s, expected {METHODS[method].seconds(Job(call, ring)):.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="leave out the large cases")
    parser.add_argument("--costs", action="store_true", help="compare the expected times with measured ones")
    parser.add_argument("--three-rates", type=int, metavar="N", help="time the plain gap of one ring with three rates")
    options = parser.parse_args()
    cases = SMALL if options.small else SMALL + LARGE
    gap(family(24, 0.75)), gap(slow_second_class(24))  # compiles
    if options.three_rates:
        start, level = time.perf_counter(), tnasep.gap(slow_second_class(options.three_rates))
        return print(f"{level}: {time.perf_counter() - start:.0f} s")
    if options.costs:
        return compare_costs()
    failed = False
    for call, ring, references, accuracy in cases:
        start = time.perf_counter()
        levels = call(ring)
        print(f"{call.__name__} of {ring}: {time.perf_counter() - start:.1f} s")
        for level, reference in zip(levels, references, strict=True):
            miss = level.value - reference
            good = abs(miss.real) <= accuracy * reference.real and abs(miss.imag) <= accuracy * abs(reference)
            failed |= not good
            print(f"    {level}  {'agrees with' if good else 'DIFFERS FROM'} {reference:.9g}", flush=True)
    return failed


if __name__ == "__main__":
    sys.exit(main())
