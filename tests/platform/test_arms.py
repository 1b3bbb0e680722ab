"""Arms that join, pause and are barred, in a live trial."""

import numpy as np
import pytest

from randomizer import ProtocolError, RefusedError, Trial, load_protocol, restore
from tests.audit.forging import Forgery, faults
from tests.making import CYCLE, EVERY_RULE, FACTORS, enrol, measuring, protocol

LEEDS, LYON = ({"site": site, "sex": "f"} for site in ("Leeds", "Lyon"))
QUESTION = {"questions": {"inr": {"text": "Is the patient on warfarin?", "bars": ["B"]}}}


def next_of(trial):
    return trial.status().strata[0].probabilities


@pytest.mark.parametrize("rule", EVERY_RULE)
def test_with_no_responses_to_go_by_an_added_arm_gets_its_share_and_does_not_catch_up(create, rule):
    settings = {"arms": 3, **EVERY_RULE[rule], "burn_in": 0}
    settings |= {"ratio": None, "block_sizes": None} if "ratio" in settings else {}
    trial = enrol(create(rule, top=FACTORS, **settings), 90, lag=90)
    trial.add_arm("New", "Amendment")
    later = enrol(trial, 20, lag=20, first=91).history()[90:]
    share = np.mean([record.probabilities[-1] for record in later]) * len(trial.protocol.arms)
    assert 0.4 < share < 1.8  # Catching up would make it 3 or 4.


def test_it_starts_with_the_mean_of_each_urns_balls_or_with_those_given(create):
    trial = create("wei", initial_balls=[1, 2, 6])
    trial.add_arm("D", "Amendment")
    trial.add_arm("E", "Amendment", balls=8)
    assert trial.status().strata[0].balls == [1, 2, 6, 3, 8]
    assert next_of(trial) == pytest.approx([0.05, 0.1, 0.3, 0.15, 0.4])


def test_in_its_burn_in_it_has_an_equal_share_and_then_the_rules(create):
    trial = create("wei", 2, initial_balls=[1, 3])
    trial.add_arm("C", "Amendment", balls=16, burn_in=2)
    for number in range(2):
        assert next_of(trial) == pytest.approx([1 / 6, 1 / 2, 1 / 3])
        trial.enter(str(number), "C", "By hand")
    assert next_of(trial) == pytest.approx([0.05, 0.15, 0.8])


def test_its_prior_counts_for_the_rule_and_for_the_decisions():
    decisions = {"decisions": {"at": [1, 9], "superiority": 0.99}}
    trial = Trial.create(protocol("thompson", 2, decisions))
    trial.add_arm("C", "Amendment", prior=[2, 1])
    assert next_of(trial) == pytest.approx([0.25, 0.25, 0.5])  # It is the larger of two uniforms.
    assert trial.protocol.prior_of(trial.protocol.primary) == ((1, 1), (1, 1), (2, 1))


def test_a_custom_table_keeps_its_sums_and_gives_the_arm_an_even_part(create):
    trial = create("custom", initial_balls=[9, 9, 9], **CYCLE)
    trial.add_arm("D", "Amendment")
    for patient, arm, added in (("1", "A", [-1, 4 / 3, 0, 2 / 3]), ("2", "D", [*[2 / 3] * 3, -1])):
        before = trial.status().strata[0].balls
        trial.respond(trial.enter(patient, arm, "By hand").patient, "failure")
        assert np.subtract(trial.status().strata[0].balls, before) == pytest.approx(added)


def test_blocks_make_room_for_its_ratio(create):
    trial = enrol(create("permuted-blocks", 2, block_sizes=[4]), 4)
    trial.add_arm("C", "Amendment", ratio=2)
    assert enrol(trial, 8, first=5).status().strata[0].assigned == [4, 4, 4]


@pytest.mark.parametrize(
    ("made", "name", "keys", "words"),
    [
        (protocol(), " a ", {}, "has had, an arm named 'a'"),
        (protocol(), "D", {"ratio": 2}, "ratio: the rule wei has no use for this"),
        (protocol("complete"), "D", {"burn_in": 2}, "burn_in: the rule complete has no use"),
        (protocol(), "D", {"balls": 0}, "balls: expected more than 0"),
        (protocol("drop-the-loser"), "D", {"balls": 1.5}, "expected a whole number"),
        (protocol(min_probability=0.3), "D", {}, "min_probability: expected at most 1/4"),
        (protocol("thompson"), "D", {"prior": [1]}, "prior: expected two numbers"),
        (measuring("score", rule="thompson"), "D", {"prior": [1, 0, 5]}, "cannot be mixed"),
        (protocol(top=FACTORS), "D", {"barred": {"sex": ["x"]}}, "'x' is not one of the levels"),
        (protocol(top=FACTORS), "D", {"barred": {"sex": ["f", "m"]}}, "to every patient"),
        (protocol(), "D", {"questions": {"inr": None}}, "no such question yet"),
        (protocol(top=QUESTION), "D", {"questions": {"inr": "Well?"}}, "in other words"),
        (protocol(arms=[*map(str, range(20))]), "D", {}, "at most 20 arms"),
    ],
)
def test_an_arm_that_does_not_fit_is_refused_and_changes_nothing(made, name, keys, words):
    trial = Trial.create(made)
    receipt = trial.receipt
    with pytest.raises(RefusedError, match=words):
        trial.add_arm(name, "Amendment", **keys)
    assert trial.receipt == receipt


