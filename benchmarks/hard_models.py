"""Reported errors against true ones, on seeded small models that are made to be hard.

The rates span up to nine decades, nearly or wholly break ergodicity, and come in units from 1e-8 to 1e8. The
reference is the tests' brute-force generator in 600-bit arithmetic. A result attached to a `ConvergenceError` is
held to its error like any other.

    python benchmarks/hard_models.py [--cases 510] [--first 0] [--method dmrg] [--max-time 3]
"""

import argparse
import collections
import itertools
import sys
import time
import warnings
from pathlib import Path

import flint
import numpy as np

import tnasep

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import brute_force

flint.ctx.prec = 600
METHODS = {
    "gap": ["auto", "dmrg", "tebd", "monte_carlo", "bethe"],
    "spectrum": ["exact", "dmrg"],
    "stationary_state": ["auto", "dmrg", "tebd", "monte_carlo", "matrix_product"],
    "evolve": ["auto", "tebd", "monte_carlo"],
    "scgf": ["auto", "dmrg"],
}
JOBS = [(call, method) for call, methods in METHODS.items() for method in methods]
ROUNDING = 1e-14  # of the reference's observables, which are summed in double precision


def random_model(rng, two_rates):
    """With `two_rates` it is a uniform ring, as the Bethe ansatz and the matrix product need."""
    while True:
        sizes = tuple(rng.choice([0, 1, 1, 1, 2, 3], rng.choice([1, 1, 2, 2, 3])).tolist())
        n_sites, unit = int(rng.integers(3, 11)), 10.0 ** rng.choice([0, 0, -8, 8, 3])
        geometry = tnasep.Ring if two_rates else rng.choice([tnasep.Ring, tnasep.Segment, tnasep.OpenChain])
        if two_rates:
            rates = {"right": 1.0, "left": rng.choice([0, 1e-7, 1 - 1e-7, 1, 1e5, rng.random()])}
        else:
            rates = hard_rates(rng, len(sizes), n_sites, geometry is tnasep.OpenChain)
        arguments = {name: unit * rate for name, rate in rates.items()}
        if not two_rates and 0 not in sizes and rng.random() < 0.15:
            attach, detach = unit * 10.0 ** -rng.uniform(0, 7, 2)
            holes = (0,) * sizes[0]
            arguments["moves"] = [tnasep.Move(holes, (1,), attach), tnasep.Move((1,), holes, detach)]
        if geometry is not tnasep.OpenChain:
            arguments["counts"] = rng.integers(1, 4, len(sizes))
        try:
            model = geometry(n_sites, sizes=sizes, **arguments)
        except ValueError:
            continue
        if (len(sizes) + 1) ** (n_sites // max(min(sizes), 1)) < 3000 and 4 <= len(
            brute_force.configurations(model)
        ) <= 64:
            return model


def hard_rates(rng, n_classes, n_sites, is_open):
    def tiny():
        return 10.0 ** -rng.uniform(2, 9)

    def spread(shape, decades):
        return 10.0 ** -rng.uniform(0, decades, shape)

    rates = {"right": rng.uniform(0.5, 1), "left": rng.choice([0, 1, rng.random()])}
    ends = {"entry": rng.uniform(0.1, 1), "exit": rng.uniform(0.1, 1)}
    match rng.integers(6):
        case 0:  # a rough landscape
            decades = rng.choice([2, 4, 7])
            rates = {name: (rate > 0) * spread((n_classes, n_sites), decades) for name, rate in rates.items()}
        case 1:  # walls that are nearly or wholly shut
            rates = {name: np.full(n_sites, rate) for name, rate in rates.items()}
            for site in rng.integers(n_sites, size=2):
                share = tiny() * (rng.random() < 0.8)
                rates["right"][site] *= share
                rates["left"][(site + 1) % n_sites] *= share * rng.choice([1, 30])
        case 2:  # passing is rare, or never happens
            share = tiny() * (rng.random() < 0.8)
            rates |= {"overtake_right": share, "overtake_left": share * rng.choice([0, 1, 3])}
        case 3:  # classes of very different speeds
            rates = {name: rate * spread((n_classes, 1), 7) for name, rate in rates.items()}
        case 4:  # reservoirs that hardly act, or a drift that hardly shows
            ends = {name: tiny() for name in ends} if rng.random() < 0.5 else dict.fromkeys(ends, tiny())
            rates["left"] = rates["left"] if is_open else rates["right"] * (1 - tiny())
        case 5:  # a drift against the reservoirs
            rates["left"] = 10 ** rng.uniform(0, 2)
            ends["reverse_entry"] = tiny() * (rng.random() < 0.5)
    return rates | (ends if is_open else {})


def precise_generator(model, tilt=None):
    basis = brute_force.configurations(model)
    matrix = flint.arb_mat(len(basis), len(basis))
    for i, configuration in enumerate(basis):
        for new, rate, jumps in brute_force.transitions(model, configuration):
            exponent = sum(flint.arb(tilt[kind - 1]) * (end - start) for kind, start, end in jumps) if tilt else 0
            matrix[i, i] += float(rate)
            matrix[basis.index(new), i] -= flint.arb(exponent).exp() * float(rate)
    return matrix


def true_levels(model, unit, tilt=None):
    """Slowest first. Only a stationary state lies within 1e-60 of 0."""
    values = flint.acb_mat(precise_generator(model, tilt)).eig(algorithm="approx", maxiter=10**5)
    levels = np.array([complex(value) for value in values])
    levels[abs(levels) < 1e-60 * unit] = 0
    return levels[np.argsort(levels.real)]


