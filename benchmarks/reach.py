"""The table of reach: gaps of large models, each in a process of its own. Errors are relative to Re E.

The true values come from the Bethe ansatz, or for open chains from the equations of de Gier and Essler. Where neither
holds, the last column has the distance from another method's level, beside that one's own error.

    python benchmarks/reach.py [JOB ...] [--max-time 400]
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

from open_gaps import bethe_gap

import tnasep
from tnasep import OpenChain, Ring

MOST_BYTES = 3.6e9  # that a call may add to the interpreter's own
BY_CLASS = [[1.0], [0.5]]
BACK = 0.2  # with this rate left, rates by class have no known solution


class Job(NamedTuple):
    model: tnasep.Model
    momentum: int | None
    method: str
    tol: float
    check: tuple[str, float] | None = ("bethe", 1e-9)  # another method, and its tolerance


def rods(n_sites, right=1.0, left=0.0):
    return Ring(n_sites, (n_sites // 6,) * 2, (2, 3), right, left)


def thirds(n_sites, left=0.0):
    return Ring(n_sites, (n_sites // 3,) * 2, (1, 1), BY_CLASS, left)


def chain(n_sites, entry, leave):
    return OpenChain(n_sites, (1,), entry=entry, exit=leave)


JOBS = {
    "half-256": Job(Ring(256, (128,), (1,)), None, "dmrg", 1e-4),
    "classes-15": Job(thirds(15), None, "dmrg", 1e-3),
    "classes-30": Job(thirds(30), None, "dmrg", 1e-3),
    "classes-48": Job(rods(48, BY_CLASS), None, "dmrg", 1e-3),
    "classes-300": Job(thirds(300), None, "monte_carlo", 2e-2),
    "unsolved-30": Job(thirds(30, BACK), None, "auto", 1e-3, ("monte_carlo", 2e-2)),
    "unsolved-48": Job(rods(48, BY_CLASS, BACK), None, "auto", 1e-3, ("monte_carlo", 2e-2)),
    "unsolved-300": Job(thirds(300, BACK), None, "auto", 3e-2, None),
    "sampled-144": Job(rods(144), 1, "monte_carlo", 5e-3),
    "sampled-768": Job(rods(768), 1, "monte_carlo", 2e-2),
    "sampled-shock": Job(chain(200, 0.3, 0.3), None, "monte_carlo", 5e-2),
    "shock-200": Job(chain(200, 0.3, 0.3), None, "dmrg", 1e-4),
    "sparse-100": Job(chain(100, 0.3, 0.4), None, "dmrg", 1e-4),
    "sparse-200": Job(chain(200, 0.3, 0.4), None, "dmrg", 1e-3),
    "rods-96": Job(rods(96), 1, "dmrg", 1e-3),
    "rods-144": Job(rods(144), 1, "dmrg", 1e-2),
    "slow-bond": Job(Ring(100, (50,), (1,), [0.5] + [1] * 99), None, "dmrg", 1e-3, ("monte_carlo", 3e-2)),
}


def distance(level, job):
    if job.check is None:
        return "unknown"
    model, (method, tol) = job.model, job.check
    if method == "bethe" and isinstance(model, OpenChain):
        value = bethe_gap(model.n_sites, model.entry[0], model.exit[0])
    else:
        value = tnasep.gap(model, level.momentum, method=method, tol=tol).value
    return f"{abs(level.value - value) / value.real:.1e}" + f" from {method} at {tol:g}" * (method != "bethe")


def row(name, max_time):
    job = JOBS[name]
    small = chain(14, 0.3, 0.3) if isinstance(job.model, OpenChain) else rods(18)
    tnasep.gap(small, method=job.method, tol=8e-2)  # loads the compiled kernels
    start, note = time.perf_counter(), ""
    try:
        limits = {"max_time": max_time, "max_memory": MOST_BYTES}
        level = tnasep.gap(job.model, job.momentum, method=job.method, tol=job.tol, **limits)
    except tnasep.ConvergenceError as error:
        level, note = error.best, f" MISSED: {error}"
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    errors = f"{level} | {level.error / level.value.real:.1e} | {distance(level, job)}" if level else "| |"
    return f"| {name} | {job.tol:g} | {seconds:.0f} s | {peak:.1f} GB | {errors} |{note}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    parser.add_argument("--max-time", type=float, default=400.0, help="seconds for each call")
    arguments = parser.parse_args()
    print("| Job | tol | Time | Memory | Level | Reported | True |")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in arguments.jobs:
            print(pool.submit(row, name, arguments.max_time).result(), flush=True)


if __name__ == "__main__":
    main()
