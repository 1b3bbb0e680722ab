"""Entries are numbered, chained and signed, and receipts tie them to the world outside."""

from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor

import pytest
from joblib.externals import loky

from randomizer import IntegrityError
from randomizer.audit import signatures
from tests.audit.forging import STRANGER, Forgery, audit_lines, digest_of, faults
from tests.making import enrol


@pytest.fixture
def trial(create):
    """Five entries: the creation, and two patients with their responses."""
    return enrol(create(), 2)


def test_a_ledger_with_a_gap_in_its_numbers_fails(trial):
    forgery = Forgery(trial)
    forgery.last["number"] = 6
    assert faults(forgery.audit()) == [(5, "chain")]


def test_an_entry_of_another_trial_fails_though_the_key_is_the_same(trial):
    forgery = Forgery(trial)
    forgery.last["trial"] = "f" * 32
    assert faults(forgery.audit()) == [(5, "chain")]


@pytest.mark.parametrize("entry", [1, 3])
def test_a_signed_entry_from_another_copy_of_the_ledger_breaks_the_chain(trial, entry):
    forgery = Forgery(trial)
    lines = forgery.lines()
    forgery.entries[entry - 1]["actor"] = "someone else"
    lines[entry - 1] = forgery.lines()[entry - 1]
    assert faults(audit_lines(lines)) == [(entry + 1, "chain")]


def test_the_first_entry_follows_from_nothing(create):
    forgery = Forgery(create())
    entry = forgery.last | {"previous": "1" * 64}
    digest, key = digest_of(entry), forgery.keys[entry["body"]["public_key"]]
    line = {"entry": entry, "hash": digest, "signature": key.sign(digest)}
    assert faults(audit_lines([line])) == [(1, "chain")]


def test_a_ledger_begins_with_the_trials_creation(trial):
    forgery = Forgery(trial)
    forgery.entries = [forgery.entries[1] | {"number": 1}]
    assert faults(forgery.audit()) == [(1, "order")]


@pytest.mark.parametrize("change", [{"format": 2}, {"kind": "rerandomized"}])
def test_an_entry_of_an_unknown_format_or_kind_fails(trial, change):
    forgery = Forgery(trial)
    forgery.last.update(change)
    assert faults(forgery.audit()) == [(5, "order")]


@pytest.mark.parametrize("entry", range(1, 6))
def test_every_entrys_signature_is_checked(trial, entry):
    lines = Forgery(trial).lines()
    lines[entry - 1]["signature"] = STRANGER.sign(lines[entry - 1]["hash"])
    assert faults(audit_lines(lines)) == [(entry, "signatures")]


def test_a_failed_audit_vouches_only_for_what_came_before_the_fault(trial):
    forgery = Forgery(trial)
    forgery.entries[3]["body"]["number"] = 7
    audit = forgery.audit()
    assert (audit.entries, audit.patients) == (5, 1)
    assert audit.receipt == trial.history("P1")[0].responses[0].receipt
    with pytest.raises(IntegrityError, match="at entry 4"):
        audit.require_ok()


def test_an_audit_is_anchored_only_if_every_receipt_matches(trial):
    first, last = trial.history("P1")[0].receipt, trial.receipt
    assert not trial.audit().anchored
    assert trial.audit([first, last]).anchored
    assert "receipts" in trial.audit(last).checks
    one_digit_out = last[:-1] + ("1" if last.endswith("0") else "0")
    for wrong, entry in [(one_digit_out, 5), (f"6-{last[2:]}", 6)]:
        audit = trial.audit([first, wrong, last])
        assert faults(audit) == [(entry, "receipts")]
        assert not audit.anchored


def test_an_audit_says_which_entries_no_receipt_covers(trial):
    first, second = (allocation.receipt for allocation in trial.history())
    assert trial.audit([second, first]).notes == ("No receipt covers the entries after entry 4.",)
    assert trial.audit([first, trial.receipt]).notes == ()
    [note] = trial.audit().notes
    assert "not anchored" in note


def test_the_first_finding_names_the_first_entry_at_fault(trial):
    forgery = Forgery(trial)
    forgery.last["number"] = 6
    assert faults(forgery.audit(f"2-{'0' * 32}")) == [(2, "receipts"), (5, "chain")]


def test_draws_are_said_to_be_checked_only_if_the_secret_was_at_hand(trial, create):
    forgery = Forgery(trial)
    assert "draws" in forgery.audit(key_file=trial.key_file).checks
    assert "draws" not in forgery.audit().checks
    assert forgery.audit().notes[0].startswith("2 draws were not checked")
    assert "draws" not in Forgery(create()).audit().checks


@pytest.mark.parametrize(
    ("error", "dies_later"),
    [(OSError, False), (AssertionError, False), (BrokenExecutor, False), (BrokenExecutor, True)],
)
def test_signatures_are_still_checked_when_the_other_process_fails(
    trial, monkeypatch, error, dies_later
):
    class FailingExecutor(ThreadPoolExecutor):
        def submit(self, *work):
            if not dies_later:
                raise error
            future = Future()
            future.set_exception(error())
            return future

    monkeypatch.setattr(loky, "ProcessPoolExecutor", FailingExecutor)
    monkeypatch.setattr(signatures, "_BLOCK", 1)
    monkeypatch.setattr(signatures, "_HERE", 1)
    lines = Forgery(trial).lines()
    lines[-1]["signature"] = STRANGER.sign(lines[-1]["hash"])
    assert faults(audit_lines(lines)) == [(5, "signatures")]
