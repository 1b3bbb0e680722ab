"""Designs with posterior decisions. Run: python -m tests.benchmarks.decisions"""

import time
import tracemalloc

import numpy as np

from randomizer import calibrate, load_protocol, simulate
from randomizer.scenarios.population import Population
from randomizer.simulation.study import Study
from tests.benchmarks import baseline
from tests.benchmarks.measure import figure, seconds
from tests.decisions.designs import DESIGNS, TRIALS, gaps

DROPPING = DESIGNS["three arms, dropping"][0]


def run(made, trials):
    made = load_protocol(made)
    Study(trials, 1, cores=1).run(Population(made, made.planning, "planned", made.max_patients))


def per_trial(made, trials=TRIALS):
    return seconds(lambda: run(made, trials), time.process_time) / trials


def peak_memory(trials):
    tracemalloc.start()
    run(DROPPING, trials)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    rounds = [(baseline.seconds_per_patient(), per_trial(DROPPING)) for _ in range(5)]
    loop, ours = map(min, zip(*rounds, strict=True))
    figure("three arms with dropping, µs per trial", ours * 1e6)
    figure("that, in patients of the plain loop", ours / loop, 45)
    figure("calibrating it on all cores, s", seconds(lambda: calibrate(DROPPING, seed=1)), 60)
    figure(
        "peak memory at 400,000 trials / at 100,000",
        peak_memory(400_000) / peak_memory(100_000),
        1.1,
    )
    for name, (made, *expected) in DESIGNS.items():
        start = time.perf_counter()
        planned, null = found = [x.decisions for x in simulate(made, TRIALS, seed=1).scenarios]
        worst = max(
            np.abs(list(gaps(*pair, TRIALS))).max() for pair in zip(found, expected, strict=True)
        )
        cells = [f"{100 * planned.superiority:.1f}", f"{planned.expected_patients:,.1f}"]
        cells += [
            f"{100 * null.superiority:.1f}",
            f"{worst:.1f}",
            f"{time.perf_counter() - start:.0f}",
        ]
        print("|", " | ".join([name, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
