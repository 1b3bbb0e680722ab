"""Every path that a user gives is read or written through here."""

from randomizer.files.databases import PathLike, is_database
from randomizer.files.reading import first_bytes, open_to_read, read_bytes, unicode_encoding
from randomizer.files.writing import (
    KEY_FILE_MARK,
    KEY_LINE,
    check_writable,
    make_folder,
    replacing,
    sync_folder,
    write_file,
)

__all__ = [
    "KEY_FILE_MARK",
    "KEY_LINE",
    "PathLike",
    "check_writable",
    "first_bytes",
    "is_database",
    "make_folder",
    "open_to_read",
    "read_bytes",
    "replacing",
    "sync_folder",
    "unicode_encoding",
    "write_file",
]
