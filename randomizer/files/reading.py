"""Reading users' files, within limits."""

import codecs
import errno
import io
import os
from contextlib import suppress
from typing import BinaryIO

from randomizer.errors import StorageError
from randomizer.files.databases import PathLike, belongs_to_database, is_empty

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def open_to_read(path: PathLike) -> BinaryIO:
    """As `open`, but a database raises OSError."""
    if belongs_to_database(path):
        raise OSError(errno.EINVAL, "it is a database, or part of one")
    return io.BytesIO() if is_empty(path) else open(path, "rb")


def read_bytes(path: PathLike, what: str, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes. `what` names it in errors."""
    try:
        with open_to_read(path) as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise StorageError(f"Cannot read the {what} {path}: {error.strerror}.") from None
    if len(data) > limit:
        raise StorageError(
            f"The {what} {path} is larger than the limit of {limit // 2**20} MiB. "
            "Check that it is the right file."
        )
    return data


def unicode_encoding(data: bytes) -> str:
    """The encoding that a byte-order mark, or UTF-16's pattern of zeros, shows; else UTF-8."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:200:2], data[1:200:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return "utf-8"


def first_bytes(path: PathLike) -> bytes:
    """Enough of a file to tell its kind; nothing if it is not a readable file."""
    if os.path.isfile(path):
        with suppress(OSError), open_to_read(path) as file:
            return file.read(512)
    return b""
