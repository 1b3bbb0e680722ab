"""Running a design again over a real trial's patients, their responses and order held fixed."""

from collections.abc import Callable

import numpy as np

from randomizer.arrays import Floats, Ints
from randomizer.designs import Design, choose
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
) -> Ints:
    """Each patient's arm in each rerun, (n, B)."""
    state, arms = design.start(size), np.empty((history.patients, size), dtype=np.int8)
    taken_back = {step.subject for step in history.steps if step.kind == "take_back"}
    added: dict[int, Floats | None] = {}
    for kind, subject, result in history.steps:
        if kind == "drop":
            design.drop(state, subject)
        elif kind == "look":
            design.look(state)
        elif kind == "assign":
            levels, chance = history.levels[:, subject, None], None
            arms[subject] = history.arms[subject]
            if history.by_design[subject]:
                arms[subject] = chooser(design.probabilities(state, levels))
                chance = rng.random(size) if design.rule.needs_chance else None
            design.assign(state, arms[subject], chance, levels)
        elif design.settings.adaptive:
            same = np.array(result, np.int16 if isinstance(result, int) else float)
            same = same[..., None].repeat(size, axis=-1)
            if kind == "take_back":
                design.take_back(state, arms[subject], same, added.pop(subject))
                continue
            balls = design.observe(state, arms[subject], same)
            if subject in taken_back:
                added[subject] = balls
    return arms
