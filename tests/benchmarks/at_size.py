"""Theory's means and SDs at a size, against simulation. Run: python -m tests.benchmarks.at_size"""

import numpy as np
from joblib import Parallel, delayed

from randomizer.theory.summary import theory_of
from tests.moments import SMOOTH, by_simulation, generated

SEEDS = range(2000, 2000 + 30 * len(SMOOTH))
TRIALS = 40_000


def errors(seed):
    """The rule, the worst arm's relative errors, whether it is on a kink, and if theory warns."""
    population = generated(seed)
    theory, (mean, sd, at_floor) = theory_of(population), by_simulation(population, TRIALS, seed)
    off = np.abs([theory.at_size.mean / mean - 1, theory.at_size.sd / sd - 1]).max(axis=1)
    on_kink = ((at_floor > 0.05) & (at_floor < 0.95)).any()
    warns = any("a tenth off" in text for one in (theory, *theory.strata) for text in one.warnings)
    return population.name, off, on_kink, warns


def row(name, results):
    off = np.array([result[1] for result in results])
    missed = (off > [0.01, 0.05]).any(axis=1)
    warned = sum(result[3] for result, miss in zip(results, missed, strict=True) if miss)
    worst = (f"{100 * value:.1f}" for value in off.max(axis=0))
    print("|", " | ".join(map(str, [name, len(off), *worst, missed.sum(), warned])), "|")


if __name__ == "__main__":
    found = Parallel(-1)(delayed(errors)(seed) for seed in SEEDS)
    for rule in SMOOTH:
        row(f"`{rule}`", [result for result in found if result[0] == rule and not result[2]])
    row("Any rule, on a floor's kink", [result for result in found if result[2]])
