"""What the engine would have refused fails the audit, however well it is signed."""

import pytest

from tests.audit.forging import Forgery, faults

LEEDS = {"site": "Leeds"}
TOP = {
    "factors": {"site": ["Leeds", "Lyon"]},
    "max_patients": 10,
    "patient_id_pattern": "P[0-9]+",
    "monitoring": {"spending": "pocock"},
}
THIRD = {"patient": "P3", "number": 3, "arm": "A", "factors": LEEDS}
FORBIDDEN = [
    ("entered", THIRD | {"patient": "p1"}, "assigned already"),
    ("entered", THIRD | {"patient": "X3"}, "pattern"),
    ("entered", THIRD | {"number": 2}, "out of sequence"),
    ("entered", THIRD | {"number": 4}, "out of sequence"),
    ("entered", THIRD | {"arm": "Z"}, "does not fit"),
    ("entered", THIRD | {"factors": {"site": "Rome"}}, "Unknown level"),
    ("entered", THIRD | {"factors": {"ward": "Leeds"}}, "Unknown factor"),
    ("entered", THIRD | {"kit": "K1"}, "Unknown kit"),
    ("entered", THIRD | {"number": "3"}, "not well formed"),
    ("entered", THIRD | {"chosen_by": "me"}, "not well formed"),
    ("responded", {"patient": "P9", "outcome": "success"}, "Unknown patient"),
    ("responded", {"patient": "P1", "outcome": "failure"}, "already has the response"),
    ("responded", {"patient": "P2", "outcome": "pending"}, "outcome"),
    ("corrected", {"patient": "P2", "outcome": "failure", "reason": "Slip"}, "no response"),
    ("corrected", {"patient": "P1", "outcome": "failure"}, "needs a reason"),
    ("flagged", {"patient": "P1", "flag": "error", "lifted": True}, "is not flagged"),
    ("flagged", {"patient": "P2", "flag": "error"}, "is already flagged"),
    ("flagged", {"patient": "P1", "flag": "awkward"}, "flag"),
    ("factor_corrected", {"patient": "P9", "factor": "site", "level": "Lyon"}, "Unknown patient"),
    ("factor_corrected", {"patient": "P1", "factor": "site", "level": "Rome"}, "Rome"),
    ("unblinded", {"patient": "P9"}, "Unknown patient"),
    ("kits_added", {"kits": [["K1", "A", "Leeds"]]}, "double_blind"),
    ("level_added", {"factor": "site", "level": "LYON"}, "already has the level"),
    ("size_raised", {"max_patients": 10}, "must be above 10"),
    ("size_raised", {"max_patients": 1_000_001}, "at most 1,000,000"),
    ("looked", {"responses": 2, "planned": 10}, "not that of the trial"),
    ("looked", {"responses": 1, "planned": 2}, "not that of the trial"),
    ("resumed", {}, "cannot be resumed"),
    ("locked", {}, "cannot be locked"),
]


def refusal_of_last(forgery):
    audit = forgery.audit()
    assert faults(audit) == [(len(forgery.entries), "order")]
    return audit.findings[0].message


@pytest.fixture
def trial(create):
    """P1 has responded. P2 is pending, and flagged."""
    trial = create("complete", top=TOP)
    trial.assign("P1", LEEDS)
    trial.respond("P1", "success")
    trial.assign("P2", LEEDS)
    trial.flag("P2", "error", "Ineligible")
    return trial


def test_an_entry_that_the_trial_could_not_have_taken_fails(trial):
    forgery = Forgery(trial)
    for kind, body, cause in FORBIDDEN:
        forgery.append(kind, **body)
        assert cause in refusal_of_last(forgery), (kind, body)
        forgery.entries.pop()


def test_a_trial_is_created_only_once(trial):
    forgery = Forgery(trial)
    forgery.append("created", **forgery.entries[0]["body"])
    assert "cannot stand here" in refusal_of_last(forgery)


def append_draw_of_first_arm(forgery, patient, number, **more):
    """Three arms are equally likely, and the lowest draw falls on A."""
    weights = [333_333_333_333] * 3
    body = {"arm": "A", "factors": LEEDS, "weights": weights, "draw": "0" * 64}
    forgery.append("assigned", patient=patient, number=number, **body, **more)


@pytest.mark.parametrize(("step", "cause"), [("pause", "is paused"), ("close", "is closed")])
def test_a_draw_made_while_enrolment_was_stopped_fails(trial, step, cause):
    getattr(trial, step)()
    forgery = Forgery(trial)
    append_draw_of_first_arm(forgery, "P3", 3)
    assert cause in refusal_of_last(forgery)


def test_a_draw_for_an_id_outside_the_protocols_pattern_fails(trial):
    forgery = Forgery(trial)
    append_draw_of_first_arm(forgery, "X3", 3)
    assert "pattern" in refusal_of_last(forgery)


@pytest.fixture
def blind(create):
    """Kits are named for their arm and site. P1 is on arm A, and has the kit A-used."""
    trial = create("complete", top=TOP | {"double_blind": True})
    kits = [(f"{arm}-{site}", arm, site) for arm in "AB" for site in ("Leeds", "Lyon")]
    trial.add_kits([*kits, ("A-used", "A", "Leeds")])
    trial.enter("P1", "A", "Envelope", LEEDS, kit="A-used")
    return Forgery(trial)


@pytest.mark.parametrize(
    ("kit", "cause"),
    [
        ({}, "needs a kit"),
        ({"kit": "B-Leeds"}, "not of that arm and site"),
        ({"kit": "A-Lyon"}, "not of that arm and site"),
        ({"kit": "a-USED"}, "used or removed already"),
    ],
)
def test_a_blinded_allocation_needs_an_unused_kit_of_its_arm_and_site(blind, kit, cause):
    append_draw_of_first_arm(blind, "P2", 2, **kit)
    assert cause in refusal_of_last(blind)


def test_a_replacement_kit_of_another_arm_fails(blind):
    blind.append("kit_replaced", patient="P1", kit="B-Leeds", reason="Dropped")
    assert "patient's arm" in refusal_of_last(blind)


@pytest.mark.parametrize(
    "kit", [["a-leeds", "B", "Leeds"], ["new", "Z", "Leeds"], ["new", "A", "Rome"]]
)
def test_a_kit_is_added_once_and_to_a_known_arm_and_site(blind, kit):
    blind.append("kits_added", kits=[kit])
    assert "there already, or does not fit" in refusal_of_last(blind)


@pytest.mark.parametrize("factors", [{}, {"sex": "F"}, {"sex": "f", "age": "old"}])
def test_an_allocation_has_just_the_protocols_factors(create, factors):
    trial = create(top={"factors": {"sex": ["f", "m"]}})
    trial.assign("P1", {"sex": "f"})
    forgery = Forgery(trial)
    forgery.last["body"]["factors"] = factors
    assert faults(forgery.audit()) == [(2, "order")]


def test_a_flag_in_another_letter_case_fails(create):
    trial = create()
    trial.assign("P1")
    forgery = Forgery(trial)
    forgery.append("flagged", patient="P1", flag="Duplicate")
    assert faults(forgery.audit()) == [(3, "order")]


def test_a_dropped_arm_cannot_be_said_to_have_followed_the_design(create):
    trial = create()
    trial.drop_arm("C", "Board advice")
    trial.enter("P1", "C", "By hand")
    forgery = Forgery(trial)
    forgery.last["body"]["weights"] = [5 * 10**11, 5 * 10**11, 0]
    assert faults(forgery.audit()) == [(3, "order")]
