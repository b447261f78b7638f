"""Where the time of a DMRG run goes, and its rate of arithmetic beside a large matrix product. One thread.

python benchmarks/kernels.py
"""

import time
from collections import Counter

import numpy as np
from threadpoolctl import threadpool_limits

import tnasep
from tnasep._methods.dmrg import local
from tnasep._tensors import blocks, contraction, truncation

GROUPS = {
    "Krylov steps (block products, BLAS 1)": [(local, "evolved_subspace")],
    "other block products": [
        (contraction, "extend"),
        (contraction, "applied"),
        (blocks, "absorb"),
        (blocks, "project"),
    ],
    "factorisations (LAPACK, BLAS 3)": [(truncation, "truncated"), (truncation, "enlarged")],
}
seconds, flops = Counter(), Counter()


def clocked(group, kernel):
    def call(*arguments):
        start = time.perf_counter()
        result = kernel(*arguments)
        seconds[group] += time.perf_counter() - start
        if kernel.__name__ == "relax":
            here, vectors, depth = arguments[:3]
            near, _, far, _, m, k, inner, n = here.plan.rows.T
            products = np.sum((near >= 0) * m * k * n + (far >= 0) * k * inner * n)
            flops[group] += 8 * products * len(vectors) * (depth + 1)
        return result

    return call


def main():
    jobs = [(tnasep.Ring(100, (50,), (1,)), 1e-6), (tnasep.Ring(48, (8, 8), (2, 3)), 1e-5)]
    tnasep.gap(tnasep.Ring(36, (6, 6), (2, 3)), 1, method="dmrg")  # compiles before the kernels are wrapped
    for group, names in GROUPS.items():
        for module, name in names:
            setattr(module, name, clocked(group, getattr(module, name)))
    matrix = np.random.default_rng(0).random((1500, 3000)).view(complex)
    with threadpool_limits(1):
        start = time.perf_counter()
        matrix @ matrix
        print(f"complex BLAS product of 1500 x 1500: {8 * 1500**3 / (time.perf_counter() - start) / 1e9:.0f} GFLOP/s")
    for ring, tol in jobs:
        seconds.clear()
        flops.clear()
        start = time.perf_counter()
        tnasep.gap(ring, 1, method="dmrg", tol=tol, threads=1)
        total = time.perf_counter() - start
        print(f"{ring}, tol={tol:g}: {total:.1f} s")
        for group, own in seconds.items():
            print(
                f"  {own / total:4.0%} {group}" + (f", {flops[group] / own / 1e9:.0f} GFLOP/s" if flops[group] else "")
            )


if __name__ == "__main__":
    main()