def true_weights(model, start, time):
    column = brute_force.configurations(model).index(start)
    propagator = (precise_generator(model) * -time).exp()
    return np.array([float(propagator[row, column]) for row in range(propagator.nrows())])


def state_ratio(state, weights, unit):
    """The largest true error over the reported one, among the kinds of observable."""
    model = state.model
    pairs = itertools.combinations_with_replacement(range(1, model.n_classes + 1), 2)
    differences = {
        "density": state.density() - brute_force.density(model, weights),
        "current": state.bond_currents() - brute_force.bond_currents(model, weights),
        "correlation": [state.correlation(a, b) - brute_force.correlation(model, weights, a, b) for a, b in pairs],
    }
    floors = {"density": ROUNDING, "correlation": ROUNDING, "current": ROUNDING * unit}
    return max(np.abs(part).max(initial=0) / (state.errors[kind] + floors[kind]) for kind, part in differences.items())


def level_ratio(level, levels, place):
    """The level must be a true one, and unless it says otherwise also the one at this place."""
    miss = abs(levels - level.value).min()
    if level.certain:
        miss = max(miss, abs(level.value.real - levels[place].real))
    return miss / (level.error + 4e-16 * abs(level.value) + 1e-300)


def posed(seed, call, method):
    """The model, the call's other arguments, and the judge of its result."""
    rng = np.random.default_rng([11, seed])
    model = random_model(rng, method in ("bethe", "matrix_product"))
    basis = brute_force.configurations(model)
    start, unit = basis[rng.integers(len(basis))], abs(brute_force.generator(model)[0]).max() or 1.0
    keywords = {"method": method}
    if rng.random() < 0.6:
        keywords["tol"] = 5e-2 if method == "monte_carlo" else 10.0 ** -rng.integers(2, 6)
    if call == "gap":
        levels = true_levels(model, unit)
        return model, keywords, lambda level: level_ratio(level, levels[levels != 0], 0)
    if call == "spectrum":
        levels = true_levels(model, unit)
        return (
            model,
            {**keywords, "k": 3},
            lambda found: max(map(level_ratio, found, [levels] * 3, range(3)), default=0),
        )
    if call == "scgf":
        tilt = (rng.normal(size=model.n_classes) * 10.0 ** -rng.integers(0, 3)).tolist()
        value = -true_levels(model, unit, tilt)[0].real
        return model, {**keywords, "tilt": tilt}, lambda level: abs(level.value - value) / (level.error + 1e-16 * unit)
    if call == "stationary_state":
        weights = true_weights(model, start, 1e50 / unit)
        if rng.random() < 0.3 or (true_levels(model, unit) == 0).sum() > 1:
            keywords["initial"] = start
        return model, keywords, lambda state: state_ratio(state, weights, unit)
    times = np.sort(10 ** rng.uniform(-1, 10 if method == "auto" else 2.5, 2)) / unit
    if method == "tebd" and rng.random() < 0.4:
        keywords["dt"] = 10 ** rng.uniform(-1, 3) / unit
    truths = [true_weights(model, start, time) for time in times]
    keywords |= {"initial": start, "times": times}
    return model, keywords, lambda run: max(map(state_ratio, run.states, truths, [unit] * 2))


def outcome(seed, max_time):
    """("met", "raised" or "refused", true error over the reported one, a description)"""
    call, method = JOBS[seed % len(JOBS)]
    model, keywords, judge = posed(seed, call, method)
    described = f"seed {seed}: {call}({model}, {keywords})"
    try:
        result = getattr(tnasep, call)(model, **keywords, max_time=max_time)
    except tnasep.ConvergenceError as error:
        return "raised", 0.0 if error.best is None else judge(error.best), f"{described}: {error}"
    except ValueError as error:
        return "refused", 0.0, f"{described}: {error}"
    return "met", judge(result), f"{described} gave {result}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", type=int, default=30 * len(JOBS))
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--method", nargs="+", help="only the cases of these methods")
    parser.add_argument("--max-time", type=float, default=3.0, help="seconds for each call")
    parser.add_argument("--verbose", action="store_true", help="print every case that gives no result, too")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    results, began = collections.defaultdict(list), time.process_time()
    for seed in range(options.first, options.first + options.cases):
        job = JOBS[seed % len(JOBS)]
        if not options.method or job[1] in options.method:
            kind, ratio, described = outcome(seed, options.max_time)
            results[job].append((kind, ratio))
            if not ratio <= 1 or (options.verbose and kind != "met"):
                print(f"{kind.upper()}, true / reported = {ratio:.3g}, {described}", flush=True)
    print(
        "\n| Call | Method | Met | Raised | Refused | Beyond the error | Largest true / reported |"
        + "\n|---"
        + "|---" * 6
        + "|"
    )
    for (call, method), found in [*results.items(), (("all", "all"), sum(results.values(), []))]:  # noqa: RUF017
        kinds, ratios = zip(*found, strict=True)
        counts = " | ".join(str(kinds.count(kind)) for kind in ("met", "raised", "refused"))
        print(f"| `{call}` | {method} | {counts} | {sum(not ratio <= 1 for ratio in ratios)} | {max(ratios):.2g} |")
    print(f"\n{time.process_time() - began:.0f} processor seconds")


if __name__ == "__main__":
    main()
