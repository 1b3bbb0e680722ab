"""What a report's simulations take from the trial, in histories whose answers are known."""

import numpy as np
import pytest

from randomizer import Trial, load_protocol
from randomizer.designs import Design
from randomizer.monitoring.corrected import planned_shares
from randomizer.monitoring.follow_up import comes_in_pieces, courses
from randomizer.monitoring.own_patients import OwnPatients
from randomizer.monitoring.timing import Timing
from randomizer.simulation.history import NOT_YET, Step, StratumHistory
from randomizer.simulation.patients import generator
from randomizer.simulation.study import Study
from tests.making import measuring, protocol
from tests.reports.pages import give


def history_of(design, outcomes, due, steps=(), events=None):
    """The arms take turns."""
    n = len(outcomes)
    return StratumHistory(
        steps=steps,
        levels=np.zeros((0, n), int),
        arms=np.arange(n) % 2,
        by_design=np.ones(n, bool),
        probabilities=np.full((2, n), 0.5),
        outcomes=np.array(outcomes),
        classes=design.results,
        scale=design.summary.scale,
        numbers=np.zeros(n),
        events=np.ones(n, bool) if events is None else np.array(events),
        due=np.array(due),
        feeds=np.ones(n, bool),
    )


def timing_of(outcomes, lags, followed=0):
    """Follow-up goes on for so many patients' time after the last."""
    design, n = Design(load_protocol(protocol("wei", 2))), len(outcomes)
    due = np.arange(n) + 1 + lags
    known = due <= n + followed
    history = history_of(
        design, np.where(known, outcomes, NOT_YET), np.where(known, np.minimum(due, n), n + 1)
    )
    results = np.zeros((2, 2))
    np.add.at(results, (outcomes[known], history.arms[known]), 1)
    return Timing(design, history), results


OUTCOMES = np.tile([0, 0, 0, 0, 0, 0, 1, 1], 25)
"""Each arm has 75% successes."""


@pytest.mark.parametrize(("slow", "followed"), [(0, 0), (0, 30), (1, 0), (1, 32)])
def test_rates_are_corrected_for_the_outcomes_that_are_slow(slow, followed):
    timing, results = timing_of(OUTCOMES, np.where(slow == OUTCOMES, 40, 0), followed)
    rates = timing.rates(results)
    assert (timing.by_outcome, timing.by_arm, timing.unadapted) == (True, False, 1)
    assert rates[0, 0] == pytest.approx([0.75, 0.75], abs=0.01)
    assert timing.horizon == pytest.approx(followed, abs=3)
    source, late = OwnPatients(timing, rates, 400, generator(0)), 199 - 40 + followed // 2
    assert (source.respond(late, np.zeros(400, np.int8), source.arrive(late)).due <= 200).all()
    urn = planned_shares(timing, rates, [200])[200][1]
    assert urn.mean == pytest.approx([0.5, 0.5], abs=0.01)


@pytest.mark.parametrize("slow", [0, 1])
def test_a_delay_by_arm_is_not_taken_for_one_by_outcome(slow):
    outcomes = np.where(np.arange(200) % 2, 1 - OUTCOMES, OUTCOMES)
    timing, _ = timing_of(outcomes, np.where(np.arange(200) % 2 == slow, 20, 0))
    assert (timing.by_outcome, timing.by_arm) == (False, True)
    assert timing.lags[0, :, 0].tolist() == [20 * (1 - slow), 20 * slow]


def test_an_outcome_that_is_later_than_any_other_counts_as_missing_when_it_was_due():
    lags = np.full(40, 5)
    lags[10] = 100
    timing, _ = timing_of(OUTCOMES[:40], lags)
    assert (timing.lags, timing.due[10], timing.unadapted) == (None, 16, 6)
    assert timing.missing_rates == pytest.approx([1 / 18, 0])


def test_follow_up_adds_a_piece_and_a_correction_replaces_one():
    design = Design(load_protocol(measuring("survival", rule="thompson", arms=2)))
    records = {
        1: [(0, 0, 10)],
        2: [(0, 0, 30), (1, 1, 50)],
        3: [(1, 0, 5), (2, 0, 9)],
        4: [(2, 0, 4), (0, 1, 40)],
    }
    steps = []
    for patients, some in records.items():
        steps += [Step("assign", patients - 1)]
        steps += [Step("observe", patient, (1, event, days)) for patient, event, days in some]
    history = history_of(
        design, [0, 2, 2, NOT_YET], [1, 2, 3, 5], steps, [True, False, False, True]
    )
    found = {
        patient: [(lag, *x[1:]) for lag, x in own] for patient, own in courses(history).items()
    }
    assert found == {0: [(0, 0, 10), (1, 0, 30), (3, 1, 40)], 1: [(0, 0, 5)], 2: [(0, 0, 4)]}
    assert comes_in_pieces(Timing(design, history))


@pytest.mark.parametrize("name", ["alive", "score", "survival"])
def test_the_level_of_the_boundaries_is_simulated_as_all_the_patients_have_done(name, monkeypatch):
    def run(self, population):
        seen.append(population.primary)
        return original(self, population)

    seen, original = [], Study.run
    monkeypatch.setattr(Study, "run", run)
    top = {"monitoring": {"spending": "pocock"}, "max_patients": 10}
    values, figure = {
        "alive": (["alive"] * 3 + ["dead"], 6.5 / 9),
        "score": ([1, 2, 3, 10], 4),
        "survival": ([10, 20, 30, (60, True)], np.log(2) * 40),
    }[name]
    give(Trial.create(measuring(name, arms=2, top=top)), A=values, B=values).report()
    assert seen[0].figures == pytest.approx([figure] * 2)


@pytest.mark.parametrize(
    ("bounds", "values"), [(None, []), (None, [5]), (None, [-5]), ([2, 10], [2]), ([2, 10], [])]
)
def test_a_level_is_simulated_before_the_values_differ(bounds, values):
    endpoints = {"x": {"kind": "number", "better": "lower", "range": bounds}}
    top = {"monitoring": {"spending": "pocock"}, "max_patients": 40, "endpoints": endpoints}
    trial = give(Trial.create(protocol("complete", 2, top)), A=values, B=values)
    assert 0.01 < trial.report().guideline.simulated_level < 0.04
