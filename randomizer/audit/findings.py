"""What an audit returns."""

from dataclasses import dataclass

from randomizer.errors import IntegrityError


@dataclass(frozen=True)
class Finding:
    entry: int | None
    """The entry at fault, where there is one."""
    check: str
    message: str


@dataclass(frozen=True)
class Audit:
    ok: bool
    entries: int
    patients: int
    findings: tuple[Finding, ...]
    """In the ledger's order, so the first names the first entry at fault."""
    checks: tuple[str, ...]
    """What was checked: chain, signatures, urns, probabilities, arms, tables, draws, receipts."""
    anchored: bool
    """Whether a receipt held outside the database was matched."""
    notes: tuple[str, ...]
    receipt: str | None
    """Of the last entry that passed."""

    def require_ok(self) -> None:
        if not self.ok:
            first = self.findings[0]
            where = f" at entry {first.entry}" if first.entry else ""
            raise IntegrityError(f"The ledger fails its audit{where}. {first.message}")


class Fault(Exception):
    """An entry does not hold, and so nothing after it can be relied on."""

    def __init__(self, check: str, message: str) -> None:
        super().__init__(message)
        self.check = check


MISFITS = (KeyError, IndexError, ValueError, TypeError, ArithmeticError)
"""What the content of a signed entry can raise, when it does not fit the protocol."""


def misfit() -> Fault:
    return Fault("order", "Its content does not fit the protocol.")
