"""Reading users' files within limits, and writing results without destroying anything."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from randomizer.errors import StorageError

PathLike = str | os.PathLike[str]

KEY_FILE_MARK = b"# randomizer key file"
SQLITE_MARK = b"SQLite format 3\x00"

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike, what: str, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes. `what` names it in errors."""
    try:
        with open(path, "rb") as file:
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


def first_bytes(path: Path) -> bytes:
    """Enough of a file to tell its kind; nothing if it is not a readable file."""
    try:
        if path.is_file():
            with path.open("rb") as file:
                return file.read(64)
    except OSError:
        pass
    return b""


def sync_folder(folder: Path) -> None:
    """Make a new file's name durable. Windows cannot open a folder, and has no need to."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def check_writable(path: PathLike) -> Path:
    """Refuse a name that is a database's, a key file's or a folder's, or is in no folder."""
    target = Path(path)
    if not os.path.isdir(target.parent):
        raise StorageError(f"Cannot write {target}: there is no folder {target.parent}.")
    if first_bytes(target).startswith((SQLITE_MARK, KEY_FILE_MARK)):
        raise StorageError(f"{target} is a database or a key file. Choose another name.")
    if os.path.exists(target) and not target.is_file():
        raise StorageError(f"{target} is not a regular file. Give the name of a file.")
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Write a file whole or not at all, and never over a database or a key file."""
    target = check_writable(path)
    draft = target.with_name(f".{os.urandom(8).hex()}.part")
    try:
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(f"Cannot write {target}: {error.strerror}.") from None


def write_file(path: PathLike, content: str | bytes) -> Path:
    with replacing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)
    return Path(path)
