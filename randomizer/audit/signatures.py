"""Checking signatures ahead of the replay. In a long ledger other processes do it."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import ExitStack, suppress
from itertools import islice

from randomizer.errors import IntegrityError
from randomizer.ledger.entries import Entry
from randomizer.ledger.keys import signers

_BLOCK = 500
_AHEAD = 8

Block = list[Entry | None]
Claims = list[tuple[str, str, str]]


def with_signers(entries: Iterable[Entry | None]) -> Iterator[tuple[Entry | None, str | None]]:
    """Each entry with the public key that it proved to be signed by, if the one expected."""
    blocks = _blocks(iter(entries))
    first = list(islice(blocks, _AHEAD))
    if len(first) < _AHEAD:
        for block, claims in first:
            yield from zip(block, signers(claims), strict=True)
        return
    from joblib import cpu_count
    from joblib.externals.loky import ProcessPoolExecutor

    with ExitStack() as stack:
        workers = ProcessPoolExecutor(max(1, min(cpu_count() - 1, 3)))
        stack.callback(workers.shutdown, kill_workers=True)
        waiting: deque[tuple[Block, Claims, Future[list[str | None]] | None]] = deque()
        while True:
            for block, claims in first or islice(blocks, 1):
                future = None
                with suppress(BrokenExecutor, OSError, AssertionError):
                    future = workers.submit(signers, claims)
                waiting.append((block, claims, future))
            if not waiting:
                return
            first, (block, claims, future) = [], waiting.popleft()
            sound = future is not None and future.exception() is None
            yield from zip(
                block, future.result() if future and sound else signers(claims), strict=True
            )


def _blocks(entries: Iterator[Entry | None]) -> Iterator[tuple[Block, Claims]]:
    key = ""
    while block := list(islice(entries, _BLOCK)):
        claims = []
        for entry in block:
            if entry and entry.kind in ("created", "key_replaced"):
                with suppress(IntegrityError):
                    key = getattr(entry.event, "public_key", key)
            claims.append((key, entry.hash, entry.signature) if entry else ("", "", ""))
        yield block, claims
