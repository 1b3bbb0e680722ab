"""A verifier written from docs/ledger.md. It imports nothing from the package."""

import hashlib
import hmac
import json

import rfc8785
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey


def check_signature(key, digest, signature):
    key = Ed25519PublicKey.from_public_bytes(bytes.fromhex(key))
    key.verify(bytes.fromhex(signature), bytes.fromhex(digest))


def verify(lines, secrets):
    """Returns the last receipt, or raises."""
    draw_keys = [hmac.digest(secret, b"randomizer draw key", "sha256") for secret in secrets]
    by_commitment = {hashlib.sha256(key).hexdigest(): key for key in draw_keys}
    previous, salt, patients, key = "0" * 64, "", 0, None
    for number, line in enumerate(map(json.loads, lines), 1):
        entry, body, kind = line["entry"], line["entry"]["body"], line["entry"]["kind"]
        assert (entry["format"], entry["number"], entry["previous"]) == (1, number, previous)
        assert hashlib.sha256(rfc8785.dumps(entry)).hexdigest() == line["hash"]
        if kind == "key_replaced":
            text = f"key change:{previous}:{body['public_key']}:{body['draw_commitment']}"
            check_signature(key, hashlib.sha256(text.encode()).hexdigest(), body["endorsement"])
        if number == 1:
            arms = body["protocol"]["arms"]
        if number == 1 or kind == "key_replaced":
            key, draw_key = body["public_key"], by_commitment[body["draw_commitment"]]
        check_signature(key, line["hash"], line["signature"])
        if kind == "restored":
            salt = body["salt"]
        if kind in ("assigned", "entered"):
            patients += 1
            assert body["number"] == patients
        if kind == "assigned":
            message = f"{entry['trial']}:{patients}:{salt}".encode()
            assert hmac.digest(draw_key, message, "sha256").hex() == body["draw"]
            weights, arm = body["weights"], arms.index(body["arm"])
            ticket = int(body["draw"], 16) * sum(weights) // 2**256
            assert sum(weights[:arm]) <= ticket < sum(weights[: arm + 1])
        previous = line["hash"]
    return f"{number}-{previous[:32]}"
