"""What people read: which way is good, the reports' figures, and warnings at creation."""

import re
from pathlib import Path

import pytest

from randomizer import ProtocolError, RefusedError, Trial, compute_theory, load_protocol
from randomizer.protocol import Protocol
from randomizer.trial.engine import Engine
from tests.making import measuring, protocol, toml
from tests.reports.pages import sections

DEAD_FIRST = {"dead": 0.0, "ill": 0.5, "well": 1.0}
POCOCK = {"monitoring": {"spending": "pocock"}}


def given(trial, by_arm, **keys):
    for arm, values in by_arm.items():
        for number, value in enumerate(values):
            trial.enter(f"{arm}{number}", arm, "By hand")
            value, censored = value if isinstance(value, tuple) else (value, False)
            trial.respond(f"{arm}{number}", value, censored=censored, **keys)
    return trial


def test_the_best_score_is_the_success_and_a_protocol_may_not_say_otherwise():
    assert load_protocol(protocol("graded", scores=DEAD_FIRST)).success_outcomes == ("well",)
    load_protocol(protocol("graded", top={"success_outcomes": ["ill", "well"]}, scores=DEAD_FIRST))
    for wrong in (["dead"], ["ill"], ["dead", "well"]):
        with pytest.raises(ProtocolError, match="The rule favours .* Make the best score the succ"):
            load_protocol(protocol("graded", top={"success_outcomes": wrong}, scores=DEAD_FIRST))
    with pytest.raises(ProtocolError, match="favours 'dead' over 'hospital'"):
        load_protocol(
            measuring("function", rule="graded", scores={"home": 1, "dead": 0.5, "hospital": 0})
        )


def test_a_stored_trial_that_counts_death_as_success_is_warned_of_and_put_right(run):
    made = protocol(
        "graded", 2, POCOCK | {"success_outcomes": ["dead"], "max_patients": 60}, scores=DEAD_FIRST
    )
    trial = Trial(Engine.create(Protocol.model_validate(made), "trial.db", None, None))
    given(trial, {"A": ["dead"] * 8 + ["well"] * 22, "B": ["dead"] * 24 + ["well"] * 6}).look()
    trial.lock()
    for words in (["report"], ["report", "--open"], ["report", "--coded"], ["analyze"], ["status"]):
        assert "The rule favours 'well' over 'dead'" in " ".join(run(*words).split())
    assert "set-success" in sections("open-report.html")["Summary"]
    with pytest.raises(RefusedError, match="would not put it right"):
        trial.set_success("ill", "Why")
    balls = trial.status().strata[0].balls
    assert "Counted as good: well." in run("set-success", "Well", "--reason", "Death was counted")
    report = trial.report("r.html")
    first_page = sections("r.html")["Summary"]
    assert "Counted as good: well. Not good: dead, ill." in first_page
    assert "ACTION Harm: B meets the guideline." in first_page
    assert "The rule favours" not in first_page
    assert (report.audit_ok, trial.status().strata[0].balls) == (True, balls)
    assert report.changes[-1].what == "Success redefined as well"
    with pytest.raises(RefusedError, match="only where"):
        trial.set_success(["ill", "well"], "It looks better")


@pytest.mark.parametrize(
    ("made", "words"),
    [
        (protocol(top={"outcomes": ["dead", "alive"]}), "Counted as good: dead. Not good: alive."),
        (measuring("survival"), "Time to death. A longer time is better: the event is bad."),
        (
            measuring("score", "alive", rule="graded"),
            "Change in score (feeds the rule). A lower value",
        ),
        (
            measuring("function"),
            "best to worst, with utilities: home (1), hospital (0.4), dead (0).",
        ),
    ],
)
def test_create_and_each_reports_first_page_say_what_is_good(run, made, words):
    Path("p.toml").write_text(toml(made))
    assert words in run("create", "p.toml")
    for flags in ([], ["--open"], ["--coded"]):
        run("report", *flags, "--out", "r.html")
        assert words in sections("r.html")["Summary"]


def test_a_number_is_reported_with_means_and_welchs_interval():
    trial = Trial.create(measuring("score", arms=2, top=POCOCK | {"max_patients": 12}))
    given(trial, {"A": [4, 6, 8, 10, 12], "B": [-9, -6, -3, -6, -5, -7]}).look()
    trial.report("r.html")
    text = sections("r.html")
    assert "A 5 5 8.00 reference B 6 6 −6.00 −14.00 −17.92 to −10.08 8.57" in text["Summary"]
    assert "ACTION Benefit: B has crossed the stopping boundary." in text["Summary"]
    assert "B pooled −14.00 −17.92 to −10.08 8.57" in text["Efficacy"]
    assert "A 5 8.00 3.16 4.07 to 11.93 8.0 6.0 to 10.0 4.0 to 12.0" in text["Efficacy"]
    assert "the share of each arm's patients by value" in text["Efficacy"]


