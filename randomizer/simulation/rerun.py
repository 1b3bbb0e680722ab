"""Running a design again over a real trial's patients, their responses and order held fixed."""

from collections.abc import Callable

import numpy as np

from randomizer.designs import Design, Floats, Ints, choose
from randomizer.designs.state import one_hot
from randomizer.simulation.history import StratumHistory

Chooser = Callable[[Floats], Ints]
"""From (K, B) probabilities to the arm in each rerun."""


class Sampled:
    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self.size, self.rng = size, rng

    def __call__(self, probabilities: Floats) -> Ints:
        return choose(probabilities, self.rng.random(self.size))


class Enumerated:
    """Every sequence of arms, each with its probability in `weights`."""

    def __init__(self, arms: int, patients: int) -> None:
        self.size, self._arms = arms**patients, arms
        self.weights = np.ones(self.size)
        self._paths = self._digits = np.arange(self.size)

    def __call__(self, probabilities: Floats) -> Ints:
        self._digits, arm = np.divmod(self._digits, self._arms)
        self.weights *= probabilities[arm, self._paths]
        return arm.astype(np.int8)


def rerun(
    design: Design, history: StratumHistory, chooser: Chooser, size: int, rng: np.random.Generator
) -> Floats:
    """The analysed successes and responses of each arm in each rerun, (2, K, B)."""
    state, counts = design.start(size), np.zeros((2, design.arms, size), dtype=np.int32)
    last = {step.subject: at for at, step in enumerate(history.steps) if step.kind != "drop"}
    arms: dict[int, Ints] = {}
    added: dict[int, Floats | None] = {}
    for at, (kind, subject, result) in enumerate(history.steps):
        if kind == "drop":
            design.drop(state, subject)
            continue
        if kind == "assign":
            levels, outcome = history.levels[:, subject, None], history.outcomes[subject]
            if history.by_design[subject]:
                arm = chooser(design.probabilities(state, levels))
                chance = rng.random(size) if design.rule.needs_chance else None
            else:
                arm, chance = np.full(size, history.arms[subject], dtype=np.int8), None
            design.assign(state, arm, chance, levels)
            arms[subject] = arm
            if outcome >= 0 and history.analysed[subject]:
                counts[0 if design.is_success[outcome] else 1 :] += one_hot(arm, design.arms)
        elif kind == "observe":
            added[subject] = design.observe(state, arms[subject], np.full(size, result, np.int16))
        else:
            design.take_back(state, arms[subject], np.full(size, result), added[subject])
        if last[subject] == at:
            del arms[subject]
            added.pop(subject, None)
    return counts.astype(float)
