import csv
import datetime as dt
import hashlib
import io
import random
import zipfile
from pathlib import Path

import pytest
import xlsxwriter

from randomizer import RandomizerError, RefusedError
from tests.making import sql

SAMPLES = Path(__file__).parent / "samples"
EXPECTED = {"001": "success", "002": "failure", "003": "success", "010": None}
EXPECTED |= {"011": "success", "012": "failure", "020": "missing", "021": "success"}
FILES = {
    "clean.csv": ("utf-8", ",", "outcome", "success failure missing"),
    "redcap-raw.csv": ("utf-8-sig", ",", "alive_d28", "1 0 UNK"),
    "redcap-labels.csv": ("utf-8-sig", ",", "Alive at day 28?", "Yes No Unknown"),
    "castor.csv": ("cp1252", ";", "alive_d28", "1 0 -99"),
    "openclinica.xls": ("utf-8", "\t", "ALIVE_E1_C1", "1 0 UNK"),
}


@pytest.fixture
def trial(create):
    made = create()
    with made.engine.writing() as writer:
        for patient in EXPECTED:
            writer.assign(patient, {})
    return made


def outcomes(trial):
    return {record.patient: record.outcome for record in trial.history()}


def options(name):
    _, _, column, codes = FILES[name]
    return {
        "outcome_column": column,
        "codes": dict(zip(codes.split(), ["success", "failure", "missing"], strict=True)),
    }


def file(content, encoding="utf-8"):
    Path("f.csv").write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
    return "f.csv"


def saved(rows, encoding="utf-8", **dialect):
    text = io.StringIO(newline="")
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue().encode(encoding)


