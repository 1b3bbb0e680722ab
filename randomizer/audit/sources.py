"""A whole audit, of a database's trial."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack

from randomizer.audit.copies import Copies
from randomizer.audit.findings import Audit, Fault, Finding
from randomizer.audit.replay import Replay
from randomizer.ledger.entries import Entry, parse_receipt
from randomizer.ledger.keys import KeyFile
from randomizer.ledger.store import Store
from randomizer.trial.register import Register

Watcher = Callable[[Entry, Register], None]
"""Called with each entry that has passed, and the register just after it."""


class Auditor:
    def __init__(self, keys: KeyFile | None, receipts: Sequence[str]) -> None:
        self.replay = Replay(keys)
        self.receipts = [parse_receipt(receipt) for receipt in receipts]
        self.findings: list[Finding] = []
        self.checks = ["chain", "signatures", "urns", "probabilities", "arms"]
        self.entries = 0

    def read(self, entries: Iterable[Entry], watchers: Sequence[Watcher]) -> bool:
        """Replay up to the first entry at fault. True if there is none."""
        wanted = {number for number, _ in self.receipts}
        hashes, sound = {}, True
        for entry in entries:
            self.entries += 1
            if entry.number in wanted:
                hashes[entry.number] = str(entry.hash)
            if sound:
                sound = self._step(entry, watchers)
        if not self.entries:
            self.findings.append(Finding(1, "chain", "The ledger is empty."))
        for number, digits in self.receipts:
            if number not in hashes:
                message = "A receipt names it, but it is not there: the ledger has been cut short."
                self.findings.append(Finding(number, "receipts", message))
            elif not hashes[number].startswith(digits):
                message = "It does not match its receipt: the ledger was rewritten or replaced."
                self.findings.append(Finding(number, "receipts", message))
        return sound and self.entries > 0

    def _step(self, entry: Entry, watchers: Sequence[Watcher]) -> bool:
        try:
            self.replay.step(entry)
        except Fault as fault:
            self.findings.append(Finding(self.entries, fault.check, str(fault)))
            return False
        for watcher in watchers:
            watcher(entry, self.replay.register)
        return True

    def result(self) -> Audit:
        replay, checks, notes = self.replay, list(self.checks), []
        if replay.draws_unchecked and replay.keys and not replay.draws_checked:
            message = f"The key file {replay.keys.path} does not hold this ledger's key."
            self.findings.append(Finding(None, "draws", f"{message} One of them is the wrong one."))
        elif replay.draws_unchecked:
            notes.append(
                f"{replay.draws_unchecked:,} draws were not checked against the secret, "
                "because no key file with it was given."
            )
        elif replay.keys:
            checks.append("draws")
        if self.receipts:
            checks.append("receipts")
            latest = max(number for number, _ in self.receipts)
            if latest < self.entries:
                notes.append(f"No receipt covers the entries after entry {latest:,}.")
        else:
            notes.append(
                "This audit is not anchored: without a receipt kept outside the database, it "
                "cannot tell whether the ledger was cut short or signed anew."
            )
        findings = sorted(self.findings, key=lambda finding: finding.entry or math.inf)
        return Audit(
            ok=not findings,
            entries=self.entries,
            patients=replay.register.standing.patients if replay.last else 0,
            findings=tuple(findings),
            checks=tuple(checks),
            anchored=bool(self.receipts) and all(f.check != "receipts" for f in findings),
            notes=tuple(notes),
            receipt=replay.last.receipt if replay.last else None,
        )


def audit_store(
    store: Store,
    name: str,
    keys: KeyFile | None,
    receipts: Sequence[str] = (),
    watchers: Sequence[Watcher] = (),
) -> Audit:
    """Audit a trial's ledger and its tables, within the store's one read transaction."""
    auditor = Auditor(keys, receipts)
    auditor.checks.append("tables")
    with ExitStack() as cursors:
        copies = Copies(store, cursors)
        if auditor.read(store.entries(), [copies.step, *watchers]):
            copies.finish(auditor.replay.register, name)
    auditor.findings += copies.findings
    return auditor.result()
