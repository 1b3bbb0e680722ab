"""Numbers, times and several endpoints in imports, exports, pages and the API."""

import datetime as dt
import re
from pathlib import Path

import pytest

from randomizer import RefusedError, Trial
from randomizer.endpoints import Value
from tests.making import ENDPOINTS, enrol, measuring, protocol
from tests.web.ward import Ward

NO_RANGE = {"kind": "number", "better": "lower"}
ALL = ("score", "survival", "function", "alive")


@pytest.fixture
def trial():
    made = Trial.create(measuring(*ALL))
    for patient in "123":
        made.enter(patient, "A", "By hand")
    return made


def read(trial, text, **options):
    Path("f.csv").write_text(text)
    return trial.import_responses("f.csv", **options)


def values(trial, name):
    return [record.outcomes.get(name) for record in trial.history()]


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_an_export_is_read_back_whole_with_no_option(form):
    trial = enrol(Trial.create(measuring(*ALL)), 12, lag=2)
    trial.correct("P1", "missing", "Lost", endpoint="survival")
    again = Trial.create(measuring(*ALL), "again.db")
    notes = again.import_allocations(trial.export(f"out.{form}")).notes
    assert any("longer than the patient had been in the trial" in note for note in notes)
    assert [(r.arm, r.outcomes) for r in again.history()] == [
        (r.arm, r.outcomes) for r in trial.history()
    ]
    assert any(value.outcome.startswith("-") for value in values(again, "score") if value)
    result = trial.import_responses(f"out.{form}")
    assert (result.changes, result.unchanged, result.pending) == ([], 40, 8)


@pytest.mark.parametrize(
    ("header", "cells", "options"),
    [
        ("survival,event", "1 0", {}),
        ("survival,survival_event", "Yes no", {}),
        ("survival,CNSR", "0 1", {}),
        ("days,died", "1.0 0", {"outcome_column": "days", "event_column": "died"}),
        ("survival,alive", "0 1", {"censored_column": "alive"}),
        (
            "survival,status",
            "2 1",
            {"event_column": "status", "codes": {"2": "event", "1": "censored"}},
        ),
    ],
)
def test_a_times_status_is_read_the_right_way_round(trial, header, cells, options):
    event, censored = cells.split()
    read(trial, f"id,{header}\n1,2,{event}\n2,1,{censored}\n3,,\n", endpoint="survival", **options)
    assert values(trial, "survival") == [Value("2"), Value("1", censored=True), None]


def test_follow_up_in_later_files_is_an_update_and_an_old_file_changes_nothing(trial):
    first = "id,survival,survival_event\n1,30,0\n2,30,0\n"
    read(trial, first)
    result = read(trial, "id,survival,survival_event\n1,60,0\n1,75,1\n1,45,0\n2,60,0\n")
    assert [c.what for c in result.changes] == [
        "survival: event on day 75",
        "survival: no event by day 60",
    ]
    assert (read(trial, first).unchanged, result.conflicts) == (2, [])
    with pytest.raises(RefusedError, match="event on day 50, but recorded as no event by day 60"):
        read(trial, "id,survival,survival_event\n2,50,1\n")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,score\n1,<5\n", {}, "row 2, column 'score': '<5' cannot be recorded"),
        ("id,score\n1,1\n2,25\n", {}, "row 3.*out of the range"),
        ("id;survival;survival_event\n1;1.200;1\n2;45;0\n", {}, "'1.200' may mark thousands"),
        ("id,score\n1,NaN\n", {}, "not finite"),
        ("id,score\n1,-99\n", {}, "often a code for a missing value. Give --map -99=missing"),
        ("id,score\n1,1\n1,2\n", {}, "'1' in row 2, but '2' here"),
        ("id,survival\n1,5\n", {}, "no column that tells events from censored"),
        ("id,survival,survival_event,survival_censored\n1,5,1,1\n", {}, "columns for both"),
        ("id,survival,survival_event\n1,5,\n", {}, "It is blank, so the time may be censored"),
        ("id,survival,survival_event\n1,,1\n", {}, "The event has no time"),
        ("id,survival,survival_event\n1,5,2\n", {}, "'2' is no known status"),
        ("id,survival,survival_event\n1,5,1\n1,9,0\n", {}, "'event on day 5' in row 2"),
        (
            "id,survival,event\n1,5,1\n",
            {"endpoint": "survival", "codes": {"2": "event"}},
            "'1' is no known",
        ),
        ("id,score\n1,9\n", {"codes": {"99": "missing"}}, "several endpoints"),
        ("id,outcome\n1,5\n", {}, "no column named after an endpoint"),
        ("id,x\n1,5\n", {"outcome_column": "x"}, "several endpoints"),
        ("id,score\n1,5\n", {"endpoint": "sofa"}, "Unknown endpoint"),
    ],
)
def test_a_doubtful_file_is_refused_whole(trial, text, options, message):
    before = trial.receipt
    with pytest.raises(RefusedError, match=message):
        read(trial, text, **options)
    assert trial.receipt == before


