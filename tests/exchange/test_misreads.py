"""Small invented files of each kind that has been misread, through the commands."""

import shlex
import shutil
from pathlib import Path

import pytest

from randomizer import Trial

CASES = Path(__file__).with_name("misreads")
BINARY = "--map 1=success --map 0=failure"


@pytest.fixture
def case(run):
    """Makes a case's trial. What it returns runs a command, and gives what was printed."""

    def begin(number):
        [folder] = CASES.glob(f"{number:02}-*")
        shutil.copytree(folder, ".", dirs_exist_ok=True)
        run("create", "protocol.toml")
        if Path("enrolled.csv").exists():
            run("import", "allocations", "enrolled.csv")
        return lambda words, status=0: run(*shlex.split(words), status=status)

    return begin


def recorded(what="outcome"):
    return {x.patient: getattr(x, what) for x in Trial.open().history() if getattr(x, what)}


def events(command, file, more=""):
    report = command(f"report --open --json --adverse-events {file} {more}")
    rows = {row["what"]: row["events"] for row in report["pooled"]["adverse_events"]}
    return rows, " ".join(report["adverse_event_listing"]["notes"])


def refused(command, file):
    return command(f"report --open --adverse-events {file}", 1)


@pytest.mark.parametrize(
    ("condition", "patients"), [("status!=draft", "K1 K3"), ("day>=28", "K1 K2 K3")]
)
def test_a_condition_is_used_exactly(case, condition, patients):
    printed = case(1)(f"import responses input.csv --where '{condition}'")
    assert list(recorded()) == patients.split()
    assert ("Not where status!=draft 3 1" in " ".join(printed.split())) == ("K2" not in patients)


def test_no_other_column_stands_in_for_the_protocols(case):
    assert "there is no 'rand_no'" in case(2)("import responses input.csv", 1)
    assert recorded() == {}


def test_no_adverse_event_is_lost(case):
    rows, notes = events(command := case(3), "input.csv")
    assert rows == {"Any adverse event": 3, "Headache": 1, "collapsed at home": 1, "itchy arm": 1}
    assert "counted under the verbatim term: row 3–4." in notes
    assert "row 3, column 'term': The term is '#N/A'" in refused(command, "lookup.xlsx")
    assert "row 2: A quotation mark" in refused(command, "quote.csv")


def test_a_visit_or_a_blank_is_no_adverse_event(case):
    rows, _ = events(command := case(4), "input.csv")
    assert {"Headache", "Stroke", "Rash"} < rows.keys()
    assert events(command, "na.csv")[0] == {"Any adverse event": 1, "Headache": 1}
    command("report --open --adverse-events na.csv")
    page = Path("open-report.html").read_text().replace("&#39;", "'")
    assert "'record_id' as patient, 'term' as term. Rows not used (3): 2, 4–5. No event" in page


def test_a_checkbox_on_a_form_that_nobody_filled_in_is_no_failure(case):
    command, words = case(5), f"import responses input.csv --outcome-column healed___1 {BINARY}"
    assert "--where 'followup_complete!=0'" in command(words, 1)
    command(f"{words} --where 'followup_complete!=0'")
    assert recorded() == {"K1": "success", "K2": "failure"}


def test_ids_are_as_the_sheet_shows_them_and_spoiled_ones_stop_it(case):
    (command := case(6))("import allocations input.xlsx")
    assert recorded("arm") == {"007": "A", "008": "B"}
    assert command("assign 007 --json")["repeated"]
    printed = command("import allocations dates.csv --arm-map 1=A --arm-map 0=B", 1)
    assert all(f"The ID {x!r}" in printed for x in ("Jan-01", "2-Jan", "#REF!", "Total"))


def test_what_a_later_export_changes_is_listed(case):
    (command := case(7))("import responses first.csv")
    assert [
        (x["subject"], x["what"]) for x in command("import responses input.csv --json")["conflicts"]
    ] == [
        ("K1", "blank, but recorded as success"),
        ("K2", "failure on 2026-03-20, but recorded on 2026-02-02"),
        ("K3", "pending, but recorded as success"),
    ]
    assert "Different from the record: 3." in command("import responses input.csv")
    command("import responses input.csv --correct Checked")
    assert recorded("outcome_day") == {"K1": "2026-02-01", "K2": "2026-03-20"}
    assert len(command("import responses input.csv --json")["conflicts"]) == 1


def test_one_id_at_two_sites_is_two_people(case):
    printed = (command := case(8))("import allocations input.csv", 1)
    assert "'Leeds' as 'site' in row 2, but 'Lyon' in row 4" in printed
    assert "--patient-column 'site+patient'" in printed
    command("import allocations input.csv --patient-column site+patient")
    assert list(recorded("arm")) == ["Leeds-001", "Leeds-002", "Lyon-001", "Lyon-002"]


def test_patients_are_taken_in_order_of_date(case):
    case(9)("import allocations input.csv --followed-design")
    assert recorded("probabilities") == {
        "L1": (0.5, 0.5),
        "Y1": (0.5, 0.5),
        "L2": pytest.approx((0.75, 0.25)),
    }


def test_dates_that_cannot_be_right_stop_it(case):
    command = case(10)
    assert "swapped day and month" in command("import responses input.xlsx", 1)
    assert command("import allocations years.csv", 1).count("too long ago") == 2


def test_merged_cells_errors_and_a_header_of_two_rows(case):
    found = (command := case(11))("import allocations input.xlsx --json", 1)
    assert [(x["subject"], x["what"][-1]) for x in found["changes"]] == [
        *zip(["K1", "K2", "K4"], "AAB", strict=True)
    ]
    assert [(x["row"], x["message"][:22]) for x in found["problems"]] == [
        (4, "'#N/A' is no known arm")
    ]
    command("enter K1 A --reason Given --date 2026-01-01")
    command("import responses header.xlsx")
    assert recorded("outcome_day") == {"K1": "2026-02-03"}


def test_any_columns_codes_can_be_read(case):
    (command := case(12))("import responses input.csv --map UNK=missing")
    assert recorded() == {"K1": "success", "K2": "missing"}
    found = command("import allocations dm.csv --json")
    assert found["left_out"] == {"No arm, so never randomized": [3, 4]}
    assert "--recode sex:CODE=LEVEL" in command("import allocations factor.csv", 1)
    command("import allocations factor.csv --recode sex:1=F --map 2=M")
    assert recorded("factors")["N2"] == {"sex": "M"}
    rows, notes = events(command, "ae.csv")
    assert (rows["Serious: Rash"], rows["Cough"], rows["Any of grade 3 or above"]) == (1, 1, 0)
    assert "With part of a date" in notes


@pytest.mark.parametrize(
    "words",
    [
        "input.txt",
        "fr.csv",
        "yy.csv --date-order dmy",
        "ge.csv --map '>=50%=success' --map '<50%=failure'",
    ],
)
def test_what_can_be_read_is(case, words):
    command = case(13)
    assert "The day and year of '13/02/26'" in command("import responses yy.csv", 1)
    command(f"import responses {words}")
    assert recorded() == {"K1": "success"} | ({} if "fr" in words else {"K2": "failure"})


def test_a_byte_order_mark_before_each_cell(case):
    case(14)("import allocations input.xls")
    assert recorded("arm") == {"K1": "A", "K2": "B"}
