"""Ledgers as a dishonest holder of the key could write them, following docs/ledger.md."""

import hashlib
import hmac
import json
from pathlib import Path

import rfc8785
from nacl.signing import SigningKey

from randomizer import audit_file


class Key:
    """What one secret gives."""

    def __init__(self, secret):
        self._signing = SigningKey(hmac.digest(secret, b"randomizer signing key", "sha256"))
        self.public_key = bytes(self._signing.verify_key).hex()
        draw_key = hmac.digest(secret, b"randomizer draw key", "sha256")
        self.draw_commitment = hashlib.sha256(draw_key).hexdigest()

    def sign(self, digest):
        return self._signing.sign(bytes.fromhex(digest)).signature.hex()


STRANGER = Key(b"a secret that the trial never had")


def digest_of(value):
    return hashlib.sha256(rfc8785.dumps(value)).hexdigest()


def keys_of(trial):
    """Oldest first."""
    lines = trial.key_file.read_text().splitlines()[1:]
    return [Key(bytes.fromhex(line.split()[1])) for line in lines]


class Forgery:
    """A copy of a trial's ledger. Edit `entries`; they are then chained and signed anew."""

    def __init__(self, trial):
        lines = trial.export("honest.jsonl").read_text("utf-8").splitlines()
        self.entries = [json.loads(line)["entry"] for line in lines]
        self.keys = {key.public_key: key for key in [*keys_of(trial), STRANGER]}

    @property
    def last(self):
        return self.entries[-1]

    def append(self, kind, **body):
        """Add an entry that claims to leave the standing and the urns as they were."""
        effect = {"standing": self.last["effect"]["standing"]}
        number = self.last["number"] + 1
        self.entries.append(
            self.last | {"number": number, "kind": kind, "body": body, "effect": effect}
        )

    def lines(self):
        previous, key, lines = "0" * 64, STRANGER, []
        for entry in self.entries:
            if "public_key" in entry["body"]:
                key = self.keys[entry["body"]["public_key"]]
            chained = entry | {"previous": previous}
            previous = digest_of(chained)
            lines.append({"entry": chained, "hash": previous, "signature": key.sign(previous)})
        return lines

    def audit(self, receipts=(), key_file=None):
        return audit_lines(self.lines(), receipts, key_file)


def audit_lines(lines, receipts=(), key_file=None):
    path = Path("forged.jsonl")
    path.write_text("".join(f"{json.dumps(line)}\n" for line in lines))
    return audit_file(path, receipts, key_file=key_file)


def faults(audit):
    """Each finding's entry and check."""
    assert audit.ok == (not audit.findings)
    return [(finding.entry, finding.check) for finding in audit.findings]
