"""The design in prose."""

import tomllib

import pytest

from randomizer import describe
from randomizer.designs.rules import RULES
from randomizer.protocol.template import examples
from tests.making import EVERY_RULE, FACTORS, measuring, protocol


def test_it_gives_the_design_as_it_will_run():
    top = FACTORS | {"control": "B", "max_patients": 300, "analysis": {"test": "periods"}}
    top |= {"monitoring": {"spending": "pocock", "looks": [0.5]}, "harm": {"serious_events_z": -2}}
    keys = {
        "burn_in": 10,
        "min_probability": 0.1,
        "stratify_by": ["site"],
        "initial_balls": [1, 2, 1],
    }
    assert describe(protocol("wei", 3, top, **keys)).split("\n\n") == [
        "Up to 300 patients will be randomized among A, B (the control) and C. They will be "
        "allocated by Wei's urn. An arm is drawn in proportion to its balls, and the urn starts "
        "with these balls: 1 of A, 2 of B, 1 of C. A success adds one ball of the patient's arm, "
        "and a failure one ball of the other arms, shared equally. This runs separately in each "
        "stratum of site. The first 12 patients of each stratum are shared equally among the "
        "arms. After that, no arm's probability is below 0.1. Each allocation is made by "
        "computer, with a secret key, only when the patient is enrolled, and is recorded with "
        "its probabilities in a signed ledger.",
        "Counted as good: success. Not good: failure. Each arm will be compared with B by the "
        "Mantel–Haenszel test of the success rates, within strata of site and 5 equal periods of "
        "enrolment. Analyses are planned at 150 and 300 responses, with Lan–DeMets boundaries of "
        "the Pocock type at a one-sided level of 0.025, split equally among 2 comparisons. The "
        "board is alerted to harm if an arm's z against B is −3.00 or less on any endpoint, or "
        "−2.00 or less for serious adverse events when it is given a listing of them.",
    ]


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_has_words_of_its_own(rule):
    text = describe(protocol(rule, top=FACTORS, **EVERY_RULE[rule]))
    assert f"the rule {rule}" not in text
    assert "None" not in text


def test_block_sizes_are_not_given_away():
    assert "14" not in describe(protocol("permuted-blocks", 2, block_sizes=[14]))


def test_it_says_which_way_each_endpoint_is_good():
    text = describe(measuring("score", "survival", rule="erade"))
    assert "learns from the endpoint “Change in score”. A lower value is better." in text
    assert "is “Time to death”. A longer time is better: the event is bad." in text


def test_each_threshold_is_on_its_own_side():
    decisions = {"at": [50, 100], "against": "control", "superiority": [0.999, 0.98]}
    decisions |= {"inferiority": 0.01, "futility": {"margin": 0.1, "probability": 0.9}}
    assert (
        "An arm wins, and the trial is to stop, if its probability of beating the control is above "
        "0.999, 0.98 at the analyses in turn. An arm is to be dropped if its probability of "
        "beating the control is below 0.01. An arm is to be dropped for futility if the "
        "probability that its advantage over the control is less than 10 points is above 0.9."
    ) in describe(protocol(top={"control": "A", "decisions": decisions}))


@pytest.mark.parametrize("name", examples())
def test_every_example_can_be_described(name):
    assert describe(tomllib.loads(examples()[name])).startswith("Up to ")


@pytest.mark.parametrize(("test", "said"), [("periods", True), ("pooled", False)])
def test_a_log_rank_test_by_period_is_not_passed_off_as_the_plain_one(test, said):
    text = describe(measuring("survival", top={"analysis": {"test": test}}))
    assert ("log-rank test with a correction for skew, within 5 equal periods" in text) == said
