"""Reading a listing of adverse events."""

import re
from collections.abc import Mapping
from dataclasses import replace

from randomizer.errors import RefusedError
from randomizer.exchange import doubts
from randomizer.exchange.cells import is_error, is_nothing, label_of, shown
from randomizer.exchange.codes import Codes, yes_or_no
from randomizer.exchange.date_forms import earliest
from randomizer.exchange.headers import Column, plain
from randomizer.exchange.ids import Ids, damage_to
from randomizer.exchange.layout import Layout, Options
from randomizer.exchange.table import Table, Upload
from randomizer.inputs.text import flaw, fold, quote, runs
from randomizer.monitoring.safety import AdverseEvent, Listing
from randomizer.protocol import Protocol
from randomizer.trial.patients import Allocation

_KEYS = ("patient", "term", "verbatim", "serious", "grade", "event_date")
_SERIOUS = yes_or_no("yes", "no") | {"serious": "yes", "sae": "yes"}
_SERIOUS |= dict.fromkeys(("non-serious", "non serious", "nonserious", "not serious"), "no")
_SEVERITIES = {"mild": "1", "moderate": "2", "severe": "3", "life threatening": "4"}
_SEVERITIES |= {"fatal": "5", "death": "5"}
_GRADE = re.compile(r"(?:grad[eo]?|g)? ?([1-5]|i{1,3}|iv|v)\b\W*(\D*)")
_ROMAN = {"i": "1", "ii": "2", "iii": "3", "iv": "4", "v": "5"}
_UNKNOWN = re.compile("unk(nown)?|uk|nk|not known")
_NO_EVENT = re.compile(r"-+|none|nil|no|no (aes?|(adverse )?events?)( reported)?")
_VISIT = re.compile(
    r"(week|day|month|visit|cycle|[wdmv])\W?[0-9]+|baseline|screening|.*_arm_[0-9]+"
)


def _columns(layout: Layout) -> dict[str, Column]:
    columns = {
        key: layout.column(key, f"--listing {key}_column=NAME", required=key in _KEYS[:2])
        for key in _KEYS
    }
    if layout.settings.patient_column and not layout.given.patient_column:
        # The protocol describes its outcomes' file, and a listing may be another system's.
        own = columns["patient"]
        columns["patient"] = replace(own, names=[*own.names, *layout.plain("patient")])
    return columns


def _check_patient_column(table: Table, layout: Layout, ids: Ids) -> None:
    """A plain name stands in for the protocol's only if no other column could be the IDs."""
    name = layout.settings.patient_column
    if not name or Column("", "", [[name]], exact=1, may_join=True).places(table.header):
        return
    for place, *cells in zip(table.others, *table.cells(*table.others).values(), strict=True):
        if any(cells) and all(shown(cell) in ids for cell in cells if cell):
            message = (
                f"The protocol's patient column, {quote(name)}, is not here, and "
                f"{quote(table.header[place])} could hold the IDs as well as this. Choose with "
                "--listing patient_column=NAME."
            )
            table.problem(None, "patient", message)


def _grade(cell: str) -> str:
    """As a digit, if it is one with or without words that agree with it."""
    text = " ".join(fold(label_of(cell) or cell).replace("-", " ").split())
    if parts := re.fullmatch(r"(\D+) \(([1-5])\)", text):
        text = f"{parts[2]} {parts[1]}"
    if found := _GRADE.fullmatch(text):
        number, words = _ROMAN.get(found[1], found[1]), found[2].strip("() ")
        is_range = words in _ROMAN
        return number if _SEVERITIES.get(words, number) == number and not is_range else cell
    return _SEVERITIES.get(text, cell)


def _is_unknown(cell: str) -> bool:
    return is_nothing(cell) or bool(_UNKNOWN.fullmatch(fold(shown(cell))))


def _term(table: Table, row: int, values: Mapping[str, str]) -> str | None:
    """The coded term, or else the verbatim one. None if the row has neither."""
    for key in (key for key in ("term", "verbatim") if key in values):
        term = " ".join((label_of(values[key]) or values[key]).split())
        if not (is_nothing(term) or is_error(term) or _NO_EVENT.fullmatch(fold(term))):
            if fault := flaw(table.new_text(row, key, term), 500):
                table.problem(row, key, f"The term {fault}.")
            if plain(table.headers[key]) == "event" and _VISIT.fullmatch(fold(term)):
                message = "is a visit, not an adverse event. Give --listing term_column=NAME."
                table.problem(row, key, f"{quote(term)} {message}")
            return term
    return None


