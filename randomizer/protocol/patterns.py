"""Matching a patient's ID against the protocol's pattern, in a bounded time.

`re` can backtrack for years on a pattern such as (a+)+b, and cannot be stopped. Engines that can be
stopped differ from it, as on whether [A-Z] takes İ, and would fail the audit of an old ledger. So a
match that could be slow is still made by `re`, in a process of its own.
"""

import json
import re
import subprocess
import sys
from functools import lru_cache

from randomizer.errors import RefusedError
from randomizer.protocol.text import quote

SECONDS = 1.0
_FEW_PATHS = 100_000
_MATCH = """
import faulthandler, json, re, sys
pattern, patient, seconds = json.load(sys.stdin)
faulthandler.dump_traceback_later(seconds, exit=True)
print(json.dumps(bool(re.fullmatch(pattern, patient, re.IGNORECASE))))
"""


class SlowPatternError(RefusedError):
    """It could not be told in time whether an ID matches."""


def check_id(patient: str, pattern: str) -> None:
    if _is_surely_quick(pattern, len(patient)):
        matches = bool(re.fullmatch(pattern, patient, re.IGNORECASE))
    else:
        matches = _matches_in_time(pattern, patient)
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


@lru_cache(maxsize=64)
def _matches_in_time(pattern: str, patient: str) -> bool:
    """The other process keeps its own time, so that it ends even if this one is killed."""
    try:
        done = subprocess.run(
            [sys.executable, "-I", "-S", "-c", _MATCH],
            input=json.dumps([pattern, patient, SECONDS]).encode(),
            capture_output=True,
            timeout=10 * SECONDS,
            check=True,
        )
        return json.loads(done.stdout) is True
    except (OSError, ValueError, subprocess.SubprocessError):
        raise SlowPatternError(
            f"The patient ID {quote(patient)} could not be checked in time against the protocol's "
            f"pattern {pattern}, so it is refused. Check the ID."
        ) from None
