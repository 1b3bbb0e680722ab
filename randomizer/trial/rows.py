"""The rows that an entry puts in the queryable tables. They follow from the entry alone."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import compress
from typing import Any

from sqlalchemy import Table

from randomizer.endpoints.summaries import Counts
from randomizer.inputs.text import fold
from randomizer.ledger import events, tables
from randomizer.ledger.draws import to_probabilities
from randomizer.ledger.entries import Entry, plain_json
from randomizer.ledger.store import Row
from randomizer.trial.patients import origin_of
from randomizer.trial.standing import Plan


def _json(numbers: Any) -> str | None:
    """Python writes a list of finite numbers as JSON does, and sooner. The ledger has no −0."""
    if numbers is None:
        return None
    return repr(numbers).replace(" ", "").replace("-0.0,", "0.0,").replace("-0.0]", "0.0]")


def patient_key(entry: Entry) -> str | None:
    event = entry.event
    return fold(event.patient) if isinstance(event, events.PatientEvent) else None


def ledger_row(entry: Entry) -> Row:
    row = {name: getattr(entry, name) for name in entry.__dataclass_fields__}
    return {**row, "patient_key": patient_key(entry)}


def urn_row(entry: Entry, record: events.UrnRecord, plan: Plan) -> Row:
    state, matrix = record.state, record.generating_matrix
    return {
        "trial": entry.trial,
        "entry": entry.number,
        "stratum": record.stratum,
        "levels": plan.levels_json[record.stratum],
        "assigned": _json([*map(int, state["assigned"])]),
        **_learned(
            plan,
            tuple(state["results"]),
            tuple(state.get("balls", ())),
            tuple(map(tuple, matrix or ())),
        ),
    }


@lru_cache(maxsize=8)
def _learned(
    plan: Plan,
    results: tuple[float, ...],
    balls: tuple[float, ...],
    matrix: tuple[tuple[float, ...], ...],
) -> Row:
    """The columns that an assignment usually leaves as they were."""
    arms, summary = plan.design.arms, plan.design.summary
    responses, successes = [round(count) for count in results[:arms]], []
    if isinstance(summary, Counts):
        by_arm, good = [results[arm::arms] for arm in range(arms)], summary.is_success.tolist()
        responses = [int(sum(counts)) for counts in by_arm]
        successes = [int(sum(compress(counts, good))) for counts in by_arm]
    return {
        "responses": _json(responses),
        "successes": _json(successes),
        "balls": _json([*balls] or None),
        "generating_matrix": _json([*map(list, matrix)] or None),
    }


def copied_rows(entry: Entry, plan: Plan) -> Iterator[tuple[Table, Row]]:
    event, effect = entry.event, entry.changes
    for record in effect.urns:
        yield tables.urns, urn_row(entry, record, plan)
    if not isinstance(event, events.PatientEvent):
        return
    row: Row = {
        "trial": entry.trial,
        "entry": entry.number,
        "patient": event.patient,
        "at": entry.at,
        "actor": entry.actor,
        "date": event.date,
    }
    if isinstance(event, events.Allocated):
        row |= {
            "number": event.number,
            "stratum": plan.stratum_of(event.factors),
            "arm": event.arm,
            "factors": plain_json({name: event.factors[name] for name in plan.protocol.factors}),
            "origin": origin_of(event),
            "probabilities": _json([*to_probabilities(event.weights)] or None),
            "draw": getattr(event, "draw", None),
        }
        yield tables.allocations, row
    elif isinstance(event, events.Responded):
        row |= {
            "outcome": event.outcome,
            "kind": event.kind,
            "added": _json(effect.added),
            "removed": _json(effect.removed),
            "reason": event.reason,
        }
        if event.endpoint is None:
            yield tables.responses, row
        else:
            row |= {"endpoint": event.endpoint, "censored": int(event.censored)}
            yield tables.endpoint_responses, row
    else:
        details = {"kind": event.kind, "details": _details(event), "reason": event.reason}
        yield tables.deviations, row | details


def _details(event: events.PatientEvent) -> str:
    return plain_json(
        event.model_dump(exclude={"patient", "reason", "date"}, exclude_defaults=True)
    )


def add_rows(rows: dict[Table, list[Row]], entry: Entry, plan: Plan) -> None:
    """Add everything that stores the entry to rows that are waiting to be written."""
    rows[tables.ledger].append(ledger_row(entry))
    for table, row in copied_rows(entry, plan):
        rows[table].append(row)
