import csv
import dataclasses
import datetime as dt
import json
import re
from pathlib import Path

import pypdf
import pytest

from randomizer import IntegrityError, RefusedError
from randomizer.reports import pdf
from randomizer.reports.document import Document, Section, Text
from randomizer.trial import writer
from tests.making import GRADED, enrol, sql

SITES = {"factors": {"site": ["Leeds", "Lyon"]}}
MONITORED = {"monitoring": {"spending": "pocock", "looks": [0.5]}, "max_patients": 60}
HOSTILE = ["<script>alert(1)</script>", '#panic("x") $a_{b$ \\', "安慰剂 " + "W" * 150]


def pages(path):
    return [" ".join(page.extract_text().split()) for page in pypdf.PdfReader(path).pages]


@pytest.mark.parametrize(
    ("design", "patients", "keys"),
    [
        ({}, 0, {}),
        ({}, 1, {}),
        ({"initial_balls": [1, 1, 1e-9]}, 5, {"lag": 5}),
        ({"rule": "bai-hu-shen"}, 20, {"rates": (1, 1, 1)}),
        ({"arms": 8, "min_probability": 0.1}, 20, {"rates": [0] * 8}),
        ({"rule": "graded", **GRADED}, 9, {}),
        (
            {"rule": "custom", "arms": 2, "additions": {"a": [[1, 0], [0, 1]], "b": [[0, 0]] * 2}},
            9,
            {},
        ),
        (
            {"top": {"factors": {"site": [f"S{n}" for n in range(40)]}}, "stratify_by": ["site"]},
            15,
            {},
        ),
    ],
    ids=["nobody", "one", "no responses", "all succeed", "eight", "graded", "no limit", "strata"],
)
def test_awkward_trials_give_a_sensible_report(create, run, design, patients, keys):
    enrol(create(**design), patients, **keys)
    for options in ([], ["--open"]):
        assert run("report", *options, "--out", "r.html", "--json")["patients"] == patients
        assert not re.search(r"\b(nan|inf|None)\b(?! recorded)", Path("r.html").read_text())


def test_the_three_forms_have_the_same_numbers(create):
    trial = enrol(create(top=MONITORED | SITES, rates=[0.7, 0.5, 0.3]), 30)
    receipt = trial.look()
    for name in ("r.html", "r.pdf", "r.json"):
        trial.report(name)
    low, high = json.loads(Path("r.json").read_text())["strata"][0]["arms"][1]["finite_band"]
    band, printed = f"{100 * low:.1f}% to {100 * high:.1f}%", pages("r.pdf")
    assert band in Path("r.html").read_text()
    assert band in printed[1]
    assert "Benefit: no stopping boundary has been crossed." in printed[0]
    for number, page in enumerate(printed, 1):
        for part in ("Closed session", "Data cut-off", receipt, f"Page {number} of {len(printed)}"):
            assert part in page
    assert not re.search(r'(src|href)="[^#]|@import', Path("r.html").read_text())


def test_users_text_stays_text(create):
    trial = enrol(create(arms=HOSTILE, top={"name": HOSTILE[0]}), 6)
    trial.pause(HOSTILE[0])
    trial.report("r.html"), trial.report("r.pdf")
    assert "<script" not in Path("r.html").read_text()
    assert '#panic("x") $a_{b$' in pages("r.pdf")[0]


def test_a_character_that_no_font_has_is_spelled_out():
    document = Document("t", "b", "d", [Section("s", [Text("arm \U0010fffd")])])
    Path("r.pdf").write_bytes(pdf.render_pdf(document))
    assert "arm [U+10FFFD]" in pages("r.pdf")[0]


def test_a_cut_off_reproduces_what_was_known_then(create, monkeypatch):
    monkeypatch.setattr(writer, "now", lambda: "2020-03-01T23:59:00.000000Z")
    trial = enrol(create(), 20, lag=2)
    then = trial.report()
    monkeypatch.setattr(writer, "now", lambda: "2020-03-02T00:01:00.000000Z")
    trial.correct("P1", "missing", "a later correction")
    enrol(trial, 5, first=21)
    for cut_off in (then.entries, then.receipt, "2020-03-01", dt.date(2020, 3, 1)):
        assert trial.report(as_of=cut_off) == then
    assert trial.open_report().pooled.deviations["Outcome corrected"] == 1
    for cut_off, message in [
        ("2019-01-01", "did not exist"),
        (999, "no entry"),
        ("1/2/20", "YYYY"),
    ]:
        with pytest.raises(RefusedError, match=message):
            trial.report(as_of=cut_off)


def test_the_open_report_is_the_same_whatever_the_arms_and_outcomes(create, monkeypatch):
    monkeypatch.setattr(writer, "now", lambda: "2020-03-01T12:00:00.000000Z")
    seen, arms = set(), set()
    for rates in [(1, 0, 0), (0, 1, 1)]:
        trial = enrol(create(top=SITES), 25, rates=rates, lag=3)
        trial.pause(f"rates look like {rates}")
        report = trial.open_report("r.html")
        shown = Path("r.html").read_text() + json.dumps(dataclasses.asdict(report))
        seen.add(shown.replace(report.receipt, ""))
        arms.add(tuple(trial.status().strata[0].assigned))
    assert (len(seen), len(arms)) == (1, 2)


@pytest.mark.parametrize("arms", [["placebo", "aspirin"], ["placebo", "aspirin", "heparin"]])
def test_a_coded_report_names_no_arm_and_keeps_its_code(create, arms):
    top = MONITORED | {"control": "placebo"}
    trial = enrol(create(arms=arms, top=top, rates=[0.7, 0.5, 0.3][: len(arms)]), 20)
    trial.look("aspirin looks poor")
    report = trial.report("one.html", coded=True)
    counts = dict(zip(arms, trial.status().strata[0].assigned, strict=True))
    enrol(trial, 5, first=21).report("two.json", coded=True)
    sheet = Path("one-codes.csv").read_text("utf-8-sig")
    assert sheet == Path("two-codes.csv").read_text("utf-8-sig")
    codes = dict(list(csv.reader(sheet.splitlines()))[1:])
    assert [counts[codes[arm.name]] for arm in report.strata[0].arms] == [
        g.patients for g in report.by_arm
    ]
    assert not re.search(
        "|".join(arms), Path("one.html").read_text() + Path("two.json").read_text()
    )
    assert report.strata[0].arms[0].planned_band is None
    assert ("cannot hide the control" in Path("one.html").read_text()) == (len(arms) == 3)
    assert len(arms) == 3 or report.analysis.control == "Group A"


def test_the_code_differs_from_trial_to_trial(create):
    sheets = set()
    for _ in range(6):
        create().report("r.json", coded=True)
        sheets.add(Path("r-codes.csv").read_text())
    assert len(sheets) > 1


def test_a_report_on_a_damaged_ledger_says_so_first(create, run):
    trial = enrol(create(), 5)
    sql(
        "trial.db",
        "DROP TRIGGER IF EXISTS ledger_no_update",
        "UPDATE ledger SET actor = 'x' WHERE number = 6",
    )
    assert "This report covers entries 1 to 5" in " ".join(run("report", status=1).split())
    with pytest.raises(IntegrityError, match="at entry 6"):
        trial.analyze()


def test_a_coded_report_does_not_say_which_group_an_unblinded_patient_is_in(create):
    trial = enrol(create("wei", 2), 6)
    trial.unblind("P1", "Bleed")
    report = trial.report("r.html", coded=True)
    assert report.pooled.deviations["Emergency unblinding"] == 1
    assert all("Emergency unblinding" not in group.deviations for group in report.by_arm)