def workbook(**sheets):
    out = io.BytesIO()
    with xlsxwriter.Workbook(out, {"default_date_format": "dd/mm/yy"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    return out.getvalue()


def each(rows, change):
    return [[change(cell) for cell in row] for row in rows]


def is_code(cell):
    return cell in ("1", "0", "-99")


WAYS = {
    "UTF-16 with tabs": lambda rows: saved(rows, "utf-16", delimiter="\t"),
    "UTF-16 without a mark": lambda rows: saved(rows, "utf-16-be"),
    "code page, semicolons": lambda rows: saved(rows, "cp1252", delimiter=";"),
    "old Mac": lambda rows: saved(rows, "mac_roman", lineterminator="\r"),
    "all quoted, bars": lambda rows: saved(rows, delimiter="|", quoting=csv.QUOTE_ALL),
    "upper case, spaces": lambda rows: saved(each(rows, lambda cell: f" {cell.upper()}\xa0")),
    "title and empty rows": lambda rows: (
        b"sep=,\n" + saved([["Export; week 3"], [], *rows[:-2], ["", ""], *rows[-2:], []])
    ),
    "1.0": lambda rows: saved(each(rows, lambda cell: f"{cell}.0" if is_code(cell) else cell)),
    "1E+00": lambda rows: saved(each(rows, lambda c: f"{int(c):.1E}" if is_code(c) else c)),
    "every column twice": lambda rows: saved([row + row for row in rows]),
    "two exports joined": lambda rows: saved(rows + rows[-9:]),
    "Excel": lambda rows: workbook(
        Notes=[["x"]], Data=each(rows, lambda c: int(c) if is_code(c) else c)
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_each_systems_export_gives_the_same_result_however_it_is_saved(trial, run, name):
    encoding, separator, _, _ = FILES[name]
    rows = list(csv.reader((SAMPLES / name).read_text(encoding).splitlines(), delimiter=separator))
    for way, save in WAYS.items():
        found = trial.import_responses(file(save(rows)), dry_run=True, **options(name))
        changes = [(change.subject, change.what) for change in found.changes]
        assert changes == [pair for pair in EXPECTED.items() if pair[1]], way
        assert (found.problems, found.pending) == ([], 1), way
    maps = [f"--map={code}={outcome}" for code, outcome in options(name)["codes"].items()]
    run("import", "responses", SAMPLES / name, "--outcome-column", FILES[name][2], *maps)
    assert outcomes(trial) == EXPECTED


def test_the_protocol_can_give_the_columns_and_codes(create):
    trial = create(top={"import": {"patient_column": "record_id", **options("redcap-raw.csv")}})
    for patient in EXPECTED:
        trial.assign(patient)
    trial.import_responses(SAMPLES / "redcap-raw.csv")
    assert outcomes(trial) == EXPECTED


def test_the_ledger_records_the_file_and_importing_twice_changes_nothing(trial):
    receipt = trial.import_responses(SAMPLES / "clean.csv").receipt
    [(body,)] = sql("trial.db", "SELECT body FROM ledger WHERE kind = 'imported'")
    assert hashlib.sha256((SAMPLES / "clean.csv").read_bytes()).hexdigest() in body
    assert "clean.csv" in body
    again = trial.import_responses(SAMPLES / "clean.csv")
    assert (again.unchanged, again.changes, trial.receipt, trial.audit().ok) == (
        7,
        [],
        receipt,
        True,
    )


def test_a_conflict_becomes_a_correction_only_when_asked(trial, run):
    trial.respond("001", "failure")
    assert "recorded as failure" in run("import", "responses", SAMPLES / "clean.csv", status=1)
    assert trial.status().pending == 7
    assert len(trial.import_responses(SAMPLES / "clean.csv", keep_recorded=True).conflicts) == 1
    assert outcomes(trial) == EXPECTED | {"001": "failure"}
    run("import", "responses", SAMPLES / "clean.csv", "--correct", "Source data checked")
    assert trial.history("001")[0].responses[-1].reason == "Source data checked"


def test_every_problem_is_listed_with_its_place_and_nothing_is_imported(trial, run):
    rows = "001,success\n002,2\n999,failure\n,success\n003,success\n003,failure\n010,a,b\nS1,\n"
    found = run("import", "responses", file(f"Patient ID,Outcome\n{rows}"), "--json", status=1)
    places = [(problem["row"], problem["column"]) for problem in found["problems"]]
    assert places == [
        (3, "Outcome"),
        (4, "Patient ID"),
        (5, "Patient ID"),
        (7, "Outcome"),
        (8, None),
    ]
    assert trial.status().pending == 8
    assert trial.import_responses(file("id,outcome\n001,success\nS1,\n")).not_randomized == 1


@pytest.mark.parametrize(
    ("content", "message", "settled"),
    [
        ("id,outcome,date\n001,success,01/02/2020", "--date-order", {"date_order": "dmy"}),
        (
            "id,outcome,response\n001,success,failure",
            "--outcome-column",
            {"outcome_column": "outcome"},
        ),
        ("id,outcome,outcome\n001,failure,success", "'#2' or '#3'", {"outcome_column": "#3"}),
        ("id,outcome\n1,success", "--id-width 3", {"id_width": 3}),
        ("id,outcome\n1.0,success", "--id-width 3", {"id_width": 3}),
        ("id,v,outcome\n001,7,failure\n001,28,success", "--where", {"where": {"v": "28"}}),
        (
            workbook(A=[["id", "outcome"]], B=[["id", "outcome"], ["001", "success"]]),
            "--sheet",
            {"sheet": "b"},
        ),
    ],
    ids=range(7),
)
def test_an_ambiguity_names_the_option_that_settles_it(trial, content, message, settled):
    with pytest.raises(RefusedError, match=message):
        trial.import_responses(file(content))
    trial.import_responses("f.csv", **settled)
    assert outcomes(trial)["001"] == "success"


@pytest.mark.parametrize(
    "dates",
    [
        ("2020-02-01", "2020-02-13T10:00:00Z"),
        ("01-02-2020", "13-02-2020"),
        ("2/1/2020 9:30 AM", "2/13/2020 9:30 AM"),
        ("1.2.20", "2020/02/13"),
        ("01FEB2020", "February 13th, 2020"),
        ("2020-Feb-01", "20200213"),
        (dt.date(2020, 2, 1), dt.date(2020, 2, 13)),
    ],
)
def test_responses_apply_in_date_order_and_then_in_order_of_allocation(trial, dates):
    rows = [["021", "success", dates[0]], ["002", "success", dates[1]], ["001", "success", ""]]
    rows.append(["003", "success", dates[0]])
    for _ in range(2):
        rows.reverse()
        table = [["id", "outcome", "date"], *rows]
        path = file(saved(table) if isinstance(dates[0], str) else workbook(A=table))
        order = "dmy" if dates[0] == "1.2.20" else None
        found = trial.import_responses(path, dry_run=True, date_order=order)
        assert [change.subject for change in found.changes] == ["003", "021", "002", "001"]
    trial.import_responses(path, date_order=order)
    assert trial.history("003")[0].responses[0].date == "2020-02-01"


@pytest.mark.parametrize(
    ("patient", "encoding"), [("Пациент-1", "cp1251"), ("Łódź-1", "cp1250"), ("患者1", "gbk")]
)
def test_a_code_page_is_told_from_the_trials_own_words(trial, patient, encoding):
    trial.assign(patient)
    trial.import_responses(file(f"id,outcome\n{patient},success\n", encoding))
    assert outcomes(trial)[patient] == "success"


def with_sheet(xml):
    out = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(workbook(A=[["id"]]))) as old,
        zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(name, xml if name.endswith("sheet1.xml") else old.read(name))
    return out.getvalue()


CORNERS = (
    '<row r="1"><c r="A1"><v>1</v></c></row><row r="1048576"><c r="XFD1048576"><v>1</v></c></row>'
)
HOSTILE = {
    "too many bytes": (lambda: b"x" * (2**25 + 1), "limit of 32 MiB"),
    "too many rows": (lambda: b"id,outcome\n" + b"1,\n" * 500_001, "500,000 rows"),
    "too many columns": (lambda: b"ab," * 10**7, "20,000 columns"),
    "unpacks to a lot": (lambda: with_sheet(b" " * 2**27), "unpacks to more"),
    "two far cells": (
        lambda: with_sheet(f"<worksheet><sheetData>{CORNERS}</sheetData></worksheet>"),
        "unpacks to more",
    ),
    "binary": (lambda: random.Random(0).randbytes(5000), "binary data"),
    "empty": (lambda: b"\r\n", "is empty"),
    "cut workbook": (lambda: workbook(A=[["id"]])[:-99], "cut short"),
    "cut in a quote": (lambda: b'id,outcome\n001,"success', "cut short"),
    "cut in a row": (lambda: b"id,outcome,age\n001,success,5\n002,fail", "cut short"),
    "cut in a character": (lambda: "id,outcome\n".encode("utf-16")[:-1], "cut short"),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_a_file_that_cannot_be_used_gets_a_clear_message(trial, name):
    make, message = HOSTILE[name]
    with pytest.raises(RandomizerError, match=message):
        trial.import_responses(file(make()))


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (workbook(A=[["id", "outcome"], [1.10, "success"]]), {}, "may be '1.10'"),
        (workbook(A=[["id", "outcome"], [dt.date(2020, 1, 2), "success"]]), {}, "number or date"),
        ("id,outcome,date\n001,success,13/02/2020\n002,success,02/14/2020", {}, "day first"),
        ("id,visit,outcome\n001,d28,success", {"where": {"visit": "d_28"}}, "The file has 'd28'"),
        ("id,outcome\n001,1", {"codes": {"1": "success", "1.0": "failure"}}, "two meanings"),
    ],
    ids=range(5),
)
def test_what_could_be_misread_is_refused(trial, content, keys, message):
    trial.assign("1.1"), trial.assign("1.10")
    with pytest.raises(RefusedError, match=message):
        trial.import_responses(file(content), **keys)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("id,redcap_event_name,outcome\n001,day_7,success\n001,day_28,\n", "visits 'day_7'"),
        ("id,x,outcome,y\n001,61,success\n", "Fewer cells than the header"),
        ("id,outcome,date\n001,success,2020-01-01\n", "Dated before the allocation"),
        ("id,outcome,date\n001,missing,##USER_MISSING_99##\n", "having happened today"),
    ],
    ids=range(4),
)
def test_what_deserves_a_second_look_is_pointed_out(trial, content, note):
    assert note in " ".join(trial.import_responses(file(content)).notes)
