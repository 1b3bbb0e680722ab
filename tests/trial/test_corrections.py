"""Corrections and flags move exactly the balls that they should, worked by hand."""

import pytest

from randomizer import RefusedError
from tests.making import FACTORS, sql


@pytest.fixture
def trial(create):
    """P1 succeeded on A, so the urn is (2, 1)."""
    trial = create("wei", 2)
    trial.enter("P1", "A", "Envelope")
    trial.respond("P1", "success")
    return trial


def balls(trial):
    assert trial.audit().ok
    return trial.status().strata[0].balls


def test_a_response_corrected_to_pending_leaves_the_urn_until_it_is_recorded_again(trial):
    trial.correct("P1", "pending", "Another patient's form")
    assert (balls(trial), trial.status().pending_patients) == ([1, 1], ("P1",))
    trial.respond("P1", "failure")
    assert balls(trial) == [1, 2]
    outcomes = [response.outcome for response in trial.history("P1")[0].responses]
    assert outcomes == ["success", "pending", "failure"]


def test_each_of_two_corrections_takes_back_the_balls_of_the_one_before(trial):
    trial.correct("P1", "failure", "Misread")
    assert balls(trial) == [1, 2]
    trial.correct("P1", "missing", "Misread again")
    assert balls(trial) == [1, 1]
    assert sql("trial.db", "SELECT added, removed FROM responses ORDER BY entry") == [
        ("[1.0,0.0]", None),
        ("[0.0,1.0]", "[1.0,0.0]"),
        (None, "[0.0,1.0]"),
    ]


def test_a_rule_with_no_urn_forgets_a_corrected_response(create):
    trial = create("erade", 2)
    trial.enter("P1", "A", "Envelope")
    trial.respond("P1", "success")
    trial.correct("P1", "failure", "Misread")
    [stratum] = trial.status().strata
    assert (stratum.responses, stratum.successes, stratum.balls) == ([1, 0], [0, 0], None)


def test_a_duplicates_ball_leaves_the_urn_until_the_flag_is_lifted(trial):
    trial.flag("P1", "Duplicate", "The same person as P0")
    assert trial.flag("P1", "duplicate", "The same person as P0").repeated
    assert balls(trial) == [1, 1]
    lifted = trial.flag("P1", "duplicate", "A twin", lift=True)
    assert (balls(trial), lifted.flags) == ([2, 1], ())
    assert [note.reason for note in lifted.notes] == ["Envelope", "The same person as P0", "A twin"]
    trial.correct("P1", "failure", "Misread")
    assert balls(trial) == [1, 2]


def test_a_pending_patient_has_no_response_to_correct(trial):
    trial.assign("P2")
    with pytest.raises(RefusedError, match="no response to correct"):
        trial.correct("P2", "success", "Misread")


def test_a_repeated_request_may_give_the_factor_used_or_the_true_one(create):
    trial = create(top={"factors": {"sex": ["f", "m", "x"]}})
    first = trial.assign("P1", {"sex": "f"})
    trial.correct_factor("P1", "sex", "m", "Misread")
    for sex in ("f", "m"):
        assert trial.assign("P1", {"sex": sex}).receipt == first.receipt
    with pytest.raises(RefusedError, match="different factors"):
        trial.assign("P1", {"sex": "x"})


def test_an_allocation_made_elsewhere_is_recorded_once_and_on_one_arm(trial):
    assert trial.enter("p1", "a", "Envelope").repeated
    with pytest.raises(RefusedError, match="already on another arm"):
        trial.enter("P1", "B", "Envelope")
    assert trial.status().patients == 1


def test_the_allocations_table_says_how_each_patient_got_their_arm(create):
    trial = create("wei", 2, FACTORS, stratify_by=["sex"], initial_balls=[1, 3])
    trial.assign("P1", {"site": "Leeds", "sex": "m"}, date="2020-01-02")
    trial.enter("P2", "A", "Envelope", {"site": "Lyon", "sex": "f"}, date="2020-01-03")
    columns = "stratum, origin, probabilities, date"
    assert sql("trial.db", f"SELECT {columns} FROM allocations ORDER BY number") == [
        (1, "drawn", "[0.25,0.75]", "2020-01-02"),
        (0, "elsewhere", None, "2020-01-03"),
    ]


def test_spaces_around_an_id_do_not_make_a_second_patient(trial):
    assert trial.assign(" P1 ").repeated
    assert trial.enter(" P1 ", "A", "Envelope").repeated
    assert trial.respond(" P1 ", "success").repeated
    assert trial.assign(" P2 ").patient == "P2"
    assert trial.enter(" P3 ", "A", "Envelope").patient == "P3"


def test_the_same_response_or_correction_again_moves_no_ball(trial):
    assert trial.respond("P1", "success", date="2020-01-02").repeated
    trial.correct("P1", "failure", "Misread", date="2020-01-02")
    assert trial.correct("P1", "failure", "Misread").repeated
    trial.correct("P1", "pending", "Another patient's form")
    assert trial.correct("P1", "pending", "Another patient's form", date="2020-01-03").repeated
    assert balls(trial) == [1, 1]


def test_a_duplicates_later_response_adds_no_ball(trial):
    trial.assign("P2")
    trial.flag("P2", "duplicate", "The same person as P1")
    trial.respond("P2", "success")
    assert balls(trial) == [2, 1]
