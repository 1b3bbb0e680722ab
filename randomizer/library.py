"""The Trial that programs use: the live engine, with its audit and reports.

Audits and reports are imported when first used, so that assigning a patient loads none of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from randomizer.errors import IntegrityError
from randomizer.files import PathLike, write_file
from randomizer.ledger.store import Store
from randomizer.trial.engine import LiveTrial

if TYPE_CHECKING:
    from randomizer.audit import Audit
    from randomizer.audit.sources import Watcher
    from randomizer.monitoring.allocation import ClosedReport


class Trial(LiveTrial):
    """A trial in a database. Get one from `Trial.create` or `Trial.open`."""

    def audit(self, receipts: str | Sequence[str] = ()) -> Audit:
        """Replay the whole ledger. Draws are checked too when the key file is at hand."""
        return self._audit([receipts] if isinstance(receipts, str) else receipts)

    def _audit(self, receipts: Sequence[str] = (), *watchers: Watcher) -> Audit:
        from randomizer.audit import audit_store

        with self._database.reading() as connection:
            store = Store(connection, self.id)
            return audit_store(store, self.name, self._keys.if_at_hand(), receipts, watchers)

    def report(self, out: PathLike | None = None) -> ClosedReport:
        """The closed report's numbers; with `out`, its HTML file too. Unblinded."""
        from randomizer.monitoring.allocation import closed_report
        from randomizer.monitoring.course import Course
        from randomizer.reports.closed import closed_document
        from randomizer.reports.html import render_html

        course = Course()
        audit = self._audit((), course.watch)
        if not course.strata:
            raise IntegrityError("The ledger's first entry fails. Run `randomizer audit`.")
        report = closed_report(course, 0.95)
        if out is not None:
            write_file(out, render_html(closed_document(report, audit)))
        return report
