"""Running a design again over a real trial's patients, their responses and order held fixed."""

from collections.abc import Callable

import numpy as np

from randomizer.arrays import Bools, Floats, Ints
from randomizer.designs import Design, choose
from randomizer.simulation.history import Step, StratumHistory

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


class Rerun:
    """One stratum's, which can wait at each look for the others."""

    def __init__(
        self,
        design: Design,
        history: StratumHistory,
        chooser: Chooser,
        size: int,
        rng: np.random.Generator,
    ) -> None:
        self._design, self._history, self._chooser, self._rng = design, history, chooser, rng
        self._state, self._steps = design.start(size), iter(history.steps)
        self._taken_back = {step.subject for step in history.steps if step.kind == "take_back"}
        self._added: dict[int, Floats | None] = {}
        self.arms = np.zeros((history.patients, size), dtype=np.int8)
        """Each patient's arm in each rerun."""

    def to_next_look(self, *, with_drops: bool = True) -> bool:
        """False at the end. Without its drops, the arms that the trial dropped stay open."""
        for step in self._steps:
            if step.kind == "look":
                return True
            if step.kind == "assign":
                self._assign(step.subject)
            elif step.kind == "open":
                self._design.open(self._state, step.subject)
            elif step.kind != "drop":
                self._respond(step)
            elif with_drops:
                self._design.drop(self._state, step.subject)
        return False

    def look(self, out: Bools | None) -> None:
        """`out` is (K, B): the arms that each rerun drops."""
        if out is not None:
            self._state.close(out)
        self._design.look(self._state)

    def _assign(self, patient: int) -> None:
        design, history, state = self._design, self._history, self._state
        levels, chance = history.levels[:, patient, None], None
        self.arms[patient], allowed = history.arms[patient], history.allowed_to(patient)
        if history.by_design[patient]:
            self.arms[patient] = self._chooser(design.probabilities(state, levels, allowed))
            chance = self._rng.random(state.batch) if design.rule.needs_chance else None
        design.assign(state, self.arms[patient], chance, levels, allowed)

    def _respond(self, step: Step) -> None:
        design, state, (kind, patient, result) = self._design, self._state, step
        if not design.settings.adaptive:
            return
        same = np.array(result, np.int16 if isinstance(result, int) else float)
        same = same[..., None].repeat(state.batch, axis=-1)
        if kind == "take_back":
            design.take_back(state, self.arms[patient], same, self._added.pop(patient))
            return
        balls = design.observe(state, self.arms[patient], same)
        if patient in self._taken_back:
            self._added[patient] = balls
