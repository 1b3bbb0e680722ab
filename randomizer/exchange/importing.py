"""What every import shares: it is all or nothing, and the ledger records its file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from randomizer.errors import RefusedError
from randomizer.exchange.table import Problem, Table, Upload
from randomizer.ledger import events
from randomizer.protocol.patterns import SlowPatternError
from randomizer.trial.engine import Engine
from randomizer.trial.writer import Writer

_FLUSH_EVERY = 2_000


@dataclass(frozen=True)
class Change:
    row: int
    subject: str
    """The patient, or the kit."""
    what: str
    date: str | None = None


@dataclass
class Import:
    file: str
    sha256: str
    dry_run: bool
    ok: bool = True
    changes: list[Change] = field(default_factory=list)
    """In the order applied. With problems or in a dry run, what would have been."""
    unchanged: int = 0
    """Recorded already."""
    pending: int = 0
    not_randomized: int = 0
    conflicts: list[Change] = field(default_factory=list)
    """Where the file and the record differ."""
    problems: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """How the file was read, and what in it deserves a second look."""
    receipt: str | None = None
    """Of the last entry made, if any was."""
    left_out: dict[str, list[int]] = field(default_factory=dict)
    """By reason, each row that was not used, but for the header and empty ones."""


class ImportRefusedError(RefusedError):
    """A file has problems, so nothing was imported. `result` has them all."""

    def __init__(self, result: Import) -> None:
        lines = [f"Nothing was imported from {result.file}:", *map(str, result.problems)]
        super().__init__("\n  ".join(lines))
        self.result = result


class _UndoError(Exception):
    pass


class Run:
    """One import, within the trial's lock."""

    def __init__(
        self, writer: Writer, table: Table, result: Import, source: events.Imported
    ) -> None:
        self.writer, self.table, self.result, self._source = writer, table, result, source
        self._begun = False

    def do(self, change: Change, key: str, step: Callable[[], object]) -> None:
        """Make a change, or list why it cannot be made."""
        result = self.result
        if not self._begun:
            self.writer.append(self._source)
            self._begun = True
        try:
            step()
        except SlowPatternError:
            raise  # Every further row could hold the trial's lock as long again.
        except RefusedError as error:
            self.table.problem(change.row, key, str(error))
            return
        result.changes.append(change)
        if len(result.changes) % _FLUSH_EVERY == 0:
            self.writer.flush()


@contextmanager
def importing(
    engine: Engine, upload: Upload, table: Table, what: str, dry_run: bool
) -> Iterator[Run]:
    """A dry run does everything and then rolls back, so it finds what a real one would."""
    result = Import(upload.name, upload.sha256, dry_run)
    with suppress(_UndoError), engine.writing() as writer:
        source = events.Imported(file=upload.printable_name, sha256=result.sha256, what=what)
        yield Run(writer, table, result, source)
        result.problems = sorted(
            dict.fromkeys(table.problems), key=lambda problem: problem.row or 0
        )
        result.notes, result.left_out = table.notes, table.left_out
        result.conflicts.sort(key=lambda conflict: conflict.row)
        if what != "kits" and any(change.date is None for change in result.changes):
            result.notes.append("What has no date in the file counts as having happened today.")
        result.ok = not result.problems
        if dry_run or not result.ok:
            raise _UndoError
        if result.changes and writer.trial_state.last:
            result.receipt = writer.trial_state.last.receipt
    if not (dry_run or result.ok):
        raise ImportRefusedError(result)
