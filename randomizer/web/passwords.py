"""Argon2 password hashes."""

import threading
import unicodedata
from functools import cache

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError

from randomizer.errors import RefusedError

SHORTEST, LONGEST = 12, 256
HASHER = PasswordHasher()
# Each hash takes 64 MiB, so a flood of logins must queue.
_AT_ONCE = threading.Semaphore(2)


def _encoded(password: str) -> bytes:
    return unicodedata.normalize("NFKC", password).encode(errors="surrogatepass")


def hashed(password: str) -> str:
    if not SHORTEST <= len(password) <= LONGEST:
        raise RefusedError(f"A password must have from {SHORTEST} to {LONGEST} characters.")
    with _AT_ONCE:
        return HASHER.hash(_encoded(password))


@cache
def _decoy() -> str:
    return HASHER.hash("no account has this")


def matches(stored: str | None, password: str) -> bool:
    """It takes as long when there is no account, so that timing does not tell which exist."""
    try:
        with _AT_ONCE:
            return HASHER.verify(stored or _decoy(), _encoded(password)) and stored is not None
    except (VerificationError, InvalidHashError):
        return False
