"""The words that reach a command, and the text that leaves it, on any system."""

import codecs
import io
import os
import sys
from collections.abc import Sequence

_PLAIN = {
    **dict.fromkeys("−–—─━", "-"),
    **{"τ": "tau", "α": "alpha", "γ": "gamma", "×": "x", "·": "*", "±": "+/-", "…": "..."},
    **{"≤": "<=", "≥": ">=", "→": "->", "½": "1/2"},
}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Our own signs get a plain form. Other letters get their number, so no two names merge."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    letter = error.object[error.start]
    return _PLAIN.get(letter) or ascii(letter)[1:-1], error.start + 1


def prepare_output() -> None:
    """Files and pipes get UTF-8, where Windows would use a code page that lacks a minus sign."""
    codecs.register_error("randomizer", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            chosen = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=None if chosen else "utf-8", errors="randomizer")


def with_home_folder(words: Sequence[str]) -> list[str]:
    """Windows' shells leave ~ to the program. Nothing else in a word is expanded."""
    return [os.path.expanduser(word) if word[:2] in ("~/", "~\\") else word for word in words]
