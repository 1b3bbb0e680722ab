"""Importing outcomes from a data-capture system's export."""

from collections.abc import Collection, Iterable
from functools import partial

from randomizer.errors import RefusedError
from randomizer.exchange.cells import Ids, Layout, Options
from randomizer.exchange.dates import Dates
from randomizer.exchange.importing import Change, Import, Run, importing
from randomizer.exchange.table import Column, Upload, read_table
from randomizer.exchange.values import Found, outcomes_in, wanted_in
from randomizer.inputs.text import clean_reason, listing, quote
from randomizer.trial.engine import Engine
from randomizer.trial.writer import recorded_already, too_early


def import_responses(
    engine: Engine,
    upload: Upload,
    options: Options,
    dry_run: bool,
    correct: str | None,
    keep_recorded: bool,
    sites: Collection[str] | None = None,
) -> Import:
    """With `sites`, other sites' patients count as not randomized."""
    if correct is not None and keep_recorded:
        raise RefusedError("Conflicts can be corrected or left as recorded, but not both.")
    reason = None if correct is None else clean_reason(correct)
    layout = Layout(engine.protocol, options)
    wanted, columns = wanted_in(layout), {"patient": layout.column("patient")}
    for each in wanted:
        columns |= each.columns(layout, required=True, date_option="--date-column")
    visit = [["redcap_event_name"], ["Event Name"]]
    columns["visit"] = Column("visit", "--where", visit, required=False)
    with engine.reading(long=True) as trial_state:
        patients = list(trial_state.records())
    table = read_table(upload, columns, layout.settings, [*layout.words, *patients])
    dates = Dates(table, [one.date for one in wanted], layout.settings.date_order)
    if not (readers := outcomes_in(table, wanted, layout.settings.codes, dates)):
        raise RefusedError(
            f"{upload.name} has no column named after an endpoint "
            f"({listing(layout.protocol.by_name)}). Give --endpoint and --outcome-column."
        )
    with importing(engine, upload, table, "responses", dry_run) as run:
        everyone = run.writer.trial_state.records()
        known = {patient: r for patient, r in everyone.items() if sites is None or r.site in sites}
        ids, listed, visits = Ids(table, known, layout.settings.id_width), set(), set()
        for row, cells in table.rows:
            has_value = any(cells[reader.wanted.value] for reader in readers)
            if cells["patient"] or has_value:
                listed.add(patient := ids.read(row, cells["patient"]))
                for reader in readers:
                    reader.read(row, patient, cells)
            if has_value and cells.get("visit"):
                visits.add(cells["visit"])
        found = [pair for reader in readers for pair in reader.found.items()]
        run.result.pending = sum(
            reader.endpoint.name not in known[patient].outcomes
            for reader in readers
            for patient in (known.keys() & listed) - reader.found.keys()
        )
        run.result.not_randomized = len(listed - {None, *dict(found), *known})
        unknown = "was never randomized" if sites is None else "is not a patient at your site"
        for patient, one in found:
            if patient not in known:
                message = f"Patient {quote(patient)} has an outcome but {unknown}. Check the ID."
                table.problem(one.row, "patient", message)
        if visits and not layout.settings.where:
            table.notes.append(
                f"Outcomes are taken from the visits {listing(sorted(visits))}. If only one "
                "counts, choose it with --where."
            )
        found = [(patient, one) for patient, one in found if patient in known]
        early = {one.row for patient, one in found if one.date and one.date < known[patient].day}
        table.note_rows(sorted(early), "Dated before the allocation was recorded")
        # By date, the undated last, then in order of allocation: the file's order plays no part.
        found.sort(key=lambda pair: (not pair[1].date, pair[1].date, known[pair[0]].number))
        for patient, one in found:
            record_outcome(run, patient, one, reason, keep_recorded)
        note_odd_days(run, found)
    return run.result


def note_odd_days(run: Run, found: Iterable[tuple[str, Found]]) -> None:
    """Times that are too long, and new outcomes that come early."""
    state, long, early = run.writer.trial_state, set[int](), set[int]()
    new = {change.row for change in run.result.changes}
    for patient, (row, endpoint, _, _) in found:
        can_be_odd = endpoint.scale.censors or (endpoint.due_days and row in new)
        if not (can_be_odd and (record := state.allocation(patient))):
            continue
        if endpoint.scale.censors and record.outlasts_stay(endpoint.name):
            long.add(row)
        day = record.day_of(endpoint.name)
        if day and too_early(record, endpoint, run.writer.protocol, day):
            early.add(row)
    run.table.note_rows(sorted(long), "A time is longer than the patient had been in the trial")
    run.table.note_rows(sorted(early), "An outcome comes well before it is due")


def record_outcome(
    run: Run, patient: str, found: Found, reason: str | None = None, keep_recorded: bool = False
) -> None:
    (row, endpoint, value, date), record = found, run.writer.record_of(patient)
    respond = partial(
        run.writer.respond,
        patient,
        value.outcome,
        date,
        endpoint=endpoint.name,
        censored=value.censored,
    )
    which = f"{endpoint.name}: " if endpoint.named else ""
    what, current = endpoint.describe(value), record.outcomes.get(endpoint.name)
    theirs = record.responses_to(endpoint.name)
    if not theirs or (current and endpoint.follows(current, value)):
        run.do(Change(row, record.patient, which + what, date), "outcome", respond)
        return
    if recorded_already(theirs, value):
        run.result.unchanged += 1
        return
    recorded = endpoint.describe(current) if current else "withdrawn by a correction"
    conflict = Change(row, record.patient, f"{which}{what}, but recorded as {recorded}")
    run.result.conflicts.append(conflict)
    if reason:
        change = Change(row, record.patient, f"{which}corrected to {what}", date)
        run.do(change, "outcome", partial(respond, reason if current else None))
    elif not keep_recorded:
        message = f"Conflict: patient {quote(record.patient)} is {conflict.what}."
        run.table.problem(row, "outcome", f"{message} Use --correct REASON or --keep-recorded.")
