"""Accounts: sites, end dates, resets, a second factor and the access log."""

import re
import time

import pyotp
import pytest

from randomizer import Trial
from randomizer.web import access_log
from tests.making import protocol, sql
from tests.web.ward import PASSWORD, Ward

OTHER = "another long password"


def grant(ward, **fields):
    return ward.browser("administrator").send_form(f"{ward.pages}/accounts/grant", **fields)


def change(ward, name, step, **fields):
    path = f"{ward.pages}/accounts/change"
    return ward.browser("administrator").send_form(path, name=name, step=step, **fields)


def patients(ward, name):
    return [one["patient"] for one in ward.api(name).get("/patients").json()]


def test_a_second_site_is_added_and_an_assessor_gets_none_by_default(ward):
    assert "at Leeds, Lyon" in grant(ward, name="site-staff", role="site-staff", site="Lyon").text
    assert patients(ward, "site-staff") == ["L1", "Y1"]
    grant(ward, name="site-staff", role="site-staff", site="Lyon", exact="yes")
    assert patients(ward, "site-staff") == ["Y1"]
    assert "need a site" in grant(ward, name="new", role="assessor", password=PASSWORD).text
    assert sql(ward.db, "SELECT * FROM accounts WHERE name = 'new'") == []


def test_a_role_ends_after_its_last_day(ward):
    for ends, status in (("2999-01-01", 200), ("2020-01-01", 404)):
        grant(ward, name="monitor", role="monitor", ends=ends)
        assert ward.api("monitor").get("/patients").status_code == status


@pytest.mark.parametrize("role", ["assessor", "manager", "monitor"])
@pytest.mark.parametrize("double_blind", [False, True])
def test_site_staff_who_have_seen_an_arm_cannot_take_a_blinded_role(role, double_blind):
    ward = Ward("trial.db", double_blind=double_blind)
    if double_blind:
        ward.add("never", "site-staff", "Leeds")
        assert grant(ward, name="never", role=role, site="*").status_code == 200
        ward.trial.acting_as("site-staff").unblind("L1", "Bleed")
    assert "cannot be blinded" in grant(ward, name="site-staff", role=role, site="*").text


def test_a_reset_with_no_mail_shows_on_all_that_the_account_does(ward):
    change(ward, "board", "reset", password=OTHER)
    board = ward.browser("board", OTHER)
    board.send_form("/account/password", password=OTHER, new=PASSWORD, again=PASSWORD)
    board.send_form(f"{ward.pages}/reports/closed", format="json")
    marked = "board (password reset by administrator)"
    assert [one.actor for one in ward.trial.open_report().changes] == [marked]
    assert sql(ward.db, "SELECT DISTINCT actor FROM access_log WHERE actor LIKE 'board%'") == [
        (marked,)
    ]
    ward.add("board", "board")
    assert "could know" not in ward.browser("board").get(ward.pages).text


def test_either_administrator_resets_a_nurse_of_two_trials(ward):
    Trial.create(protocol(top={"name": "other"}), ward.db)
    ward.add("site-staff", "site-staff", trial="other")
    assert change(ward, "site-staff", "reset", password=OTHER).status_code == 200
    assert ward.browser("site-staff", OTHER).last.status_code == 303


def test_a_trial_can_require_a_second_factor_whose_codes_work_once(ward):
    ward.browser("administrator").send_form(f"{ward.pages}/accounts/second-factor", needed="yes")
    staff = ward.browser("site-staff")
    assert "needs a second factor" in staff.get(f"{ward.pages}/patients").text
    assert staff.send_form("/account/tokens", label="x", password=PASSWORD).status_code == 403
    assert staff.get(f"{ward.pages}/emergency").status_code == 200
    secret = re.search('"secret" value="(.*?)"', staff.get("/account/second-factor").text)[1]
    app, form = pyotp.TOTP(secret), {"secret": secret, "password": PASSWORD}
    assert staff.send_form("/account/second-factor", **form, code="x").status_code == 409
    shown = staff.send_form("/account/second-factor", **form, code=(first := app.now()))
    spare = re.findall("<code>(.*?)</code>", shown.text)
    assert (len(spare), staff.get(f"{ward.pages}/patients").status_code) == (8, 200)
    later = app.at(time.time() + 30)
    tries = [("", 403), (first, 403), (later, 303), (later, 403), (spare[0], 303), (spare[0], 403)]
    for code, status in tries:
        assert ward.browser("site-staff", code=code).last.status_code == status, code
    sql(ward.db, "DELETE FROM office")  # The administrator has no second factor either.
    assert change(ward, "site-staff", "reset", password=OTHER).status_code == 200
    assert ward.browser("site-staff", OTHER).last.status_code == 403
    change(ward, "site-staff", "second-factor")
    assert ward.browser("site-staff", OTHER).last.status_code == 303


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE access_log SET actor = 'someone' WHERE id = 3",
        "DELETE FROM access_log WHERE id = 3",
        "UPDATE access_log SET signature = NULL WHERE what = 'Logged in'",
        "UPDATE access_log SET hash = NULL WHERE id = 5",
        "UPDATE access_log SET public_key = hash WHERE id = 1",
        "DELETE FROM access_log WHERE what = 'Logged in'",
    ],
)
def test_a_change_to_the_access_log_is_found(ward, statement):
    def check(receipt=""):
        with ward.trial.engine.database.reading() as connection:
            return access_log.check(connection, receipt)

    ward.browser("board")
    before = check()
    assert (before.fault, before.unsigned, check(before.receipt).fault) == (None, 0, None)
    sql(ward.db, statement)
    assert check(before.receipt).fault
