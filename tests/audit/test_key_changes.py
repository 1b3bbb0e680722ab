"""Only the holder of a trial's key can hand the trial over to another key."""

import hashlib

import pytest

from tests.audit.forging import STRANGER, Forgery, audit_lines, digest_of, faults, keys_of
from tests.making import enrol


@pytest.fixture
def trial(create):
    """Entries 2 and 3 are a patient's."""
    return enrol(create(), 1)


def handed_to_a_stranger(trial, endorser, **endorsed_instead):
    """The ledger with a fourth entry, a change of key that is sound but for its endorsement."""
    forgery, [old] = Forgery(trial), keys_of(trial)
    new = {"public_key": STRANGER.public_key, "draw_commitment": STRANGER.draw_commitment}
    body = dict(new)
    if endorser:
        endorsed = {"previous": forgery.lines()[-1]["hash"], **new, **endorsed_instead}
        text = "key change:{previous}:{public_key}:{draw_commitment}".format(**endorsed)
        body["endorsement"] = endorser.sign(hashlib.sha256(text.encode()).hexdigest())
    forgery.append("key_replaced", **body)
    created = forgery.entries[0]["body"]
    standing = {
        "protocol": digest_of({"factor_order": [], "protocol": created["protocol"]}),
        "urns": [3],
        "patients": 1,
        "earlier_keys": [[4, old.public_key]],
        **new,
    }
    forgery.last["effect"]["standing"] = digest_of(standing)
    return forgery


def test_a_change_of_key_that_the_old_key_endorsed_passes(trial):
    audit = handed_to_a_stranger(trial, keys_of(trial)[0]).audit()
    assert faults(audit) == []
    assert audit.notes[0].startswith("Entry 4: Key replaced")


def test_a_new_key_cannot_endorse_itself(trial):
    assert faults(handed_to_a_stranger(trial, STRANGER).audit()) == [(4, "signatures")]


@pytest.mark.parametrize("part", ["previous", "public_key", "draw_commitment"])
def test_an_endorsement_holds_only_for_its_own_keys_and_place_in_the_ledger(trial, part):
    forgery = handed_to_a_stranger(trial, keys_of(trial)[0], **{part: "ab" * 32})
    assert faults(forgery.audit()) == [(4, "signatures")]


@pytest.mark.parametrize("endorsement", ["", "yes", "00" * 64])
def test_an_endorsement_that_is_no_signature_fails(trial, endorsement):
    forgery = handed_to_a_stranger(trial, None)
    forgery.last["body"]["endorsement"] = endorsement
    assert faults(forgery.audit()) == [(4, "signatures")]


def test_a_change_with_no_endorsement_passes_only_with_its_own_receipt(trial):
    forgery = handed_to_a_stranger(trial, None)
    assert faults(forgery.audit(trial.receipt)) == [(4, "keys")]
    assert faults(forgery.audit(f"4-{'0' * 32}")) == [(4, "receipts")]
    assert faults(forgery.audit(f"4-{forgery.lines()[-1]['hash'][:32]}")) == []


@pytest.mark.parametrize("entry", [4, 5])
def test_a_replaced_key_signs_neither_the_change_nor_what_follows(trial, entry):
    trial.replace_key("Routine")
    trial.pause()
    lines, [old, _] = Forgery(trial).lines(), keys_of(trial)
    lines[entry - 1]["signature"] = old.sign(lines[entry - 1]["hash"])
    assert faults(audit_lines(lines)) == [(entry, "signatures")]


def test_patients_from_before_each_of_two_changes_of_key_can_still_respond(create):
    trial = create()
    for patient in ("P1", "P2"):
        trial.assign(patient)
        trial.replace_key("Routine")
    for patient in ("P1", "P2"):
        trial.respond(patient, "success")
    audit = trial.audit()
    assert faults(audit) == []
    assert "draws" in audit.checks


def test_draws_from_another_key_than_the_one_committed_to_fail(create):
    trial = create()
    trial.assign("P1")
    forgery = Forgery(trial)
    created = forgery.entries[0]["body"]
    created["draw_commitment"] = STRANGER.draw_commitment
    standing = {
        "protocol": digest_of({"factor_order": [], "protocol": created["protocol"]}),
        "public_key": created["public_key"],
        "draw_commitment": STRANGER.draw_commitment,
    }
    forgery.entries[0]["effect"]["standing"] = digest_of(standing | {"urns": [1]})
    forgery.entries[1]["effect"]["standing"] = digest_of(standing | {"urns": [2], "patients": 1})
    assert faults(forgery.audit()) == []
    assert faults(forgery.audit(key_file=trial.key_file)) == [(2, "draws")]
