"""The known models of docs/moves.md at full size: DMRG against a formula or against Monte Carlo.

python benchmarks/moves.py [ising] [shock] [drop_off] [motors] [contact] [annihilation] [bridge]
"""

import math
import sys
import time

import numpy as np

import tnasep
from tnasep import Move


def timed(call, *arguments, **options):
    start = time.process_time()
    result = call(*arguments, **options)
    print(
        f"  {result.method}: error {result.error:.1e}, {time.process_time() - start:.0f} processor seconds", flush=True
    )
    return result


def against_monte_carlo(model, tol, sampled_tol):
    state = timed(tnasep.stationary_state, model, method="dmrg", tol=tol)
    sampled = timed(tnasep.stationary_state, model, method="monte_carlo", tol=sampled_tol)
    print(f"  largest difference of the densities {abs(state.density() - sampled.density()).max():.1e}")
    return state


def ising(n=100, count=40, epsilon=0.5, delta=0.2):
    rates = {(0, 0): 1 + delta, (1, 1): 1 - delta, (1, 0): 1 + epsilon, (0, 1): 1 - epsilon}
    hops = [Move((a, 1, 0, b), (a, 0, 1, b), rate) for (a, b), rate in rates.items()]
    state = timed(tnasep.stationary_state, tnasep.Ring(n, (count,), (1,), 0, moves=hops), method="dmrg", tol=1e-4)
    clusters = np.arange(1, count + 1)
    ways = [math.comb(count - 1, k - 1) * math.comb(n - count - 1, k - 1) / k for k in clusters.tolist()]
    touching = np.average(count - clusters, weights=ways * ((1 + epsilon) / (1 - epsilon)) ** clusters) / n
    miss = abs(state.correlation(1, 1).diagonal(1) - touching).max()
    print(f"  <n(x) n(x + 1)> is {touching:.6f}, and is missed by {miss:.1e}")


def shock(n=200, omega=0.2, entry=0.2, leave=0.15):
    kinetics = [Move((0,), (1,), omega / n), Move((1,), (0,), omega / n)]
    state = against_monte_carlo(tnasep.OpenChain(n, (1,), entry=entry, exit=leave, moves=kinetics), 1e-3, 1e-2)
    place = np.argmax(state.density()[0] > 0.5)
    print(
        f"  the density passes 1/2 at site {place}; on a long chain at {n * (0.5 + (leave - entry) / (2 * omega)):.0f}"
    )


def drop_off(n=200, rate=0.002):
    state = against_monte_carlo(tnasep.OpenChain(n, (10,), entry=0.05, moves=[Move((1,), (0,) * 10, rate)]), 1e-4, 2e-3)
    currents = state.bond_currents()[0]
    print(f"  {currents[-1] / currents[0]:.4f} of the ribosomes finish; alone, {(1 + rate) ** -n:.4f} would")


def motors(n=40, count=6):
    cycle = [Move((1,), (2,), 0.7), Move((2,), (1,), 0.1), Move((2, 0), (0, 1), 1.3)]
    ring = tnasep.Ring(n, (count, 0), (1, 1), 0, moves=cycle)
    for method, tol in (("dmrg", 1e-3), ("monte_carlo", 2e-2)):
        print(f"  {timed(tnasep.gap, ring, 1, method=method, tol=tol)}")


def contact(n=48, critical=3.29785):
    moves = [Move((1,), (0,), 1), Move((1, 0), (1, 1), critical / 2), Move((0, 1), (1, 1), critical / 2)]
    segments = [tnasep.Segment(size, (1,), (1,), 0, moves=moves) for size in (12, 16, 20, 24, 32, 40, n)]
    for tol in (1e-3, 1e-6):
        print(" ", timed(tnasep.gap, segments[-1], tol=tol))
    print(" ", tnasep.gap_scaling(segments, tol=1e-6), "against z = 1.5807")


def annihilation(n=100):
    segment = tnasep.Segment(n, (2,), (1,), 1, 1, moves=[Move((1, 1), (0, 0), 2)])
    level = timed(tnasep.gap, segment, tol=1e-4)
    print(f"  {level}, {abs(level.value / (2 - 2 * math.cos(math.pi / n)) - 1):.1e} from the formula")


def bridge(n=20):
    hops = {"right": [[1], [0]], "left": [[0], [1]], "overtake_right": 1, "overtake_left": 0}
    ends = {"entry": [1, 0], "exit": [0.1, 0], "reverse_entry": [0, 0.1], "reverse_exit": [0, 1]}
    print(" ", timed(tnasep.gap, tnasep.OpenChain(n, (1, 1), **hops, **ends), tol=5e-2))


if __name__ == "__main__":
    cases = {case.__name__: case for case in (ising, shock, drop_off, motors, contact, annihilation, bridge)}
    for name in sys.argv[1:] or cases:
        print(name, flush=True)
        cases[name]()