def test_a_closed_trial_takes_no_arm(create):
    (trial := create()).close()
    with pytest.raises(RefusedError, match="closed, so it takes no new arm"):
        trial.add_arm("D", "Amendment")


def test_an_added_arm_waits_at_each_site_for_its_kits(create):
    trial = create("wei", 2, FACTORS | {"double_blind": True})
    trial.generate_kits(9)
    trial.add_arm("C", "Amendment")
    assert trial.status().waiting_for_kits == {"C": ()}
    assert trial.assign("1", LEEDS).probabilities == (0.5, 0.5, 0)
    trial.respond("1", "success")
    trial.generate_kits(9, "Lyon")
    assert trial.status().waiting_for_kits == {"C": ("Leeds",)}
    assert trial.assign("2", LEEDS).probabilities[2] == 0
    assert trial.assign("3", LYON).probabilities[2] == pytest.approx(1 / 3)
    assert [site.low for site in trial.status().stock] == [False, False]
    assert trial.audit().findings == ()


def test_a_suspension_holds_at_its_sites_until_it_is_ended(create, run):
    trial = create("complete", top=FACTORS)

    def chances():
        number = trial.status().patients
        pairs = enumerate({"site": site, "sex": "f"} for site in trial.protocol.sites)
        return [trial.assign(f"{number}.{n}", x).probabilities[1] > 0 for n, x in pairs]

    assert "suspended at lyon" in run("suspend-arm", "b", "--site", "lyon", "--reason", "Supply")
    assert (chances(), "Suspended: B, at Lyon." in run("status")) == ([True, False], True)
    trial.suspend_arm("B", "Board advice")
    trial.add_level("site", "Turin", "Amendment")
    assert (chances(), trial.status().suspended) == ([False] * 3, {"B": ()})
    trial.reopen_arm("B", "Board advice", sites="Turin")
    assert chances() == [False, False, True]
    run("reopen-arm", "B", "--reason", "Board advice")
    assert (chances(), trial.audit().findings) == ([True] * 3, ())


def test_a_suspension_that_is_idle_or_leaves_one_arm_is_refused(create):
    trial = create(top=FACTORS)
    trial.suspend_arm("B", "Why")
    for step, arm, sites, words in (
        (trial.suspend_arm, "B", (), "is suspended already"),
        (trial.suspend_arm, "B", "Lyon", "is suspended already at 'Lyon'"),
        (trial.reopen_arm, "C", (), "is not suspended"),
        (trial.suspend_arm, "C", (), "needs two open arms"),
        (trial.suspend_arm, "C", "Paris", "Unknown site"),
    ):
        with pytest.raises(RefusedError, match=words):
            step(arm, "Why", sites=sites)
    with pytest.raises(RefusedError, match="needs two open arms"):
        trial.drop_arm("C", "Why")
    trial.drop_arm("B", "Why")
    with pytest.raises(RefusedError, match="dropped already"):
        trial.reopen_arm("B", "Why")


def test_the_draw_is_among_the_rest_with_the_safeguards(create):
    safeguards = {"min_probability": 0.15, "max_probability": 0.6}
    trial = create("wei", 4, initial_balls=[1, 20, 4, 99], **safeguards)
    assert trial.assign("1", exclude="d").probabilities == pytest.approx((0.15, 0.6, 0.25, 0))
    trial = create("wei", 4, {"control": "A"}, control_share=0.4, initial_balls=[1, 1, 2, 5])
    assert trial.assign("1", exclude="D").probabilities == pytest.approx((0.4, 0.2, 0.4, 0))
    assert trial.assign("2", exclude="A").probabilities == pytest.approx((0, 1 / 8, 1 / 4, 5 / 8))


@pytest.mark.parametrize("rule", ["permuted-blocks", "minimization"])
def test_barred_patients_do_not_make_the_others_arms_foreseeable(create, rule):
    trial = create(rule, top=FACTORS)
    for number in range(12):
        assert trial.assign(str(number), LEEDS, exclude="C").probabilities == (0.5, 0.5, 0)
    assert trial.assign("last", LEEDS).probabilities == pytest.approx([1 / 3] * 3)


def test_fewer_than_two_arms_is_refused_before_a_draw(create, run):
    trial = create(top=FACTORS | {"barred": {"C": {"sex": ["f"]}}})
    receipt = trial.receipt
    words = ["assign", "1", "--factor", "site=Leeds", "--factor", "sex=f", "--exclude", "B"]
    assert "Fewer than two arms" in run(*words, status=1)
    assert trial.receipt == receipt
    assert trial.enter("1", "C", "An envelope", LEEDS, exclude="B").allowed == ("A", "C")
    assert trial.audit().findings == ()


