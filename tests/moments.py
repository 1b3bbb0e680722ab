"""Generated designs, and their means and SDs by theory and by simulation."""

import random

import numpy as np

from randomizer import load_protocol
from randomizer.designs import Design
from randomizer.scenarios.population import Population
from randomizer.simulation.batch import Batch
from randomizer.simulation.patients import SimulatedPatients, generator
from randomizer.theory.at_size import Growth
from tests.making import protocol

SMOOTH = [
    "play-the-winner",
    "wei",
    "bai-hu-shen",
    "graded",
    "custom",
    "doubly-adaptive-coin",
    "complete",
]


def _settings(rule, arms, chance):
    if rule == "complete":
        return {"ratio": [chance.randint(1, 3) for _ in range(arms)]}
    design = {}
    if rule == "doubly-adaptive-coin":
        design["target"] = chance.choice(["urn", "neyman", "rsihr"])
        design["gamma"] = chance.choice([0, 1, 2, 4])
    elif chance.random() < 0.5:
        design["initial_balls"] = [chance.choice([1, 2, 5]) for _ in range(arms)]
    if rule == "graded":
        design["scores"] = {"good": chance.choice([0.8, 1.0]), "poor": chance.choice([0.0, 0.3])}
    if rule == "custom":
        own, won, lost = np.eye(arms), chance.choice([1, 2]), chance.choice([0.5, 1])
        design["additions"] = {"good": (won * own).tolist(), "poor": (lost * (1 - own)).tolist()}
    optional = {
        "burn_in": chance.choice([8, 20, 40]),
        "min_probability": chance.choice([0.05, 0.1, 0.2]),
        "update_every": chance.choice([5, 25]),
        "control_share": 0.3,
    }
    for key, likelihood in zip(optional, (0.5, 0.3, 0.2, 0.2 * (arms > 2)), strict=True):
        if chance.random() < likelihood:
            design[key] = optional[key]
    return design


def generated(seed, rule=None):
    """Each rule in turn, with safeguards, strata, delay, drift and missing outcomes by chance."""
    chance, rule = random.Random(seed), rule or SMOOTH[seed % len(SMOOTH)]
    arms = 2 if rule == "play-the-winner" else chance.randint(2, 4)
    design, plan = _settings(rule, arms, chance), {}
    rates = [round(chance.uniform(0.15, 0.85), 2) for _ in range(arms)]
    top = {"control": "A", "planning": plan}
    if chance.random() < 0.4:
        days = chance.choice([5, 30, dict.fromkeys(design.get("scores", ()), 0)]) or 15
        if days == 15 and "additions" not in design:
            days = {"success": 28, "failure": 2}
        kind = chance.choice(["fixed", "uniform", "exponential"])
        plan |= {"patients_per_day": 1, "delay": {"mean_days": days, "distribution": kind}}
    if chance.random() < 0.3:
        kind = chance.choice(["linear", "step", "converging"])
        plan["drift"] = {"kind": kind, "change": [chance.choice([-0.1, 0.1]) for _ in rates]}
    if chance.random() < 0.3:
        plan["missing_rates"] = [chance.choice([0, 0.1, 0.3]) for _ in rates]
    if chance.random() < 0.2:
        top["factors"], design["stratify_by"] = {"site": ["x", "y"]}, ["site"]
        plan |= {"mix": {"site": [0.7, 0.3]}, "effects": {"site": {"y": [0.04] + [0] * (arms - 1)}}}
    made = load_protocol(protocol(rule, arms, top, rates, **design))
    return Population(made, made.planning, rule, chance.choice([100, 100, 200, 500]))


def by_theory(population):
    found = Growth(Design(population.protocol), population, population.patients)
    found = found.of_trial(population.patients)
    return np.array(found.mean), np.array(found.sd)


def by_simulation(population, trials, seed):
    """The mean and SD of each arm's size, and how often the floor bound at the end."""
    design, strata = Design(population.protocol), len(population.protocol.strata)
    batch = Batch(design, trials, strata)
    source = SimulatedPatients(design, population, trials, generator(seed))
    for chances, _ in batch.run(source, population.patients):
        last = chances
    sizes = batch.by_stratum(batch.state.assigned).sum(axis=1)
    at_floor = np.isclose(last, design.floor).mean(axis=1) * (design.floor > 0)
    return sizes.mean(axis=1), sizes.std(axis=1), at_floor