@pytest.mark.parametrize(
    ("other", "options"),
    [("2.375", {}), ("0.5", {}), ("3", {"endpoint": "score", "codes": {"1.200": "1.200"}})],
)
def test_three_decimals_are_read_where_they_are_plainly_decimals(trial, other, options):
    read(trial, f"id,score\n1,1.200\n2,{other}\n", **options)
    assert values(trial, "score") == [Value("1.2"), Value(other), None]


def test_a_code_for_a_missing_number_can_be_mapped(trial):
    read(
        trial, "id,Change in score\n1,-99\n2,NA\n3,-9\n", codes={"-99": "missing", "NA": "pending"}
    )
    assert values(trial, "score") == [Value("missing"), None, Value("-9")]


def test_a_value_that_looks_like_a_missing_code_can_be_declared_real():
    trial = Trial.create(protocol("complete", top={"endpoints": ENDPOINTS | {"x": NO_RANGE}}))
    trial.enter("1", "A", "By hand")
    read(trial, "id,x,alive,score\n1,-99,dead,2\n", codes={"-99": "-99"})
    assert [*map(str, trial.history()[0].outcomes.values())] == ["dead", "2", "-99"]


@pytest.fixture
def ward():
    due = {"alive": 28, "score": 2, "survival": 365}
    return Ward(
        "trial.db", endpoints={n: ENDPOINTS[n] | {"due_days": days} for n, days in due.items()}
    )


def words(response):
    return " ".join(re.sub("<[^>]*>", " ", response.text).split())


def test_the_form_says_what_is_good_and_takes_each_kind(ward):
    browser = ward.browser("site-staff")
    page = words(browser.get(f"{ward.pages}/patient", params={"patient": "L1"}))
    for sentence in ("Counted as good: alive.", "A lower value is better.", "the event is bad."):
        assert sentence in page
    assert "Change in score pending, due 2020-01-03" in page

    def send(path="respond", **fields):
        return browser.send_form(f"{ward.pages}/{path}", patient="L1", **fields)

    assert "Say whether the event happened" in words(send(endpoint="survival", outcome="30"))
    assert "not both" in words(send(endpoint="score", outcome="3", instead="missing"))
    refused = send(endpoint="score", outcome="99")
    assert (refused.status_code, 'value="99"' in refused.text) == (409, True)
    send(endpoint="score", outcome="-3")
    page = words(send(endpoint="survival", outcome="30", state="censored"))
    assert "Time to death no event by day 30, due 2020-12-31" in page
    assert "Add follow-up: Time to death" in page
    send(endpoint="survival", outcome="44", state="event")
    send("correct", endpoint="score", instead="missing", reason="Not measured")
    assert ward.trial.history("L1")[0].outcomes == {
        "score": Value("missing"),
        "survival": Value("44"),
    }
    listed = words(browser.get(f"{ward.pages}/patients", params={"show": "overdue"}))
    assert "L1 2020-01-01 Overdue since 2020-01-29 missing event on day 44" in listed


def test_the_api_takes_each_kind_and_gives_each_ones_due_date(ward):
    api = ward.api("site-staff")

    def send(**fields):
        return api.post("/responses", json={"patient": "L1", **fields})

    assert send(outcome=3).status_code == send(outcome=99, endpoint="score").status_code == 409
    assert send(outcome=True, endpoint="score").status_code == 422
    assert send(outcome=-3, endpoint="score").json()["outcome"] == "-3"
    assert send(outcome="alive", endpoint="alive").json()["endpoint"] == "alive"
    for days, due in [(364.5, str(dt.date(2020, 12, 31))), (365, None)]:
        assert send(outcome=days, endpoint="survival", censored=True).json()["censored"]
        [patient] = api.get("/patients", params={"patient": "L1"}).json()
        assert (patient["outcome"], patient["due"], patient["overdue"]) == ("alive", due, bool(due))
    [facts] = api.get("http://testserver/api/v1/trials").json()
    assert [(one["kind"], one["range"]) for one in facts["endpoints"]][1] == ("number", [-24, 24])
