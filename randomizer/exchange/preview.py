"""An import's result, laid out for reading."""

from collections.abc import Iterator

from randomizer.exchange.importing import Import
from randomizer.reports.document import Block, Table, Text
from randomizer.reports.formats import count


def import_blocks(result: Import) -> Iterator[Block]:
    made = count(len(result.changes), "change")
    if not result.ok:
        yield Text(
            f"{result.file} has {count(len(result.problems), 'problem')}. Nothing was imported."
        )
        rows = [(str(p.row or ""), p.column or "", p.message) for p in result.problems]
        yield Table("", ("Row", "Column", "Problem"), rows, text_columns=3)
        return
    yield Text(
        f"{result.file} {f'would make {made}' if result.dry_run else f'made {made}'}. "
        f"Recorded already: {result.unchanged:,}. Still pending: {result.pending:,}. "
        f"Never randomized, and passed over: {result.not_randomized:,}."
    )
    for caption, changes in (
        ("Conflicts", result.conflicts),
        ("Changes", result.changes * result.dry_run),
    ):
        if changes:
            rows = [(str(change.row), change.subject, change.what) for change in changes]
            yield Table(caption, ("Row", "Of", "What"), rows, text_columns=3)
    if result.receipt:
        yield Text(f"Receipt {result.receipt}", "note")
