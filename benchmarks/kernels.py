"""Whole DMRG solves with the tiled kernel for small products, and with BLAS for all of them. One thread.

env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE python benchmarks/kernels.py
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import tnasep

JOBS = [
    (tnasep.Ring(32, (16,), (1,)), 1e-6),
    (tnasep.Ring(100, (50,), (1,)), 1e-4),
    (tnasep.Ring(60, (10, 10), (2, 3)), 1e-2),
]
ROUNDS = 4


def best_seconds(tiled):
    """In a process that has compiled nothing yet. The first round compiles."""
    from tnasep._tensors.kernels import product

    if not product.LARGEST_TILED:
        raise SystemExit("this processor has neither AVX-512 nor AVX2, and always uses BLAS")
    product.LARGEST_TILED *= tiled

    def seconds(ring, tol):
        start = time.process_time()
        tnasep.gap(ring, 1, method="dmrg", tol=tol, threads=1)
        return time.process_time() - start

    return [min(seconds(*job) for _ in range(ROUNDS)) for job in JOBS]


def main():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        tiles, blas = pool.map(best_seconds, (True, False))
    for (ring, tol), own, other in zip(JOBS, tiles, blas, strict=True):
        print(f"{ring}, tol={tol:g}: tiles {own:.2f} s, BLAS {other:.2f} s, ratio {other / own:.2f}")


if __name__ == "__main__":
    main()
