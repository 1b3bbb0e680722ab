"""An import's result, laid out for reading."""

from collections.abc import Iterator

from randomizer.exchange.importing import Import
from randomizer.inputs.text import runs
from randomizer.reports.document import Block, Table, Text
from randomizer.reports.formats import count


def import_blocks(result: Import) -> Iterator[Block]:
    made = count(len(result.changes), "change")
    if not result.ok:
        yield Text(
            f"{result.file} has {count(len(result.problems), 'problem')}. Nothing was imported."
        )
        faults = [(str(p.row or ""), p.column or "", p.message) for p in result.problems]
        yield Table("", ("Row", "Column", "Problem"), faults, text_columns=3)
        return
    counts = {
        "Recorded already": result.unchanged,
        "Still pending": result.pending,
        "Never randomized, and passed over": result.not_randomized,
        "Different from the record": len(result.conflicts),
    }
    lines = [f"{result.file} {'would make' if result.dry_run else 'made'} {made}."]
    yield Text(" ".join(lines + [f"{what}: {n:,}." for what, n in counts.items() if n]))
    yield from (Text(note, "note") for note in result.notes)
    if result.left_out:
        unused = [(why, runs(rows), f"{len(rows):,}") for why, rows in result.left_out.items()]
        yield Table("Rows not used", ("Why", "Rows", "Count"), unused, text_columns=2)
    for caption, changes in (
        ("Conflicts with the record", result.conflicts),
        ("Changes", result.changes * result.dry_run),
    ):
        if changes:
            rows = [
                (str(change.row), change.subject, change.what, change.date or "")
                for change in changes
            ]
            yield Table(caption, ("Row", "Of", "What", "Date"), rows, text_columns=4)
    if result.receipt:
        yield Text(f"Receipt {result.receipt}", "note")
