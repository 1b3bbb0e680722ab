"""What a report simulates for the boundaries' level: how many trials, of which patients."""

import math
from contextlib import suppress

import numpy as np
import pytest

from randomizer import Trial
from randomizer.monitoring import stopping
from tests.making import ENDPOINTS, enrol, protocol
from tests.reports.pages import add, codes, give

LOOKS = {"spending": "pocock", "looks": [0.5]}
NUMBER, TIME = {"kind": "number", "better": "higher"}, ENDPOINTS["survival"]


class SeenError(Exception):
    pass


@pytest.fixture
def simulated(monkeypatch):
    """Gives the number of trials and the population that a trial's report asks for."""

    def of(trial, **options):
        def run(study, population):
            asked.extend([study.trials, population])
            raise SeenError

        asked = []
        with monkeypatch.context() as patch, suppress(SeenError):
            patch.setattr(stopping.Study, "run", run)
            trial.report(**options)
        return asked

    return of


def trial_with(endpoint, rule="complete", size=400, planning=None, **design):
    top = {"endpoints": {"v": endpoint}, "max_patients": size, "control": "A"}
    top["monitoring"] = LOOKS | ({"events": 40} if endpoint["kind"] == "time" else {})
    return Trial.create(
        protocol(rule, 2, top | ({"planning": planning} if planning else {}), **design)
    )


@pytest.mark.parametrize(
    ("endpoint", "rule", "trials", "patients"),
    [
        (NUMBER, "complete", 10_000, 1_000),
        (TIME, "complete", 2_000, 1_000),
        (NUMBER, "thompson", 2_000, 300),
    ],
)
def test_the_sizes_are_those_that_the_manual_gives(simulated, endpoint, rule, trials, patients):
    found, population = simulated(trial_with(endpoint, rule, 5_000))
    assert (found, population.patients) == (trials, patients)


def test_every_arm_has_the_pooled_rate_with_half_of_each_outcome_added(simulated):
    plan = simulated(add(trial_with({"kind": "category"}), A=(1, 4), B=(5, 5)))[1].scenario
    assert plan.outcome_rates == {"success": (0.65, 0.65), "failure": (0.35, 0.35)}


@pytest.mark.parametrize(
    ("bounds", "values", "as_if"),
    [
        (None, [3, 7], [3, 7]),
        (None, [], [-0.5, 0.5]),
        (None, [6, 6], [6, 6, 1, 5]),
        (None, [-6], [-6, -5, -1]),
        ([2, 10], [2, 10, 5], [2, 10, 5, 4, 8]),
    ],
)
def test_numbers_that_hardly_vary_get_one_more_on_each_side(simulated, bounds, values, as_if):
    trial = give(trial_with(NUMBER | ({"range": bounds} if bounds else {})), A=values)
    plan = simulated(trial)[1].scenario
    assert (*plan.means, *plan.sds) == pytest.approx([np.mean(as_if)] * 2 + [np.std(as_if)])


@pytest.mark.parametrize(
    ("due", "values", "median"),
    [({}, [10, (30, True)], 40 * math.log(2)), ({}, [], 1), ({"due_days": 90}, [], 90)],
)
def test_a_time_has_the_pooled_median_or_with_no_days_a_stand_in(simulated, due, values, median):
    plan = simulated(give(trial_with(TIME | due), A=values))[1].scenario
    assert plan.median_days == pytest.approx([median] * 2)


@pytest.mark.parametrize("events", [0, 1, 3, 19])
def test_with_no_planned_accrual_as_many_times_are_censored_as_in_the_trial(simulated, events):
    trial = give(trial_with(TIME), A=[50] * events + [(50, True)] * (20 - events))
    plan = simulated(trial)[1].scenario
    x = math.log(2) / plan.median_days[0] * 20 / plan.patients_per_day
    assert (1 - math.exp(-x)) / x == pytest.approx(1 - max(events, 1) / 20)


@pytest.mark.parametrize(
    ("due", "planning", "values", "pace"),
    [
        ({"due_days": 90}, None, [5, (9, True)], None),
        ({}, {"follow_up_days": 90}, [5, (9, True)], None),
        ({}, {"patients_per_day": 3}, [5, (9, True)], 3),
        ({}, None, [0, (0, True)], None),
        ({}, None, [5, 9], None),
    ],
)
def test_otherwise_the_accrual_is_the_plans(simulated, due, planning, values, pace):
    trial = give(trial_with(TIME | due, planning=planning), A=values)
    assert simulated(trial)[1].scenario.patients_per_day == pace


def test_at_most_twelve_visits_are_simulated_during_the_accrual(simulated):
    trial = trial_with(TIME, size=240, planning={"patients_per_day": 2, "visit_days": 1})
    assert simulated(trial)[1].scenario.visit_days == 10


@pytest.mark.parametrize("control", ["A", "B"])
@pytest.mark.parametrize("share", [{}, {"control_share": 0.7}])
def test_a_coded_reports_simulation_does_not_depend_on_the_control(simulated, control, share):
    """Unless the design favours the control, which no code can hide."""
    top = {"max_patients": 20, "monitoring": LOOKS, "control": control}
    trial = Trial.create(protocol("wei", 2, top, **share))
    first = min("AB", key=codes(trial).get)
    assert simulated(trial, coded=True)[1].protocol.control == (control if share else first)
    assert simulated(trial)[1].protocol.control == control


def test_a_report_has_as_many_reruns_as_the_manual_gives(create):
    assert enrol(create("wei", 2), 18).report().analysis.runs == 10_000
