"""The Trial that programs use: the live engine, with its audit and reports.

Audits and reports are imported when first used, so that assigning a patient loads none of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from randomizer.files import PathLike
from randomizer.ledger.store import Store
from randomizer.trial.deviations import AmendableTrial
from randomizer.trial.supplies import SuppliedTrial

if TYPE_CHECKING:
    from randomizer.audit import Audit
    from randomizer.audit.sources import Watcher
    from randomizer.exchange.cells import Options
    from randomizer.exchange.importing import Import
    from randomizer.exchange.table import Upload
    from randomizer.monitoring.closed import ClosedReport
    from randomizer.monitoring.comparisons import Analysis
    from randomizer.monitoring.conduct import OpenReport
    from randomizer.monitoring.course import AsOf, Course
    from randomizer.monitoring.safety import Safety

Receipts = str | Sequence[str]


class Trial(AmendableTrial, SuppliedTrial):
    """A trial in a database. Get one from `Trial.create` or `Trial.open`."""

    def audit(self, receipts: Receipts = ()) -> Audit:
        """Replay the whole ledger. Draws are checked too when the key file is at hand."""
        return self._audit(receipts)

    def _audit(self, receipts: Receipts, *watchers: Watcher) -> Audit:
        from randomizer.audit import audit_store

        with self._database.reading(long=True) as connection:
            store = Store(connection, self.id)
            return audit_store(store, self._keys.if_at_hand(), receipts, watchers)

    def _course(
        self, as_of: AsOf, receipts: Receipts, out: PathLike | None = None
    ) -> tuple[Course, Audit]:
        from randomizer.monitoring.course import Course
        from randomizer.reports.saving import check_name

        if out is not None:
            check_name(out)
        course = Course(as_of)
        audit = self._audit(receipts, course.watch)
        course.check(audit.ok)
        return course, audit

    def report(
        self,
        out: PathLike | None = None,
        *,
        as_of: AsOf = None,
        receipts: Receipts = (),
        coded: bool = False,
        level: float = 0.95,
        adverse_events: PathLike | None = None,
        listing: Options | None = None,
    ) -> ClosedReport:
        """The closed report, also written to `out` (.html, .pdf or .json) if given. Unblinded.

        `as_of` is a date, an entry's number or a receipt. With `coded` the arms are lettered, and
        the code sheet goes beside `out`, in a file whose name ends in -codes.csv.
        `adverse_events` is a listing to tabulate, and `listing` has [import] keys for reading it.
        """
        from randomizer.exchange.spreadsheet import write_csv
        from randomizer.monitoring import view
        from randomizer.monitoring.closed import closed_report
        from randomizer.reports.closed import closed_document
        from randomizer.reports.saving import save

        course, audit = self._course(as_of, receipts, out)
        protocol = course.plan.protocol
        shown = view.coded(protocol, course.first.nonce) if coded else view.named(protocol)
        report = closed_report(
            course, audit, shown, level, self._safety(course, adverse_events, listing)
        )
        if out is not None:
            save(out, report, lambda: closed_document(report, protocol), private=True)
            if coded:
                codes = [(code, protocol.arms[arm]) for arm, code in shown.arms]
                write_csv(code_sheet(out), [("code", "arm"), *codes], private=True)
        return report

    def open_report(
        self,
        out: PathLike | None = None,
        *,
        as_of: AsOf = None,
        receipts: Receipts = (),
        adverse_events: PathLike | None = None,
        listing: Options | None = None,
    ) -> OpenReport:
        """The pooled report for a board's open session. It tells nothing about the arms."""
        from randomizer.monitoring.conduct import open_report
        from randomizer.reports.conduct import open_document
        from randomizer.reports.saving import save

        course, audit = self._course(as_of, receipts, out)
        report = open_report(course, audit, self._safety(course, adverse_events, listing))
        if out is not None:
            save(out, report, lambda: open_document(report, course.plan.protocol))
        return report

    def analyze(
        self,
        statistic: str = "z",
        *,
        runs: int = 10_000,
        as_of: AsOf = None,
        receipts: Receipts = (),
    ) -> Analysis:
        """Each arm against the control. Re-randomization is exact in a small trial. Unblinded."""
        from randomizer.monitoring.comparisons import analysis_of
        from randomizer.monitoring.view import named

        course, audit = self._course(as_of, receipts)
        audit.require_ok()
        plan = course.plan
        histories = [course.history(number) for number in range(len(plan.strata))]
        return analysis_of(
            plan.design, histories, named(plan.protocol), course.seed, statistic, runs
        )

    def _safety(
        self, course: Course, file: PathLike | None, options: Options | None
    ) -> Safety | None:
        from randomizer.exchange.adverse import read_listing
        from randomizer.exchange.table import Upload
        from randomizer.monitoring.safety import Safety

        if file is None:
            return None
        listing = read_listing(Upload.of(file), course.plan.protocol, course.records, options or {})
        return Safety(listing, course.records, course.until)

    def export(
        self,
        out: PathLike = "ledger.jsonl",
        format: str | None = None,
        *,
        blinded: bool = False,
        id_field: str = "record_id",
        event: str | None = None,
    ) -> Path:
        """Write the ledger (jsonl, html) or the patients (csv, xlsx, redcap, sdtm, xpt).

        The format is that of the file's name by default. For sdtm and xpt, `out` is a folder.
        `id_field` and `event` are REDCap's. Unblinded, unless `blinded`.
        """
        from randomizer.exchange.history import export

        with self._reading(long=True) as register:
            return export(register, out, format, blinded, id_field, event)

    def import_responses(
        self,
        file: PathLike | Upload,
        *,
        dry_run: bool = False,
        correct: str | None = None,
        keep_recorded: bool = False,
        **options: Any,
    ) -> Import:
        """Record a file's outcomes, all or none. `options` are keys of the protocol's [import].

        An outcome that differs from the recorded one stops the import, unless `correct` gives the
        reason to correct it or `keep_recorded` is set.
        """
        from randomizer.exchange import responses, table

        return responses.import_responses(
            self, table.Upload.of(file), options, dry_run, correct, keep_recorded
        )

    def import_allocations(
        self,
        file: PathLike | Upload,
        *,
        dry_run: bool = False,
        followed_design: bool = False,
        **options: Any,
    ) -> Import:
        """Record a file's allocations as made elsewhere, in row order, with their outcomes."""
        from randomizer.exchange import allocations, table

        return allocations.import_allocations(
            self, table.Upload.of(file), options, dry_run, followed_design
        )

    def import_kits(
        self, file: PathLike | Upload, *, dry_run: bool = False, **options: Any
    ) -> Import:
        """Add the kits of a list with the columns code, arm and site."""
        from randomizer.exchange import kits, table

        return kits.import_kits(self, table.Upload.of(file), options, dry_run)


def code_sheet(report: PathLike) -> Path:
    return Path(report).with_name(f"{Path(report).stem}-codes.csv")
