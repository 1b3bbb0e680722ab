"""Importing outcomes from a data-capture system's export."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from randomizer.errors import RefusedError
from randomizer.exchange.cells import Codes, Ids, Layout, Options
from randomizer.exchange.dates import Dates
from randomizer.exchange.importing import Change, Import, Run, importing
from randomizer.exchange.table import Column, Table, Upload, read_table
from randomizer.inputs.text import clean_reason, listing, quote
from randomizer.protocol import MISSING, PENDING
from randomizer.trial.engine import Engine
from randomizer.trial.patients import Allocation, records


class Found(NamedTuple):
    row: int
    outcome: str
    date: str | None


class Outcomes:
    """Each patient's one outcome, gathered from however many rows they have."""

    def __init__(
        self, table: Table, layout: Layout, codes: Mapping[str, str], dates: Dates
    ) -> None:
        names = (*layout.protocol.outcomes, MISSING, PENDING)
        self._codes = Codes("outcome", names, codes, "--map CODE=OUTCOME")
        self._table, self._dates = table, dates
        self.found: dict[str, Found] = {}

    def read(self, row: int, patient: str | None, values: Mapping[str, str]) -> None:
        outcome = self._codes.read(self._table, row, "outcome", values.get("outcome", ""))
        if not values.get("outcome") or outcome == PENDING:
            return
        date = self._dates.read(row, "outcome_date", values.get("outcome_date", ""))
        if patient is None or outcome is None:
            return
        new = Found(row, outcome, date)
        old = self.found.setdefault(patient, new)
        if old.outcome != outcome:
            message = (
                f"Patient {quote(patient)} is {quote(old.outcome)} in row {old.row}, but "
                f"{quote(outcome)} here. If the rows are visits, choose with --where COLUMN=VALUE."
            )
            self._table.problem(row, "outcome", message)
        elif new.date and new.date < (old.date or "9"):
            self.found[patient] = new


def import_responses(
    engine: Engine,
    upload: Upload,
    options: Options,
    dry_run: bool,
    correct: str | None,
    keep_recorded: bool,
    site: str | None = None,
) -> Import:
    """With a `site`, other sites' patients count as not randomized."""
    if correct is not None and keep_recorded:
        raise RefusedError("Conflicts can be corrected or left as recorded, but not both.")
    reason = None if correct is None else clean_reason(correct)
    layout = Layout(engine.protocol, options)
    columns = {
        "patient": layout.column("patient"),
        "outcome": layout.column("outcome"),
        "outcome_date": layout.column("outcome_date", "--date-column", required=False, also="date"),
        "visit": Column(
            "visit", "--where", [["redcap_event_name"], ["Event Name"]], required=False
        ),
    }
    with engine.reading(long=True) as trial_state:
        patients = list(records(trial_state.all_entries()))
    table = read_table(upload, columns, layout.settings, [*layout.words, *patients])
    with importing(engine, upload, table, "responses", dry_run) as run:
        everyone = records(run.writer.trial_state.all_entries())
        known = {patient: r for patient, r in everyone.items() if site in (None, r.site)}
        ids, dates = (
            Ids(table, known, layout.settings.id_width),
            Dates(table, ["outcome_date"], layout.settings.date_order),
        )
        outcomes, listed = Outcomes(table, layout, layout.settings.codes, dates), set()
        for row, values in table.rows:
            if values["patient"] or values["outcome"]:
                listed.add(patient := ids.read(row, values["patient"]))
                outcomes.read(row, patient, values)
        found, blank = outcomes.found, listed - set(outcomes.found) - {None}
        run.result.pending = sum(known[patient].outcome is None for patient in known.keys() & blank)
        run.result.not_randomized = len(blank - known.keys())
        unknown = "was never randomized" if site is None else "is not a patient at your site"
        for patient in found.keys() - known.keys():
            message = f"Patient {quote(patient)} has an outcome but {unknown}. Check the ID."
            table.problem(found[patient].row, "patient", message)
        visits = {values.get("visit", "") for _, values in table.rows if values["outcome"]} - {""}
        if visits and not layout.settings.where:
            table.notes.append(
                f"Outcomes are taken from the visits {listing(sorted(visits))}. If only one "
                "counts, choose it with --where."
            )
        early = [f.row for p, f in found.items() if p in known and (f.date or "9") < known[p].day]
        table.note_rows(sorted(early), "Dated before the allocation was recorded")
        # By date, the undated last, then in order of allocation: the file's order plays no part.
        for patient in sorted(
            found.keys() & known.keys(), key=lambda p: (found[p].date or "9", known[p].number)
        ):
            record_outcome(run, known[patient], found[patient], reason, keep_recorded)
    return run.result


def record_outcome(
    run: Run,
    record: Allocation,
    found: Found,
    reason: str | None = None,
    keep_recorded: bool = False,
) -> None:
    respond = partial(run.writer.respond, record.patient, found.outcome, found.date)
    if not record.responses:
        run.do(Change(found.row, record.patient, found.outcome, found.date), "outcome", respond)
        return
    if found.outcome == record.outcome:
        run.result.unchanged += 1
        return
    recorded = record.outcome or "withdrawn by a correction"
    change = Change(found.row, record.patient, f"{found.outcome}, but recorded as {recorded}")
    run.result.conflicts.append(change)
    if reason:
        change = Change(found.row, record.patient, f"corrected to {found.outcome}", found.date)
        run.do(change, "outcome", partial(respond, reason if record.outcome else None))
    elif not keep_recorded:
        message = f"Conflict: patient {quote(record.patient)} is {change.what}."
        run.table.problem(
            found.row, "outcome", f"{message} Use --correct REASON or --keep-recorded."
        )