@pytest.mark.parametrize(
    ("better", "axis", "z"),
    [("higher", "Free of the event", "1.05"), ("lower", "Have had the event", "−1.05")],
)
def test_a_time_is_reported_with_curves_and_numbers_at_risk(better, axis, z):
    trial = Trial.create(
        protocol("complete", 2, {"endpoints": {"t": {"kind": "time", "better": better}}})
    )
    given(
        trial, {"A": [5, 12, (20, True), 25, 41], "B": [8, 30, (35, True), (44, True), (50, True)]}
    )
    trial.enter("P", "A", "By hand")
    trial.report("r.html")
    text = sections("r.html")
    assert "A 6 4 of 5 25 reference B 5 2 of 5 not reached" in text["Summary"]
    assert "No follow-up at all is recorded for 1 patient," in text["Summary"]
    assert "Number at risk A 5 4 3 1 1 0 B 5 4 4 4 2 1" in text["Efficacy"]
    assert axis in text["Efficacy"]
    assert re.search(rf"B pooled 0\.\d+ 0\.\d+ to \S+ {z[:-4]}1\.\d\d ", text["Efficacy"])


def test_ordered_outcomes_are_reported_best_first_with_the_mean_utility():
    trial = Trial.create(measuring("function", arms=2))
    given(trial, {"A": ["dead", "dead", "hospital", "home"], "B": ["home"] * 4 + ["hospital"]})
    trial.report("r.html")
    text = sections("r.html")["Efficacy"]
    assert "Arm home hospital dead Mean utility SD 95% interval A 1 1 2 0.350" in text
    assert "B 4 1 0 0.880" in text
    assert re.search(r"25% 80% 25% 20% 50% home hospital dead", text)


def test_a_coded_report_of_several_endpoints_names_no_arm_and_the_open_one_no_value():
    made = measuring(
        "score",
        "survival",
        "function",
        top={"arms": ["zzold", "zznew"], "control": "zzold"},
        arms=2,
    )
    trial = given(Trial.create(made), {"zzold": [17.125, 3], "zznew": [1, 2]}, endpoint="score")
    for name in ("c.html", "c.json"):
        trial.report(name, coded=True)
        assert "zz" not in Path(name).read_text()
    trial.open_report("o.html")
    assert "Change in score: known 4 (100%)" in sections("o.html")["Conduct"]
    assert "Time to death: pending 4 (100%)" in sections("o.html")["Conduct"]


SEVERITY = {"factors": {"severity": ["a", "b", "c"]}, "max_patients": 795}
RECOVERY = {"kind": "time", "better": "lower"}
SLOW_TIMES = {"median_days": [2000, 2500, 3000], "patients_per_day": 2}
SLOW = {"max_patients": 100, "planning": {"patients_per_day": 1, "delay": {"mean_days": 90}}}


@pytest.mark.parametrize(
    ("top", "design", "words"),
    [
        (
            SEVERITY,
            {"burn_in": 300, "stratify_by": ["severity"]},
            "0 of its 795 patients, because design.burn_in is 300 patients in each of the 3",
        ),
        (SEVERITY, {"burn_in": 300}, None),
        (SEVERITY, {"burn_in": 99, "stratify_by": ["severity"]}, None),
        (SEVERITY, {"min_probability": 0.1, "update_every": 700}, "held for 700 patients"),
        (SEVERITY, {"min_probability": 0.33}, "leave the rule 1% to share"),
        (SLOW, {"burn_in": 12}, "a response comes about 90 patients later"),
    ],
)
def test_a_design_that_can_hardly_adapt_is_warned_of(top, design, words):
    warnings = load_protocol(protocol(top=top, **design)).warnings
    assert [words in warning for warning in warnings] == ([True] if words else [])


@pytest.mark.parametrize(
    ("made", "words"),
    [
        (
            measuring("survival", rule="erade", burn_in=9, top=SLOW | {"planning": SLOW_TIMES}),
            "enough events come about 465 patients later",
        ),
        (measuring("score", rule="graded", burn_in=9, plan={"sds": 0.5}), "nearly the same score"),
        (
            protocol("erade", top={"endpoints": {"t": RECOVERY}}, burn_in=9, target="neyman"),
            "the longer times, which here is the worse arm",
        ),
    ],
)
def test_an_endpoint_that_its_rule_can_make_little_of_is_warned_of(made, words):
    assert [words in warning for warning in load_protocol(made).warnings] == [True]


def test_by_default_a_target_favours_the_better_arm():
    top = {"endpoints": {"t": RECOVERY}, "planning": {"median_days": [20, 5]}}
    assert compute_theory(protocol("erade", 2, top), 100).limit == pytest.approx([0.2, 0.8])