def _without_a_term(table: Table, row: int, values: Mapping[str, str], marked: bool) -> None:
    """`marked` if it is serious or has a grade."""
    says_none = bool(values["term"]) and not is_error(values["term"])
    has_onset = plain(table.headers.get("event_date", "date")) != "date"
    has_more = values.get("serious") or (has_onset and not is_nothing(values["event_date"]))
    if marked or is_error(values["term"]) or (has_more and not says_none):
        what = quote(values["term"]) if values["term"] else "empty"
        message = (
            f"The term is {what}, but the row seems to be an event. Give it a term, or name a "
            "column of verbatim ones with --listing verbatim_column=NAME."
        )
        table.problem(row, "term", message)
    table.leave_out(row, "No event in them")


def read_listing(
    upload: Upload, protocol: Protocol, patients: Mapping[str, Allocation], options: Options
) -> Listing:
    layout = Layout(protocol, options, outcomes=False)
    table = layout.read(upload, _columns(layout), patients)
    partial = []
    for row, values in table.rows:
        values |= {key: "" for key in _KEYS[3:] if key in values and _is_unknown(values[key])}
        if day := earliest(values.get("event_date", "")):
            values["event_date"] = day
            partial.append(row)
    ids, dates = Ids(table, patients, layout.settings.id_width), layout.dates(table, ["event_date"])
    _check_patient_column(table, layout, ids)
    option = "--listing recode=serious:CODE=yes, or =no"
    seriousness = Codes("seriousness", ("yes", "no"), {}, option, _SERIOUS)
    grades = Codes("grade", tuple("12345"), {}, "--listing recode=grade:CODE=GRADE")
    asked = [place for place in table.others if plain(table.header[place]) == "aeoccur"]
    answers = table.cells(*asked[:1]) if asked else {}
    denied = {row for row, (answer,) in answers.items() if fold(answer) in ("n", "no")}
    events, uncoded = [], []
    for key in {"term", "serious", "grade"} & table.headers.keys():
        doubts.check_short_rows(table, key, lambda _: False)
    for row, values in table.rows:
        serious = seriousness.read(table, row, "serious", values.get("serious", ""))
        grade = grades.read(table, row, "grade", _grade(values.get("grade", "")))
        if row in denied and serious != "yes" and grade is None:
            table.leave_out(row, "Asked about, and did not occur")
            continue
        if (term := _term(table, row, values)) is None:
            _without_a_term(table, row, values, serious == "yes" or grade is not None)
            continue
        uncoded += [row] * (term.split() != shown(values["term"]).split())
        patient = ids.read(row, values["patient"]) or ""
        if patient and patient not in ids and (why := damage_to(patient)):
            table.doubt("ids", row, "patient", f"The ID {quote(patient)} {why}. If it is right")
        date = dates.read(row, "event_date", values.get("event_date", ""))
        is_serious = None if serious is None else serious == "yes"
        events.append(AdverseEvent(patient, term, is_serious, int(grade or 0), date, row))
    doubts.check_one_person(table, {event.row: event.patient for event in events}, {})
    if table.problems:
        lines = [f"The listing {quote(upload.name)} cannot be used:", *map(str, table.problems)]
        hint = "For a listing, an option such as --id-width 3 is written --listing id_width=3."
        raise RefusedError("\n  ".join([*lines, hint]))
    days = {patient: record.day for patient, record in patients.items()}
    earlier = {e.row for e in events if e.date and e.date < days.get(e.patient, "")} - {*partial}
    table.note_rows(earlier, "Counted, though dated before the patient's allocation")
    table.note_rows(uncoded, "Not yet coded, and counted under the verbatim term")
    table.note_rows(partial, "With part of a date, and counted from the first day that it could be")
    for why, rows in table.left_out.items():
        table.notes.append(f"Rows not used ({len(rows):,}): {runs(rows)}. {why}.")
    return Listing(upload.name, upload.sha256, tuple(events), tuple(table.notes))
