"""A stratum's own patients, when their times reach the rule early if short, or in pieces.

A simulated patient takes the whole course of a real one on their arm: each record, as late as it
came. Only records from before the last allocation count, since no other could have moved one.
"""

from collections import defaultdict
from typing import cast

import numpy as np

from randomizer.arrays import Floats, Ints
from randomizer.monitoring.own_patients import Donors, OwnPatients
from randomizer.monitoring.timing import Timing
from randomizer.simulation.batch import Arrival, Reply
from randomizer.simulation.history import StratumHistory

Record = tuple[int, tuple[float, ...]]
"""A lag, and the patient's features from then on: 1, whether the event has happened, and days."""
_MOST_RECORDS = 12


def courses(history: StratumHistory) -> dict[int, list[Record]]:
    """By patient. A record that was later corrected is left out."""
    found: dict[int, list[Record]] = defaultdict(list)
    assigned = 0
    for kind, patient, result in history.steps:
        assigned += kind == "assign"
        if kind == "observe":
            lag, features, records = (
                assigned - 1 - patient,
                cast(tuple[float, ...], result),
                found[patient],
            )
            while records and (records[-1][1][1] or records[-1][1][2] > features[2]):
                lag = records.pop()[0]
            records.append((lag, features))
    standing = (history.outcomes >= 0) & history.feeds
    return {patient: records for patient, records in found.items() if standing[patient]}


def comes_in_pieces(timing: Timing) -> bool:
    if not timing.history.scale.censors:
        return False
    return timing.by_outcome or any(r[0][0] < r[-1][0] for r in courses(timing.history).values())


class OwnCourses(OwnPatients):
    def __init__(self, timing: Timing, size: int, rng: np.random.Generator) -> None:
        history, arms = timing.history, timing.design.arms
        super().__init__(timing, np.ones((1, 1, arms)), size, rng)
        n, known = history.patients, courses(history)
        self._lags = np.full((_MOST_RECORDS, n), n, dtype=np.intp)
        self._pieces = np.zeros((_MOST_RECORDS, 3, n))
        for patient, records in known.items():
            if records := [record for record in records if patient + 1 + record[0] < n]:
                kept = np.unique(np.linspace(len(records) - 1, 0, _MOST_RECORDS).round()).astype(
                    int
                )
                self._lags[: len(kept), patient] = [records[at][0] for at in kept]
                features = [records[at][1] for at in kept]
                self._pieces[: len(kept), :, patient] = np.diff(features, axis=0, prepend=0)
        self._depth = max(int((self._lags < n).any(axis=1).sum()), 1)
        everyone = self._weights(history.feeds)
        own = [history.feeds & (history.arms == arm) for arm in range(arms)]
        self._donors = Donors(
            np.array([x.sum() * self._weights(x) + everyone for x in own]).T + 1e-12
        )

    def _weights(self, among: np.ndarray) -> Floats:
        """Kaplan–Meier's: one who is too new to have ended passes their weight to older ones."""
        n, recorded = self.history.patients, self._lags < self.history.patients
        last = np.where(recorded, self._lags, -1).max(axis=0)
        ages, horizon = n - 2 - np.arange(n), min(int(last.max()), n // 2)
        had_event = self._pieces[:, 1].sum(axis=0) > 0.5
        ended = had_event | (ages >= horizon)
        when = np.minimum(np.where(had_event, last, ages), horizon)
        order = np.flatnonzero(among)[np.lexsort((~ended[among], when[among]))]
        weights, left = np.zeros(n), 1.0
        for place, patient in enumerate(order):
            if ended[patient] or place == len(order) - 1:
                weights[patient] = left / (len(order) - place)
                left -= weights[patient]
        return weights

    def respond(self, number: int, arm: Ints, arrival: Arrival) -> Reply:
        n, donor = self.history.patients, self._donors.pick(arm.astype(np.intp), self.rng)
        replies = []
        for lags, pieces in zip(self._lags[: self._depth], self._pieces, strict=False):
            due = number + 1 + lags[donor]
            replies.append(Reply(pieces[:, donor], due, (due < n) & self.history.feeds[number]))
        replies[0].further = replies[1:]
        return replies[0]

    def real_results(self, final: Floats) -> Floats:
        by_arm = np.eye(self.design.arms)[self.history.arms]
        return np.asarray(self._pieces.sum(axis=0) @ by_arm)[..., None]
