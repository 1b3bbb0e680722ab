"""Simulated trials put through both tests, for their level, power and coverage."""

from collections import defaultdict
from dataclasses import replace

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
    source.batch = batch if drop or population.arms_vary else None
    for patients, _ in enumerate(batch.run(source, population.patients), 1):
        if drop and patients == drop[0]:
            design.drop(batch.state, drop[1])
        for arm, added in design.added.items():
            if patients == added.after:
                design.open(batch.state, arm)
    return source.cohort


def pool(cohort):
    """Take the periods out of its cells."""
    comparer = cohort.comparer
    groups = 0 if cohort.groups is None else cohort.groups
    cohort.cells = cohort.cells % comparer.strata + comparer.strata * groups
    cohort.comparer = comparer.other


def verdicts(population, cohort):
    """For the second arm, or one that joins, against the first, in each trial: whether it is found
    better at a one-sided 2.5%, is covered by its 95% interval, and crosses any boundary."""
    protocol, scale = population.protocol, population.protocol.primary.scale
    arm = protocol.first_arms if protocol.added else 1
    contrast = cohort.comparer.compare(scale, cohort.at_end(0))
    reach = Z if contrast.degrees is None else stdtrit(contrast.degrees[arm], 0.975)
    truth = scale.difference_of(population.primary.figure(population.primary.base), 0)[arm]
    yield "rejects", Evidence.of(protocol, contrast, 0).aim[arm] > Z
    within = abs(contrast.difference[arm] - truth) <= reach * contrast.error[arm]
    if contrast.inverted is not None:
        accepted = abs(contrast.test_at(float(truth))[0][arm]) <= Z
        within = np.where(contrast.inverted[arm], accepted, within)
    yield "covers", within
    if protocol.monitoring:
        at = information_at_looks(protocol.monitoring, population.patients)
        fractions = tuple(information / at[-1] for information in at)
        plan, looks = Looks(protocol, fractions, fractions), looks_of(cohort, population, at)
        crossed = [plan.crossings(place, x.evidence).aim[arm] for place, x in enumerate(looks)]
        yield "crosses", np.any(crossed, axis=0)


def error_rates(population, trials, seed, drop=None):
    """The mean of each verdict, by test. Both tests get the same trials."""
    found = {"periods": defaultdict(float), "pooled": defaultdict(float)}
    comparer = replace(Comparer.of(population.protocol, population.patients), test="periods")
    for start in range(0, trials, CHUNK):
        cohort = cohort_of(population, comparer, min(CHUNK, trials - start), (seed, start), drop)
        for test, means in found.items():
            if test == "pooled":
                pool(cohort)
            for name, each in verdicts(population, cohort):
                means[name] += each.sum() / trials
    return found
