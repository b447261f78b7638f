"""Times the Bethe solver on its largest reference cases, and checks the values.

python benchmarks/bethe.py            # a few minutes
python benchmarks/bethe.py --small    # a few seconds
"""

import argparse
import sys
import time

import tnasep
from tnasep import Ring

KPZ = 6.509189337976  # the limit of gap * N^1.5 at half filling


def family(n_sites, right):
    return Ring(n_sites, (n_sites // 6,) * 2, (2, 3), right, 1 - right)


def sound(ring):
    return tnasep.spectrum(ring, 2, momentum=1, method="bethe")


def gap(ring):
    return [tnasep.gap(ring, method="bethe")]


# (call, ring, reference values, their relative accuracy)
SMALL = [
    (sound, family(768, 1), (8.20641492e-4 + 3.65952069e-3j, 8.22145127e-4 - 7.30029792e-3j), 5e-9),
    (gap, family(384, 0.75), (1.22963724e-3 + 3.67955144e-3j,), 5e-9),
    (gap, Ring(5700, (500,), (10,)), (1.54665246e-4 + 1.53692225e-3j,), 5e-9),
    (gap, Ring(1024, (512,), (1,)), (0.00019896806535541,), 1e-13),
]
LARGE = [
    (sound, family(3072, 1), (1.02117463e-4 + 9.10509037e-4j, 1.02158016e-4 - 1.81982926e-3j), 5e-9),
    (sound, family(3072, 0.75), (5.12197211e-5 + 4.55251653e-4j, 5.12405439e-5 - 9.09910313e-4j), 5e-9),
    (gap, family(3072, 1), (1.02117463e-4 + 9.10509037e-4j,), 5e-9),
    (gap, Ring(100_000, (50_000,), (1,)), (KPZ * 100_000**-1.5,), 2e-5),  # the correction is of order 1 / N
]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="leave out the large cases")
    cases = SMALL if parser.parse_args().small else SMALL + LARGE
    gap(family(24, 0.75))  # compiles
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
