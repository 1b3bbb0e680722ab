"""A trial's whole history, for a person to read."""

from collections.abc import Sequence

from randomizer.endpoints import Value
from randomizer.inputs.text import in_words
from randomizer.ledger import events
from randomizer.ledger.draws import WEIGHT_SCALE
from randomizer.ledger.entries import Entry
from randomizer.protocol import Protocol
from randomizer.reports.document import Document, Section, Table
from randomizer.reports.formats import moment, number
from randomizer.reports.listings import history_table
from randomizer.reports.synopsis import design_facts
from randomizer.trial.patients import records


def ledger_document(entries: Sequence[Entry], protocol: Protocol) -> Document:
    header = ("Entry", "Recorded", "By", "Patient", "What", "Reason", "Urn after")
    patients = list(records(entries, protocol).values())
    sections = [
        Section("Protocol in force", [Table("", (), design_facts(protocol), text_columns=2)]),
        Section("Allocations", [history_table(patients, protocol)]),
        Section("Every entry", [Table("", header, [_row(entry) for entry in entries], 6)]),
    ]
    dateline = f"Up to {moment(entries[-1].at)}. Receipt {entries[-1].receipt}."
    return Document(protocol.name, "History: confidential, unblinded", dateline, sections)


def _values(given: events.WeightsFor) -> str:
    each = ", ".join(f"{arm} {number(x / WEIGHT_SCALE)}" for arm, x in given.weights.items())
    return f"{each} for {Protocol.stratum_name(given.levels)}"


def _row(entry: Entry) -> tuple[str, ...]:
    event, urns = entry.event, entry.changes.urns
    what = event.summary(True)
    if isinstance(event, events.Allocated):
        what += "".join([f": {event.arm}", *(f", {f} {x}" for f, x in event.factors.items())])
        what += f"; among {', '.join(event.allowed)}" if event.allowed else ""
    elif isinstance(event, events.ArmAdded) and event.start:
        what += f": {in_words(event.start)}"
    elif isinstance(event, events.Probabilities):
        what += f": {' / '.join(map(_values, event.values))}"
        what += f". From {event.file}, SHA-256 {event.sha256}" if event.file else ""
        what += f". Data as of {event.data}" if event.data else ""
    elif isinstance(event, events.Responded):
        value = Value(event.outcome, event.censored)
        what += f": {value}" if event.endpoint is None else f", {event.endpoint}: {value}"
    balls = urns[0].state.get("balls", ()) if len(urns) == 1 else ()
    return (
        *(str(entry.number), moment(entry.at), entry.actor, getattr(event, "patient", "")),
        what + (f" (on {event.date})" if event.date else ""),
        event.reason or "",
        " ".join(number(count, 2) for count in balls),
    )
