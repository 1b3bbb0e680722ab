"""Replay a ledger and say what does not hold."""

from randomizer.audit.findings import Audit, Finding
from randomizer.audit.sources import audit_store, audit_trial

__all__ = ["Audit", "Finding", "audit_store", "audit_trial"]
