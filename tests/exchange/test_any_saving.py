"""However one table is saved, it gives the same ledger or a refusal, and accounts for its rows."""

import csv
import datetime as dt
import random
from collections import Counter

from randomizer import RefusedError, Trial
from tests.exchange.saving import dataset, xls, xlsx
from tests.exchange.test_responses import file, saved
from tests.making import protocol

ARMS, SEXES = ["placebo", "5 µg"], ["f", "m"]
MADE = protocol(
    "complete",
    ARMS,
    {"factors": {"sex": SEXES}, "endpoints": {"score": {"kind": "number", "better": "lower"}}},
)
HEADER = ["patient", "arm", "sex", "date", "score", "score_date", "note"]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d%b%Y", "%B %d, %Y", "%Y%m%d"]


def table(chance):
    days = sorted(chance.sample(range(chance.choice([12, 60])), 4))
    rows = []
    for number, day in enumerate(days, 7):
        date = dt.date(2020, 1, 1) + dt.timedelta(day)
        score = chance.choice(["", 3, 2.5, 1.234, 1200, -1234.5])
        facts = [f"{number:03}", chance.choice(ARMS), chance.choice(SEXES), date, score]
        note = chance.choice(["", "seen, well", 'a "2" cut', "two\nlines"])
        rows.append([*facts, "" if score == "" else date + dt.timedelta(1), note])
    return rows


def as_text(rows, chance, settled):
    date = chance.choice(DATES)
    marks = chance.choice([(".", ""), (",", ""), (".", ","), (",", "."), (",", " ")])
    settled |= {"date_order": "mdy" if date.startswith("%m") else "dmy", "decimal_mark": marks[0]}

    def cell(value):
        if isinstance(value, dt.date):
            return value.strftime(date)
        if isinstance(value, str):
            return value
        return f"{value:_}".replace(".", marks[0]).replace("_", marks[1])

    return [[*map(cell, row)] for row in rows]


def save(rows, chance, settled):
    """`settled` gets the options that whoever saved it would know to give."""
    rows, order = chance.sample(rows, len(rows)), chance.sample(range(len(HEADER)), len(HEADER))
    kind = chance.choices(["text", "xlsx", "xls", "sav", "dta", "xport"], [40, 3, 1, 1, 1, 1])[0]
    if kind in ("sav", "dta", "xport"):
        rows = [[None if x == "" and n in (4, 5) else x for n, x in enumerate(row)] for row in rows]
        if kind == "xport":
            return dataset(kind, [HEADER, *rows])
        rows = [[row[0], ARMS.index(row[1]), *row[2:]] for row in rows]
        return dataset(kind, [HEADER, *rows], variable_value_labels={"arm": dict(enumerate(ARMS))})
    formats = {order.index(0): "000"} | {order.index(n): "mm/dd/yyyy" for n in (3, 5)}
    rows = as_text(rows, chance, settled) if kind == "text" else [[int(x[0]), *x[1:]] for x in rows]
    rows = [[row[n] for n in order] for row in [HEADER, *rows]]
    rows.insert(chance.randint(1, 5), chance.choice([[], rows[0], rows[1]]))
    rows = [["Export"], []] * chance.randint(0, 1) + rows
    if kind != "text":
        return (xlsx if kind == "xlsx" else xls)(rows, formats)
    return saved(
        rows,
        chance.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        delimiter=chance.choice(",;\t| "),
        quoting=chance.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
        lineterminator=chance.choice(["\n", "\r\n"]),
    )


def ledger(trial):
    with trial.engine.reading() as state:
        return [(x.kind, x.body) for x in state.all_entries() if x.number > 2]


def test_the_same_ledger_or_a_refusal():
    chance, ends, trials = random.Random(0), Counter(), (f"{n}.db" for n in range(999))
    for _ in range(12):
        rows, plain = table(chance), Trial.create(MADE, next(trials))
        plain.import_allocations(file(saved([HEADER, *rows])), decimal_mark=".")
        assert len(plain.history()) == len(rows)
        for _ in range(10):
            trial, settled = Trial.create(MADE, next(trials)), {}
            path = file(content := save(rows, chance, settled))
            for options in ({}, settled):
                try:
                    trial.import_allocations(path, **options)
                    break
                except RefusedError as error:
                    assert ledger(trial) == []
                    assert not options or "spaces do not show" in str(error)  # noqa: PT017
            assert ledger(trial) in (ledger(plain), []), content
            ends[bool(ledger(trial)), bool(options)] += 1
    assert ends.keys() == {(True, False), (True, True), (False, True)}


def test_every_row_is_used_or_named(create):
    trial = create()
    for patient in "1234":
        trial.assign(patient)
    lines = ["Export", "id,outcome,ok,x", "1,success,y,", "1,success,y,", "2,,y,", "3,failure,n,"]
    lines += ["", "id,outcome,ok,x", "S,,y,", ",,,x", ",,y,", "4,failure,y,"]
    found = trial.import_responses(file("\n".join(lines)), where="ok=y")
    assert [change.row for change in found.changes] == [3, 12]
    assert found.left_out == {
        "Above the header": [1],
        "The patient's outcome is in another row": [4],
        "No outcome": [5],
        "Not where ok=y": [6],
        "The header again": [8],
        "Not a patient of the trial": [9],
        "Blank in every column that is read": [10],
        "No patient and no outcome": [11],
    }
