"""Importing allocations that were made elsewhere, with their outcomes."""

import heapq
from dataclasses import dataclass, field
from functools import partial

from randomizer.errors import RefusedError
from randomizer.exchange.cells import Codes, Ids, Layout, Options
from randomizer.exchange.dates import Dates
from randomizer.exchange.importing import Change, Import, Run, importing
from randomizer.exchange.responses import note_odd_days, record_outcome
from randomizer.exchange.table import Column, Table, Upload, read_table
from randomizer.exchange.values import Found, Wanted, outcomes_in, wanted_in
from randomizer.inputs.text import fold, match, quote
from randomizer.trial.engine import Engine
from randomizer.trial.restrictions import Restrictions


@dataclass
class _Listed:
    """What the rows of one patient say."""

    patient: str
    row: int
    facts: dict[str, str] = field(default_factory=dict)
    found: list[Found] = field(default_factory=list)


_Waiting = tuple[str, int, int, str, Found]
"""A value that waits for its date, in the order of the rows and endpoints, with its patient."""


def _columns(layout: Layout, wanted: list[Wanted]) -> dict[str, Column]:
    factors = tuple(layout.protocol.factors)
    named = {
        match(f, factors, "factor"): name for f, name in layout.settings.factor_columns.items()
    }
    columns = {
        "patient": layout.column("patient"),
        "arm": layout.column("arm"),
        "date": layout.column("allocation_date", "--date-column", required=False),
    }
    for one in wanted:
        columns |= one.columns(layout, layout.expects_outcomes, date_option="")
    if layout.protocol.double_blind:
        columns["kit"] = layout.column("kit", required=False)
    for factor in factors:
        option = f"--factor-column {factor}=COLUMN"
        columns[f"factor {factor}"] = Column(
            f"factor {factor}", option, [[named.get(factor, factor)]]
        )
    for name in layout.protocol.questions or ():
        columns[f"answer {name}"] = Column(f"answer {name}", f"the header {name}", [[name]], False)
    return columns


def _listed(table: Table, layout: Layout, wanted: list[Wanted], ids: Ids) -> list[_Listed]:
    protocol, settings = layout.protocol, layout.settings
    # --map serves for arms too, where its target can only be one.
    only_arms = set(map(fold, protocol.arms)) - set(map(fold, layout.outcomes))
    arm_codes = {code: name for code, name in settings.codes.items() if fold(name) in only_arms}
    codes = {code: name for code, name in settings.codes.items() if code not in arm_codes}
    readers = {
        "arm": Codes("arm", protocol.arms, arm_codes | settings.arm_codes, "--arm-map CODE=ARM")
    }
    for factor, levels in protocol.factors.items():
        readers[f"factor {factor}"] = Codes(f"level of {factor}", levels, {}, "")
    for name in protocol.questions or ():
        if f"answer {name}" in table.headers:
            readers[f"answer {name}"] = Codes(f"answer to {name}", ("yes", "no"), {}, "")
        else:
            table.notes.append(f"No column answers {quote(name)}, so it bars nobody in this file.")
    dates = Dates(table, ["date", *(one.date for one in wanted)], settings.date_order)
    outcomes, listed = outcomes_in(table, wanted, codes, dates), dict[str, _Listed]()
    for row, values in table.rows:
        if not (patient := ids.read(row, values["patient"])):
            continue
        one = listed.setdefault(fold(patient), _Listed(patient, row))
        if values["arm"] and "arm" not in one.facts:
            one.row = row
        facts = {key: codes.read(table, row, key, values[key]) for key, codes in readers.items()}
        if values["arm"]:
            facts |= {
                "date": dates.read(row, "date", values.get("date", "")),
                "kit": values.get("kit"),
            }
        for key, value in facts.items():
            if value and one.facts.setdefault(key, value) != value:
                table.problem(
                    row, key, f"It differs from an earlier row of patient {quote(patient)}."
                )
        if patient not in ids:
            table.new_text(row, "patient", patient)
        for reader in outcomes:
            reader.read(row, one.patient, values)
    for one in listed.values():
        one.found = [
            reader.found[one.patient] for reader in outcomes if one.patient in reader.found
        ]
    return sorted(listed.values(), key=lambda one: one.row)


def import_allocations(
    engine: Engine, upload: Upload, options: Options, dry_run: bool, followed_design: bool
) -> Import:
    layout = Layout(engine.protocol, options)
    wanted = wanted_in(layout)
    table = read_table(upload, _columns(layout, wanted), layout.settings, layout.words)
    with importing(engine, upload, table, "allocations", dry_run) as run:
        trial_state = run.writer.trial_state
        if followed_design and trial_state.plan.design.rule.needs_chance:
            raise RefusedError(
                "This rule has chance of its own that a list of arms does not show, so its "
                "probabilities cannot be worked out. Leave out --followed-design."
            )
        known = trial_state.records()
        listed = _listed(table, layout, wanted, Ids(table, known, layout.settings.id_width))
        faulty = {problem.row for problem in table.problems}
        waiting: list[_Waiting] = []
        for one in (one for one in listed if one.row not in faulty):
            found, date = one.found, one.facts.get("date")
            if "arm" not in one.facts:
                if found:
                    table.problem(
                        found[0].row,
                        "arm",
                        f"Patient {quote(one.patient)} has an outcome but no arm.",
                    )
                run.result.not_randomized += not found
                continue
            _respond(run, waiting, date)
            if not _enter(run, one, followed_design):
                continue
            for place, each in enumerate(found):
                heapq.heappush(waiting, (each.date or "", one.row, place, one.patient, each))
            run.result.pending += not found
        _respond(run, waiting, None)
        note_odd_days(run, ((one.patient, each) for one in listed for each in one.found))
        if run.result.changes and trial_state.standing.patients > max(
            layout.protocol.max_patients, len(known)
        ):
            message = (
                f"This makes {trial_state.standing.patients:,} patients, more than max_patients."
            )
            table.problem(None, "", f"{message} Use `raise-size` first.")
    return run.result


def _respond(run: Run, waiting: list[_Waiting], by: str | None) -> None:
    """Record the outcomes that were known by a date, or all of them."""
    while waiting and (by is None or waiting[0][0] <= by):
        *_, patient, found = heapq.heappop(waiting)
        record_outcome(run, patient, found)


def _enter(run: Run, one: _Listed, followed_design: bool) -> bool:
    """Whether the patient is in the trial afterwards."""
    writer, facts = run.writer, one.facts
    factors = {key[7:]: level for key, level in facts.items() if key.startswith("factor ")}
    answers = {key[7:]: answer for key, answer in facts.items() if key.startswith("answer ")}
    enter = partial(
        writer.enter,
        one.patient,
        facts["arm"],
        factors,
        None,
        facts.get("date"),
        followed_design,
        facts.get("kit"),
        Restrictions.read(writer.protocol, answers=answers),
    )
    if not writer.trial_state.patient(one.patient):
        run.do(
            Change(one.row, one.patient, f"allocated to {facts['arm']}", facts.get("date")),
            "arm",
            enter,
        )
        return writer.trial_state.patient(one.patient) is not None
    try:
        enter()
    except RefusedError as error:
        run.table.problem(one.row, "arm", str(error))
    run.result.unchanged += 1
    return True
