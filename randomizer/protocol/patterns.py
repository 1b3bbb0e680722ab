"""Matching a patient's ID against the protocol's pattern, in a bounded time.

`re` can backtrack for years on a pattern such as (a+)+b, and cannot be stopped. Engines that can be
stopped differ from it, as on whether [A-Z] takes İ, and would fail the audit of an old ledger. So a
match that could be slow is still made by `re`, in a process of its own.
"""

import atexit
import json
import os
import re
import subprocess
import sys
import threading
from functools import cache, lru_cache
from subprocess import DEVNULL, PIPE

from randomizer.errors import RefusedError
from randomizer.inputs.text import quote

SECONDS = 1.0
_FEW_PATHS = 100_000
# It keeps its own time, so that it ends even if the process that asked is killed.
_MATCHER = """
import faulthandler, json, re, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
for line in sys.stdin:
    pattern, patient, seconds = json.loads(line)
    faulthandler.dump_traceback_later(seconds, exit=True)
    found = re.fullmatch(pattern, patient, re.IGNORECASE)
    faulthandler.cancel_dump_traceback_later()
    print(json.dumps(bool(found)), flush=True)
"""


class SlowPatternError(RefusedError):
    """It could not be told in time whether an ID matches."""


def check_id(patient: str, pattern: str) -> None:
    if _is_surely_quick(pattern, len(patient)):
        matches = bool(re.fullmatch(pattern, patient, re.IGNORECASE))
    else:
        matches = _matcher(os.getpid()).matches(pattern, patient)
    if not matches:
        raise RefusedError(
            f"The patient ID {quote(patient)} does not match the protocol's pattern "
            f"{pattern}. Check the ID."
        )


@lru_cache(maxsize=64)
def _is_surely_quick(pattern: str, length: int) -> bool:
    """Whether there are few ways to try. Counting escaped signs too only errs towards no."""
    if re.search(r"\)[*+{]|\(\?[a-z]*x", pattern):  # A repeated group, or spaces that may hide one.
        return False
    open_ended = len(re.findall(r"[*+]|,\d*\}", pattern))
    either_or = len(re.findall(r"[?|]", pattern))
    return bool((length + 1) ** open_ended * 2**either_or <= _FEW_PATHS)


class _Matcher:
    """The other process. It is kept for the next ID, since an import may bring thousands."""

    def __init__(self) -> None:
        self._turn = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        atexit.register(self._stop)

    def matches(self, pattern: str, patient: str) -> bool:
        with self._turn:
            try:
                return self._ask(json.dumps([pattern, patient, SECONDS]))
            except (OSError, ValueError):
                self._stop()
                raise SlowPatternError(
                    f"The patient ID {quote(patient)} could not be checked in time against the "
                    f"protocol's pattern {pattern}, so it is refused. Check the ID."
                ) from None
            except BaseException:
                self._stop()  # Or its answer would be taken for that of the next ID.
                raise

    def _ask(self, question: str) -> bool:
        if self._process is None or self._process.poll() is not None:
            self._stop()
            command = [sys.executable, "-I", "-S", "-c", _MATCHER]
            self._process = subprocess.Popen(command, 0, stdin=PIPE, stdout=PIPE, stderr=DEVNULL)
        assert self._process.stdin
        assert self._process.stdout
        self._process.stdin.write(f"{question}\n".encode())
        return json.loads(self._process.stdout.readline()) is True

    def _stop(self) -> None:
        if process := self._process:
            self._process = None
            with process:
                process.kill()


@cache
def _matcher(process: int) -> _Matcher:
    """A forked process gets one of its own."""
    return _Matcher()
