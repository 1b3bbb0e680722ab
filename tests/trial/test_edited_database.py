"""Nothing is drawn, shown or signed on the strength of rows that the key did not sign."""

import dataclasses

import pytest

from randomizer import IntegrityError, Trial
from randomizer.ledger.entries import Entry, sha256
from tests.making import sql, unguard

DB = "trial.db"
SITES = {"factors": {"site": ["Leeds", "Lyon"]}}
LEEDS, LYON = {"site": "Leeds"}, {"site": "Lyon"}


@pytest.fixture
def trial(create):
    """Entry 2 is P1 at Leeds, and holds that urn. Entry 3, the last, is P2 at Lyon."""
    trial = create("wei", 2, SITES, stratify_by=["site"])
    trial.assign("P1", LEEDS)
    trial.assign("P2", LYON)
    unguard(DB)
    return trial


def edit(number, column, old, new, rehash=False):
    """Change an entry's text, and perhaps its hash to match. The signature is left."""
    where = f"WHERE number = {number}"
    sql(DB, f"UPDATE ledger SET {column} = replace({column}, '{old}', '{new}') {where}")
    if rehash:
        columns = ", ".join(field.name for field in dataclasses.fields(Entry))
        [row] = sql(DB, f"SELECT {columns} FROM ledger {where}")
        sql(DB, f"UPDATE ledger SET hash = '{sha256(Entry(*row).text())}' {where}")


def assert_refused(trial, step):
    """Both in the process that wrote the last entry, and in a new one."""
    before = sql(DB, "SELECT * FROM ledger")
    for opened in (trial, Trial.open(DB, trial.name)):
        with pytest.raises(IntegrityError, match="altered"):
            step(opened)
    assert sql(DB, "SELECT * FROM ledger") == before


@pytest.mark.parametrize("rehash", [False, True])
@pytest.mark.parametrize(("entry", "site"), [(2, LEEDS), (3, LYON)])
def test_no_draw_is_made_from_an_urn_edited_in_the_ledger_and_its_table_alike(
    trial, entry, site, rehash
):
    edit(entry, "effect", '"balls":[1,1]', '"balls":[9,1]', rehash)
    sql(DB, f"UPDATE urns SET balls = '[9.0,1.0]' WHERE entry = {entry}")
    assert_refused(trial, lambda opened: opened.assign("P3", site))


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM ledger WHERE number = 2",
        "DELETE FROM urns WHERE entry = 2",
        "UPDATE ledger SET actor = CAST(actor AS BLOB) WHERE number = 2",
        "UPDATE ledger SET signature = upper(signature) WHERE number = 2",
        "UPDATE ledger SET signature = 'none' WHERE number = 3",
        "UPDATE ledger SET signature = CAST(signature AS BLOB) WHERE number = 3",
        """UPDATE trials SET standing = replace(standing, '"urns":[2,', '"urns":[1,')""",
        """UPDATE trials SET standing = replace(standing, '"patients":2', '"patients":7')""",
        "UPDATE trials SET protocol = replace(protocol, '100000', '200000')",
    ],
)
def test_no_draw_is_made_when_what_vouches_for_the_urn_is_edited_or_gone(trial, statement):
    sql(DB, statement)
    assert_refused(trial, lambda opened: opened.assign("P3", LEEDS))


def test_no_draw_is_made_when_the_whole_ledger_is_gone(trial):
    sql(DB, "DELETE FROM ledger")
    with pytest.raises(IntegrityError, match="empty or gone"):
        trial.assign("P3", LEEDS)


@pytest.mark.parametrize("rehash", [False, True])
def test_a_repeated_request_does_not_return_an_edited_arm(trial, rehash):
    arm = trial.history("P1")[0].arm
    edit(2, "body", f'"arm":"{arm}"', f'"arm":"{"B" if arm == "A" else "A"}"', rehash)
    assert_refused(trial, lambda opened: opened.assign("P1", LEEDS))
    assert_refused(trial, Trial.history)


def test_a_new_patient_is_not_given_the_allocation_of_another(trial):
    trial.flag("P1", "error", "Ineligible")
    sql(DB, "UPDATE ledger SET patient_key = 'p3' WHERE number = 2")
    assert_refused(trial, lambda opened: opened.assign("P3", LEEDS))
    sql(DB, "UPDATE ledger SET patient_key = 'p2' WHERE number = 2")
    assert_refused(trial, lambda opened: opened.assign("P2", LYON))


def test_a_response_is_not_shown_without_its_allocation(trial):
    trial.respond("P1", "success")
    sql(DB, "UPDATE ledger SET patient_key = NULL WHERE number = 2")
    with pytest.raises(IntegrityError, match="no known patient"):
        trial.assign("P1", LEEDS)


@pytest.fixture
def blind(create):
    """Entry 2 adds one kit of each arm."""
    trial = create("complete", 2, {"double_blind": True})
    trial.add_kits([("KA", "A", None), ("KB", "B", None)])
    trial.pause()
    trial.resume()
    unguard(DB)
    return trial


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE kits SET entry = 1",
        "UPDATE kits SET entry = 99",
        "UPDATE kits SET code_key = code_key || 'x'",
    ],
)
def test_a_kit_that_its_entry_does_not_vouch_for_is_not_given_out(blind, statement):
    sql(DB, statement)
    assert_refused(blind, lambda opened: opened.assign("P1"))


def test_kits_whose_arms_are_swapped_in_the_ledger_and_its_table_alike_are_not_given_out(blind):
    edit(2, "body", '"A",""],["KB","B"', '"B",""],["KB","A"', rehash=True)
    sql(DB, "UPDATE kits SET arm = CASE arm WHEN 'A' THEN 'B' ELSE 'A' END")
    assert_refused(blind, lambda opened: opened.assign("P1"))


def test_no_draw_is_made_after_an_edited_last_entry_whichever_urn_it_holds(trial):
    edit(3, "actor", "tester", "someone else")
    assert_refused(trial, lambda opened: opened.assign("P3", LEEDS))