def test_a_repeat_must_have_the_same_exclusions_and_answers(create):
    trial = create("wei", 4, QUESTION)
    first = trial.assign("1", exclude=["D"], answers={"INR": " Yes"})
    trial.add_arm("E", "Amendment", questions={"new": "Is there anything else?"})
    again = trial.assign("1", exclude=["d", "D"], answers={"inr": True})
    assert (first.allowed, again.repeated, again.arm) == (("A", "C"), True, first.arm)
    for keys, words in (
        ({"answers": {"inr": True}}, "different exclusions: 'D', not none"),
        ({"exclude": "D", "answers": {"inr": False}}, "a different answer: inr was yes"),
    ):
        with pytest.raises(RefusedError, match=words):
            trial.assign("1", **keys)
    for answers, words in (
        ({"inr": False}, "'new' needs a yes or a no: Is there anything else"),
        ({"inr": "maybe", "new": False}, "with yes or no"),
        ({"inr": 1, "new": False}, "with yes or no"),
    ):
        with pytest.raises(RefusedError, match=words):
            trial.assign("2", answers=answers)


@pytest.mark.parametrize("top", [{"double_blind": True}, {"allow_exclusions": False}])
def test_some_trials_let_nobody_exclude_by_name(create, top):
    with pytest.raises(RefusedError, match="lets nobody exclude an arm by name"):
        create(top=top).assign("1", exclude="B")


def test_a_shortage_stops_a_patient_to_whom_that_arm_is_barred_too(create):
    trial = create(top=QUESTION | {"double_blind": True})
    trial.add_kits([("K1", "A", None), ("K2", "C", None)])
    with pytest.raises(RefusedError, match="not enough kits"):
        trial.assign("1", answers={"inr": True})


def test_a_corrected_factor_that_bars_the_arm_is_warned_of(create, run):
    trial = create(top=FACTORS | {"barred": {"C": {"sex": ["m"]}}})
    trial.enter("1", "C", "By hand", LEEDS)
    assert "arm is barred to them" in run("correct-factor", "1", "sex=m", "--reason", "Misread")
    assert "(1) are on an arm that is barred to them" in " ".join(trial.report().cautions)


@pytest.mark.parametrize(
    ("top", "words"),
    [
        ({"barred": {"Z": {"sex": ["f"]}}}, "barred: 'Z' is not one of the arms"),
        ({"barred": {"B": {"age": ["old"]}}}, "barred.B: 'age' is not one of the factors"),
        ({"questions": {"q": {"text": "Well?", "bars": []}}}, "expected at least 1"),
        ({"analysis": {"comparisons": 1}}, "at least one for each arm but the control"),
        ({"double_blind": True, "allow_exclusions": True}, "blinded staff never choose"),
        ({"planning": {"yes_rates": {"q": 0.1}}}, "'q' is not one of the questions"),
        ({"planning": {"joins": [{"arm": "B", "at": 0.5}]}}, "among the arms from the start"),
        ({"planning": {"joins": [{"arm": "D", "at": 0.5, "ratio": 2}]}}, "'D' cannot join: ratio"),
        (
            {"planning": {"joins": [{"arm": "D", "at": 0.5}], "success_rates": [0.5] * 3}},
            "expected 4 values",
        ),
        ({"added": []}, "unknown key 'added'"),
    ],
)
def test_a_protocol_that_does_not_fit_is_refused_by_name(top, words):
    with pytest.raises(ProtocolError, match=words):
        load_protocol(protocol(top=FACTORS | top))


def test_the_first_exclusion_moves_the_ledger_to_format_2_and_it_restores(create, db):
    trial = enrol(create(), 2)
    trial.assign("X", exclude="C")
    trial.add_arm("D", "Amendment")
    assert [entry["format"] for entry in Forgery(trial).entries] == [1] * 5 + [2] * 2
    copy = restore("honest.jsonl", db if "://" in db else "new.db", key_file="trial.key")
    assert enrol(copy, 4, first=9).audit().findings == ()


@pytest.mark.parametrize(
    ("change", "check"),
    [
        ({"allowed": ["A", "B", "C"]}, "probabilities"),
        ({"answers": {"inr": False}}, "order"),
        ({"answers": {}}, "order"),
        ({"weights": [4 * 10**11, 0, 6 * 10**11]}, "probabilities"),
    ],
)
def test_the_audit_finds_an_allocation_that_ignores_a_bar(create, change, check):
    trial = create(top=QUESTION)
    trial.assign("1", answers={"inr": True})
    forgery = Forgery(trial)
    assert faults(forgery.audit()) == []
    forgery.last["body"] |= change
    assert faults(forgery.audit()) == [(2, check)]
