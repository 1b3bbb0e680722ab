"""Simulated trials put through both tests, for their level, power and coverage."""

from collections import defaultdict

import numpy as np
from scipy.special import stdtrit

from randomizer.designs import Design
from randomizer.inference.cells import Comparer
from randomizer.inference.looks import Evidence, Looks
from randomizer.simulation.batch import Batch
from randomizer.simulation.cohort import Cohort
from randomizer.simulation.looks import information_at_looks, looks_of
from randomizer.simulation.patients import SimulatedPatients, generator

CHUNK = 2_500
Z = 1.959964


def cohort_of(population, comparer, size, seed, drop=None):
    """`drop` is a number of patients, and the arm that is dropped then."""
    design = Design(population.protocol)
    source = SimulatedPatients(design, population, size, generator(*seed))
    source.cohort = Cohort(len(population.truths), comparer, size, source.times)
    batch = Batch(design, size, len(population.protocol.strata))
    for patients, _ in enumerate(batch.run(source, population.patients), 1):
        if drop and patients == drop[0]:
            design.drop(batch.state, drop[1])
            source.cohort.dropped += 1
    return source.cohort


def error_rates(population, trials, seed, drop=None, tests=("pooled", "periods")):
    """By test, for the second arm against the first: how often it is found better at a one-sided
    2.5%, is covered by its 95% interval, and crosses a boundary if the protocol has any."""
    found = defaultdict(lambda: defaultdict(list))
    for test, start in ((t, s) for t in tests for s in range(0, trials, CHUNK)):
        analysis = population.protocol.analysis.but(test=test)
        protocol, scale = (
            population.protocol.but(analysis=analysis),
            population.protocol.primary.scale,
        )
        comparer, size = Comparer.of(protocol, population.patients), min(CHUNK, trials - start)
        cohort = cohort_of(population, comparer, size, (seed, start), drop)
        contrast = comparer.compare(scale, cohort.at_end(0))
        evidence = Evidence.of(protocol, contrast, 0)
        reach = Z if contrast.degrees is None else stdtrit(contrast.degrees[1], 0.975)
        truth = scale.difference_of(population.primary.figure(population.primary.base), 0)[1]
        found[test]["rejects"].append(evidence.aim[1] > Z)
        found[test]["covers"].append(
            abs(contrast.difference[1] - truth) <= reach * contrast.error[1]
        )
        if protocol.monitoring:
            at = information_at_looks(protocol.monitoring, population.patients)
            plan = Looks(protocol, *[tuple(n / at[-1] for n in at)] * 2)
            looks = enumerate(looks_of(cohort, population, at))
            crossed = [plan.crossings(place, look.evidence).aim[1] for place, look in looks]
            found[test]["crosses"].append(np.any(crossed, axis=0))
    return {
        test: {name: np.concatenate(parts).mean() for name, parts in figures.items()}
        for test, figures in found.items()
    }
