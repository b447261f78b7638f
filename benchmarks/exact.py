"""The exact method's processor time and resident memory, beside what it expects. Each job has a process of its own.

python benchmarks/exact.py
"""

import multiprocessing
import time

import numpy as np
import psutil

import tnasep
from tnasep import Move, OpenChain, Ring, Segment
from tnasep._methods.exact import METHOD, budget
from tnasep._methods.method import Job

KINETICS = [Move((0,), (1,), 0.1), Move((1,), (0,), 0.2)]
JOBS = [
    ("gap", Ring(24, (4, 4), (2, 3))),
    ("gap", Ring(20, (10,), (1,))),
    ("gap", Ring(16, (8,), (1,), moves=KINETICS)),
    ("gap", Segment(16, (8,), (1,), 1.0, 0.5)),
    ("gap", OpenChain(15, (1,))),
    ("spectrum", Ring(14, (7,), (1,))),
    ("scgf", Ring(22, (11,), (1,))),
    ("stationary_state", OpenChain(18, (1,))),
    ("stationary_state", OpenChain(60, (10,), entry=0.05)),
    ("stationary_state", Ring(30, (5, 5), (2, 3))),
    ("evolve", OpenChain(18, (1,), moves=KINETICS)),
    ("evolve", Ring(20, (10,), (1,))),
]
TIMES = np.array([10.0, 30.0])


def solve(call, model):
    arguments = {"evolve": (tnasep.block(model) if isinstance(model, Ring) else [], TIMES), "scgf": (0.1,)}
    return getattr(tnasep, call)(model, *arguments.get(call, ()), method="exact")


def measure(call, model, ready, seconds):
    for small in (Ring(13, (6,), (1,)), OpenChain(10, (1,))):  # loads the compiled code
        solve("gap" if call == "spectrum" else call, small)
    ready.set()
    start = time.process_time()
    solve(call, model)
    seconds.value = time.process_time() - start


def main():
    context = multiprocessing.get_context("spawn")
    for call, model in JOBS:
        ready, seconds = context.Event(), context.Value("d")
        worker = context.Process(target=measure, args=(call, model, ready, seconds))
        worker.start()
        ready.wait()
        process = psutil.Process(worker.pid)
        resident = [process.memory_info().rss]
        while worker.is_alive():
            resident.append(process.memory_info().rss)
            time.sleep(0.01)
        job = Job(call, model, k=None if call == "spectrum" else 1, times=TIMES)
        size = budget.size_of(model, budget.by_orbit(job))
        expected = budget.needed_bytes(size, job.task, job.k, len(TIMES) if call == "evolve" else budget.n_sectors(job))
        print(
            f"{call:17} {size.nodes:9,.0f} states {seconds.value:6.1f} s ({METHOD.seconds(job):6.1f} expected) "
            f"{(max(resident) - resident[0]) / 1e6:5.0f} MB ({expected / 1e6:5.0f} allowed for) {model}",
            flush=True,
        )


if __name__ == "__main__":
    main()
