"""Entries, keys and tables. docs/ledger.md specifies the format."""
