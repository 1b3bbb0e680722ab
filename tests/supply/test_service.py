"""What the ward and the trial unit are shown of kits, and emergency unblinding."""

import pytest

from tests.supply.making import on_shelf
from tests.web.ward import ARMS, PASSWORD, Ward

FORM = {"patient": "L2", "factor-0": "f", "criterion-0": "yes", "criterion-1": "yes"}


@pytest.fixture
def ward():
    return Ward("trial.db", supply={}, emergency_contact="Extension <2222>")


def test_a_stock_out_shows_before_anything_is_typed_and_names_the_arm_only_to_the_unit(ward):
    ward.trial.supply.set_state(on_shelf(ward.trial, arm=ARMS[1]), "lost", "Why")
    staff = ward.browser("site-staff")
    assert "nobody can be randomized there" in staff.get(f"{ward.pages}/randomize").text
    review = staff.get(f"{ward.pages}/randomize/review", params=FORM)
    assert (review.status_code, ARMS[1] in review.text) == (409, False)
    for role, page in (("statistician", "urn"), ("supply", "kits")):
        assert (
            f"there is no kit of {ARMS[1]}" in ward.browser(role).get(f"{ward.pages}/{page}").text
        )


def test_a_replacement_is_shown_with_its_own_time_and_receipt(ward):
    [made] = ward.trial.history("L1")
    page = ward.browser("site-staff").send_form(
        f"{ward.pages}/replace-kit", patient="L1", kit=made.kit, reason="Lost"
    )
    assert f'<dt>Its receipt</dt><dd class="receipt">{ward.trial.receipt}</dd>' in page.text
    assert f"replaces {made.kit}; given" in page.text
    assert f'of the randomization</dt><dd class="receipt">{made.receipt}' in page.text


def test_a_locked_login_shows_the_contact_spares_unblinding_and_is_lifted_by_a_reset(ward):
    staff = ward.browser("site-staff")
    for _ in range(6):
        locked = ward.browser("site-staff", "wrong").last
    assert (locked.status_code, "Extension &lt;2222&gt;" in locked.text) == (429, True)
    done = staff.send_form(f"{ward.pages}/unblind", patient="L1", reason="R", password=PASSWORD)
    assert ward.trial.history("L1")[0].arm in done.text
    ward.browser("administrator").send_form(
        f"{ward.pages}/accounts/change", name="site-staff", step="reset", password=PASSWORD * 2
    )
    assert ward.browser("site-staff", PASSWORD * 2).last.status_code == 303


def test_the_unit_unblinds_for_a_caller_and_a_repeat_shows_nothing(ward):
    [made] = ward.trial.history("Y1")
    asked = {"find": made.kit, "reason": "Bleed", "password": PASSWORD, "asked_by": "Lyon's ward"}
    assert ward.api("site-staff").post("/unblindings", json=asked).status_code == 404
    replies = [
        ward.api("statistician").post("/unblindings", json=asked | {"after": after}).json()["arm"]
        for after in (0, 0, 1)
    ]
    assert replies == [made.arm, None, made.arm]
    assert [x.reason for x in ward.trial.history("Y1")[0].notes] == ["For Lyon's ward: Bleed"] * 2
